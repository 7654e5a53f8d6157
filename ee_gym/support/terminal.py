"""Printing where the encoding lacks this project's few symbols, as in a pipe on Windows."""

import codecs
import sys

PLAIN = {
    "±": "+/-",
    "×": "x",
    "−": "-",
    "─": "-",
    "━": "-",
    "θ": "theta",
    "γ": "gamma",
    "λ": "lambda",
    "²": "^2",
}
IN_PLAIN_LETTERS = "ee_gym.plain"
"""The name of an `errors` handler for encoding, which spells those symbols in ASCII."""


def _plain(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    missing = error.object[error.start : error.end]
    return "".join(PLAIN.get(char) or ascii(char)[1:-1] for char in missing), error.end


codecs.register_error(IN_PLAIN_LETTERS, _plain)


def printable(text: str) -> str:
    """Return `text` with ASCII in place of whatever standard output cannot encode."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, IN_PLAIN_LETTERS).decode(encoding)
