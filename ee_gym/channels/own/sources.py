"""Reading a file, or an array in memory, with errors that say what it holds."""

from pathlib import Path
from typing import Any

from ee_gym.channels.own.conversion import Converted, LoadOptions, as_array, convert
from ee_gym.files.formats import readings_of
from ee_gym.files.variables import Contents, Variable
from ee_gym.support import limits


def read_file(path: Path, options: LoadOptions | None) -> Converted:
    """Read and convert a file. Without options it must be a standard file."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no channel file {path}")
    try:
        readings = readings_of(path)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    errors = []
    # Axes that a user names are in the order in which the file stores them.
    for contents, warning in readings[-1:] if options and options.axes else readings:
        try:
            converted = convert(contents, options or LoadOptions(), is_standard=options is None)
        except ValueError as error:
            errors.append(f"{path}: {error}. The file holds {contents.listing()}")
        else:
            return converted._replace(
                warning_texts=[f"{path}: {text}" for text in (warning, *converted.warning_texts) if text]
            )
    raise ValueError(errors[-1])


def read_array(source: Any, options: LoadOptions) -> Converted:
    limits.check_size("source", tuple(getattr(source, "shape", ())))
    values = as_array("source", source)
    if values.dtype.kind not in "iufc":
        raise TypeError(
            f"source must be a path, or an array or tensor of numbers, got a {type(source).__name__}"
        )
    return convert(Contents({"source": Variable(values.shape, lambda: values)}), options, is_standard=False)
