"""Rows as tables: text, Markdown, LaTeX and HTML."""

import html
import math
import re
import unicodedata
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from ee_gym.support.storage import Row, write_text
from ee_gym.support.terminal import printable

FLOORS = {"gap_closed_percent": -100}
"""Tables and plots show a lower figure only as "below" its floor. Rows and files keep the figure."""
MAX_DECIMALS = 9
"""A figure that needs more decimals is written with an exponent."""


class Column(NamedTuple):
    """How a table shows one key of a row: divided by `unit`, and rounded to `digits` decimals."""

    key: str
    heading: str
    unit: float
    digits: int

    def fitted_to(self, rows: Sequence[Row]) -> "Column":
        """Add a decimal for each zero that follows the point in the largest figure of `rows`."""
        largest = max((abs(row.get(self.key) or 0) for row in rows), default=0) / self.unit
        if "percent" in self.key or not 0 < largest < 0.1:
            return self
        return self._replace(digits=self.digits + math.ceil(-math.log10(largest)) - 1)

    @property
    def form(self) -> str:
        """The format specification of a figure in the column's unit."""
        return f".{self.digits}f" if self.digits <= MAX_DECIMALS else ".2e"

    def cell(self, row: Row) -> str:
        """Format the row's value with its interval, which is left out if it rounds to 0."""
        if row.get(self.key) is None:
            return "-"
        if row[self.key] < FLOORS.get(self.key, -math.inf):
            return f"below {FLOORS[self.key]}"
        interval = round((row.get(f"{self.key}_interval") or 0) / self.unit, self.digits)
        value = f"{row[self.key] / self.unit:z{self.form}}"
        return f"{value} ± {interval:{self.form}}" if interval > 0 else value


def own_columns(settings: dict[str, Any]) -> list[Column]:
    """Return a column for each of the user's own measures in a report's settings."""
    return [Column(name, name, 1, 3) for name in settings.get("measures", ())]


class Table(NamedTuple):
    """A table of text cells. The first column holds names, and the others hold figures."""

    headings: list[str]
    lines: list[list[str]]

    def as_text(self) -> str:
        table = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for index, heading in enumerate(self.headings):
            table.add_column(Text(heading), justify="right" if index else "left")
        for line in self.lines:
            table.add_row(*(Text(printable(cell)) for cell in line))
        console = Console(width=10_000, color_system=None, force_jupyter=False)
        with console.capture() as capture:
            console.print(table)
        return "\n".join(line.rstrip() for line in capture.get().splitlines())

    def as_markdown(self) -> str:
        heading, *lines = self._escaped(_for_markdown)
        rule = ["---"] + ["--:"] * (len(heading) - 1)
        return "\n".join(f"| {' | '.join(cells)} |" for cells in (heading, rule, *lines))

    def as_latex(self) -> str:
        """Return a `tabular` that needs no package."""
        heading, *lines = (" & ".join(cells) + r" \\" for cells in self._escaped(_for_latex))
        begin = rf"\begin{{tabular}}{{l{'r' * (len(self.headings) - 1)}}}"
        return "\n".join([begin, r"\hline", heading, r"\hline", *lines, r"\hline", r"\end{tabular}"])

    def as_html(self) -> str:
        rows = (
            "<tr>" + "".join(f"<{tag}>{cell}</{tag}>" for cell in cells) + "</tr>"
            for index, cells in enumerate(self._escaped(html.escape))
            for tag in ["td" if index else "th"]
        )
        return "\n".join(["<table>", *rows, "</table>"])

    def _escaped(self, escape: Callable[[str], str]) -> list[list[str]]:
        return [[escape(cell.replace("\n", " ")) for cell in cells] for cells in (self.headings, *self.lines)]


def table_of(rows: Sequence[Row], columns: Sequence[Column]) -> Table:
    """Build a table with a line for each policy. A column that no row has a value for is left out."""
    columns = [one.fitted_to(rows) for one in columns if any(row.get(one.key) is not None for row in rows)]
    lines = [[row["policy"], *(column.cell(row) for column in columns)] for row in rows]
    return Table(["policy", *(column.heading for column in columns)], lines)


def _for_markdown(text: str) -> str:
    # An underscore inside a word is plain text already, and so is an ampersand that starts no entity.
    return re.sub(r"[\\|*`<\[$~]|\b_+|_+\b|&(?=#?\w+;)", lambda found: _backslashed(found[0]), text)


def _as_markdown_paragraph(text: str) -> str:
    """Also escape what would start a heading, a quotation, a list or a block of code."""
    escaped = _for_markdown(text.strip())
    return re.sub(r"^(\d+(?=[.)] )|(?=[#>+-]))", r"\1\\", escaped)


def _backslashed(text: str) -> str:
    return "".join(f"\\{char}" for char in text)


RESERVED = {char: f"\\{char}" for char in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    '"': r"\texttt{\char34}",
    **{char: f"${char}$" for char in "<>|"},
    **{char: f"{{{char}}}" for char in "[*"},  # At the start of a line, \\ would take them as its own.
}
# Only what LaTeX itself defines. Libraries for this need packages, such as textgreek or fontenc.
MATH_NAMES = """
    αalpha βbeta γgamma δdelta εvarepsilon ϵepsilon ζzeta ηeta θtheta ϑvartheta ιiota κkappa λlambda μmu νnu
    ξxi πpi ρrho ςvarsigma σsigma τtau υupsilon φvarphi ϕphi χchi ψpsi ωomega ΓGamma ΔDelta ∆Delta ΘTheta
    ΛLambda ΞXi ΠPi ΣSigma ΥUpsilon ΦPhi ΨPsi ΩOmega ±pm ∓mp ×times ÷div ·cdot ⋅cdot ∗ast ≤leq ≥geq ≠neq
    ≈approx ∼sim ≡equiv ∝propto ≪ll ≫gg ∞infty ∈in ∑sum ∏prod √surd ∂partial ∇nabla ℓell ‖Vert →rightarrow
    ←leftarrow ↔leftrightarrow ⇒Rightarrow ↑uparrow ↓downarrow ⟨langle ⟩rangle •bullet ⋆star †dagger ‡ddagger
"""  # noqa: RUF001
TEXT_NAMES = "ßss æae ÆAE œoe ŒOE øo ØO łl ŁL ıi §S ¶P £pounds ©copyright ®textregistered €texteuro"  # noqa: RUF001
SYMBOLS = {
    **{entry[0]: f"$\\{entry[1:]}$" for entry in MATH_NAMES.split()},
    **{entry[0]: f"\\{entry[1:]}{{}}" for entry in TEXT_NAMES.split()},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο‐⁄", "ABEZHIKMNOPTXo-/", strict=True)),  # noqa: RUF001
    **dict(zip("−–—‘’“”", ["$-$", "{--}", "{---}", "{`}", "{'}", "{``}", "{''}"], strict=True)),  # noqa: RUF001
    "°": r"$^\circ$",
    "′": "$'$",  # noqa: RUF001
    "đ": r"\UseTextSymbol{T1}{\dj}",
    "Đ": r"\UseTextSymbol{T1}{\DJ}",
}
ACCENTS = {
    **dict(zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308", "`'^~=u.\"", strict=True)),
    **dict(
        zip("\u030a\u030b\u030c\u0323\u0326\u0327", ["r", "H", "v", "d", "textcommabelow", "c"], strict=True)
    ),
    "\u0328": r"UseTextAccent{T1}{\k}",  # The default font has no ogonek.
}
MATH_ACCENTS = {"\u0302": "hat", "\u0303": "tilde", "\u0304": "bar", "\u0307": "dot"}


def _for_latex(text: str) -> str:
    text = re.sub(r"-(?=-)|[!?](?=`)", r"\g<0>{}", text.translate(str.maketrans(RESERVED)))  # No ligatures.
    return re.sub(r"(?<!\S)-(?=\d)", "$-$", _in_ascii(text))


def _in_ascii(text: str) -> str:
    """Replace non-ASCII characters by LaTeX commands, or with a warning by their code points."""

    def replaced(found: re.Match[str]) -> str:
        if (command := _command_for(found[0])) is not None:
            return command
        code = " ".join(f"U+{ord(char):04X}" for char in found[0])
        warnings.warn(f"LaTeX needs a package for {found[0]!r}, so it is written as [{code}]", stacklevel=1)
        return f"{{[{code}]}}"

    return re.sub(r"[^\W_][\u0300-\u036f]+|[^ -~]", replaced, unicodedata.normalize("NFC", text))


def _command_for(char: str) -> str | None:
    """Return the LaTeX for one character with its accents, or None if that needs a package."""
    if char in SYMBOLS or char.isspace():
        return SYMBOLS.get(char, " ")
    if char.isascii():
        return RESERVED.get(char, char) if char.isprintable() else None
    apart = unicodedata.normalize("NFD", char)
    if mark := apart[1:]:
        base, symbol = apart[0], SYMBOLS.get(apart[0], "")
        if symbol.startswith("$\\") and mark in MATH_ACCENTS:
            return f"$\\{MATH_ACCENTS[mark]}{{{symbol.strip('$')}}}$"
        is_plain = base.isascii() and base.isalpha()
        return f"\\{ACCENTS[mark]}{{{base}}}" if is_plain and mark in ACCENTS else None
    plain = unicodedata.normalize("NFKC", char)  # Ligatures, raised digits, the micro sign and the like.
    parts = [_command_for(one) for one in plain] if plain != char else [None]
    if None in parts:
        return None
    text, form = "".join(filter(None, parts)), unicodedata.decomposition(char).partition(" ")[0]
    return f"\\text{form[1:-1]}script{{{text}}}" if form in ("<super>", "<sub>") else text


class Printable(ABC):
    """The base of results that can be shown as a table in a paper or a notebook."""

    def to_markdown(self, columns: Sequence[str] | None = None) -> str:
        """Format the results as one Markdown table, with the best policy first.

        Args:
            columns: The keys of a row to show; by default the main measure, the scores and your own measures.

        Returns:
            The table's text. Rates are in Mbit/s and efficiencies in Mbit/J, as the headings say.
        """
        return self._table(columns).as_markdown()

    def to_latex(self, columns: Sequence[str] | None = None) -> str:
        """Format the results as one LaTeX `tabular`, with the best policy first.

        Args:
            columns: The keys of a row to show; by default the main measure, the scores and your own measures.

        Returns:
            ASCII text that needs no package, with the title and the notes as comments. A character that
            LaTeX lacks is written as its code, with a warning.
        """
        comments = (f"% {_in_ascii(' '.join(line.split()))}" for line in self._captions())
        return "\n".join([*comments, self._table(columns).as_latex()])

    def _repr_html_(self) -> str:
        title, *notes = (f"<p>{html.escape(line)}</p>" for line in self._captions())
        return "\n".join([title, self._table(None).as_html(), *notes])

    def _write_tables(self, stem: Path) -> None:
        title, *notes = map(_as_markdown_paragraph, self._captions())
        write_text(stem.with_suffix(".md"), "\n\n".join([title, self.to_markdown(), *notes]))
        write_text(stem.with_suffix(".tex"), self.to_latex())

    @abstractmethod
    def _table(self, keys: Sequence[str] | None) -> Table: ...

    @abstractmethod
    def _captions(self) -> list[str]:
        """Return the title, followed by the notes."""
