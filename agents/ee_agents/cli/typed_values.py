"""Settings as people type them, in flags and in scenario files."""

import json
import re
import tomllib
import unicodedata
import warnings
from pathlib import Path
from typing import Any

from ee_gym.scenario import FIELDS
from ee_gym.support import checks
from ee_gym.support.settings import UNITS, unit_ending
from ee_gym.support.storage import encoding_of

MAX_FILE_BYTES = 2**24
MAX_VALUES = 1000
BACKSLASH_HINT = "Put a path with backslashes in single quotes, or write it with forward slashes"
WORDS = {"none": None, "null": None, "true": True, "false": False}
NUMBER_AND_UNIT = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([A-Za-z/]*)")
DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
THOUSANDS_COMMAS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?")
SMALL_COUNTS = ("users_per_cell", "serving")
LIST_OR_NUMBERS = re.compile(r"\[.*|[-+.\d][-+.,;\d\seE]*", re.DOTALL)


def read_value(name: str, given: Any) -> Any:
    """Parse a setting's value from text such as "35 dBm" or "[2, 3, 4]", and refuse ambiguous text."""
    if isinstance(given, list):
        return [read_value(name, item) for item in given]
    if not isinstance(given, str) or isinstance(FIELDS[name].default, str):
        return given
    text = unicodedata.normalize("NFKC", given).replace("−", "-").strip()
    if text.lower() in WORDS:
        return WORDS[text.lower()]
    if _is_path(name, text) or (name in ("sleep_levels", "rate_table") and not text.startswith("[")):
        return given
    if name == "users_per_cell" and "," in text and not text.startswith("["):
        text = f"[{text}]"  # Whole numbers, so this comma cannot be a decimal one.
    if text.startswith("["):
        _check_commas(name, text)
        try:
            return read_value(name, json.loads(text))
        except (json.JSONDecodeError, RecursionError):
            raise ValueError(
                f"{name} is {given!r}, which is no list of numbers such as [1, 2.5] or [[1, 2], [3, 4]]"
            ) from None
    return _read_number(name, text)


def read_values(name: str, text: str) -> list[Any]:
    """Parse several values of a setting, as in "10, 20 dBm, none", "[[1, 2], [3, 4]]" or "10:50:5"."""
    if not _is_path(name, text):
        _check_commas(name, text)
    if text.lstrip().startswith("["):
        try:
            values = json.loads(f"[{text}]")
        except (ValueError, RecursionError):
            raise ValueError(f"--values is {text!r}, which is no list such as [1, 2.5]") from None
        return read_value(name, values[0] if len(values) == 1 else values)
    if text.count(":") != 2 or _is_path(name, text):
        return [read_value(name, part.strip()) for part in text.split(",")]
    first, last, step = (checks.number(name, read_value(name, part)) for part in text.split(":"))
    count = (last - first) / step if step else -1
    # A range that misses its end is likely in MATLAB's order, FIRST:STEP:LAST.
    if not 0 <= count < MAX_VALUES or abs(count - round(count)) > 1e-9:
        raise ValueError(
            f"--values is {text!r}, but FIRST:LAST:STEP must reach LAST in under {MAX_VALUES} whole steps"
        )
    return [float(f"{first + index * step:.12g}") for index in range(round(count) + 1)]


def read_numbers_or_name(name: str, text: str | None) -> Any:
    """Parse a flag of `convert`: a number with any unit, a list, or the name of a variable."""
    if text is None or re.match(r"[^\W\d]|/", text):
        return text
    text = unicodedata.normalize("NFKC", text).replace("−", "-").strip()
    if name == "serving" or text.startswith("["):
        _check_commas(name, text)
        return [_read_number(name, part) for part in re.split(r"[\s,;]+", text.strip("[] "))]
    return _read_number(name, text)


def _is_path(name: str, given: Any) -> bool:
    """Whether a setting's value names a file. `load_profile` and `rate_table` take other values too."""
    if not isinstance(given, str):
        return False
    if name == "rate_table" and checks.match(given, ["cqi", *WORDS]):
        return False
    takes_a_table = name in ("load_profile", "rate_table")
    return name == "channels" or (takes_a_table and not LIST_OR_NUMBERS.fullmatch(given.strip()))


def _check_commas(name: str, text: str) -> None:
    if ambiguity := _comma_ambiguity(name, text):
        raise ValueError(ambiguity)


def _comma_ambiguity(name: str, text: str) -> str | None:
    """Return a message if a comma in a list may be a decimal or thousands separator, else None.

    That is so if the list also has spaces or semicolons between its items, or has an item such as 0,05.
    """
    if name in SMALL_COUNTS:
        return None
    is_whole = name in FIELDS and type(FIELDS[name].default) is int
    for one_list in re.split(r"[][]", unicodedata.normalize("NFKC", text).replace("−", "-")):
        # A unit becomes one letter without a space, so that "2,5 dBm" is one item.
        one_list = re.sub(r"\s*(?<![A-Za-z/])(?![eE][-+]?\d)[A-Za-z/]+", "u", one_list)
        items = [item.rstrip("u") for item in re.split(r",?[\s;]+,?", one_list) if item]
        for item in items:
            is_number = THOUSANDS_COMMAS.fullmatch(item) or (DECIMAL_COMMA.fullmatch(item) and not is_whole)
            if (is_number and len(items) > 1) or re.search(r"\d,0\d", item):
                return (
                    f"{name} has {item[:40]!r}, whose comma is ambiguous; write decimals with a point, no "
                    "commas for thousands, and a space after every comma of a list, as in [0.5, 1200]"
                )
    return None


def _read_number(name: str, text: str) -> float:
    if "," in text:
        raise ValueError(
            f"{name} is {text!r}, whose comma is ambiguous; write decimals with a point, and lists as [1, 2]"
        )
    units = UNITS.get(unit_ending(name), {})
    # Letter case is ignored, except where it tells milli from mega, or bits from bytes.
    spellings = (
        {"": 1.0} | units | {unit.lower(): size for unit, size in units.items() if unit[0] not in "mM"}
    )
    found = NUMBER_AND_UNIT.fullmatch(text)
    size = found and spellings.get(found[2] if re.search("^[mM]|Bps", found[2]) else found[2].lower())
    if not found or not size:
        kind = "true or false" if name in FIELDS and isinstance(FIELDS[name].default, bool) else "a number"
        raise ValueError(
            f"{name} is {text!r}, but must be {kind}{' in ' + ' or '.join(units) if units else ''}"
        )
    value = float(found[1]) * size
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


def read_scenario_file(path: Path) -> dict[str, Any]:
    """Read the settings of a TOML file, with any env id under "env". Paths in it are relative to the file."""
    if path.stat().st_size > MAX_FILE_BYTES:
        raise ValueError(f"{path} is too large for a scenario file: the limit is {MAX_FILE_BYTES:,} bytes")
    if path.stat().st_size == 0:
        raise ValueError(f"{path} is empty; was it saved?")
    try:
        settings: dict[str, Any] = {}
        text = _decode(path.read_bytes())
        for key, value in _parse(text).items():
            name = checks.match(key, ["env", *FIELDS])
            if name is None:
                raise ValueError(checks.unknown_key("key", key, ["env", *FIELDS]))
            if name in settings:
                raise ValueError(f"{name} is given twice")
            if "\ufffd" in str(value):
                raise ValueError(f"{name} holds text in an unknown encoding; save the file as UTF-8")
            if _is_path(name, value) and re.search(r"[\x00-\x1f]", value):
                raise ValueError(f"{name} is {value!r}, with an escape in it. {BACKSLASH_HINT}")
            settings[name] = value if name == "env" else read_value(name, value)
            if isinstance(value, list) and (ambiguity := _comma_ambiguity(name, _list_as_written(key, text))):
                warnings.warn(f"{path}: {ambiguity}. It is read as a comma between values", stacklevel=2)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return {
        name: str(path.parent / Path(value).expanduser()) if _is_path(name, value) else value
        for name, value in settings.items()
    }


def _list_as_written(key: str, text: str) -> str:
    """Return the source text of a key's list in TOML, up to the next key and without comments."""
    found = re.search(
        rf"""^[ \t"']*{re.escape(key)}[ \t"']*=([^=]*\])""", re.sub("#.*", "", text), re.MULTILINE
    )
    return found[1] if found else ""


def _decode(content: bytes) -> str:
    # A legacy code page does no harm in a comment, and the caller refuses it in a value.
    return re.sub(r"\r\n?", "\n", content.decode(encoding_of(content), errors="replace"))


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("its lists are nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
        hint = (
            BACKSLASH_HINT if "\\" in line else "Write decimals with a point, and put text or units in quotes"
        )
        raise ValueError(f"cannot read {line.strip()[:80]!r}: {error}. {hint}") from None
