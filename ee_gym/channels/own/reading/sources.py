"""Reading a file, or an array in memory, with errors that say what it holds."""

from pathlib import Path
from typing import Any

from ee_gym.channels.own.reading.conversion import Converted, Recipe, as_array, convert
from ee_gym.channels.own.reading.formats import readings_of
from ee_gym.channels.own.reading.variables import Contents, Variable
from ee_gym.support import limits


def read_file(path: Path, recipe: Recipe | None) -> Converted:
    """Without a recipe it must be a standard file."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no channel file {path}")
    try:
        readings = readings_of(path)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    errors = []
    # Axes that a user names are in the order in which the file stores them.
    for contents, doubt in readings[-1:] if recipe and recipe.axes else readings:
        try:
            converted = convert(contents, recipe or Recipe(), is_standard=recipe is None)
        except ValueError as error:
            errors.append(f"{path}: {error}. The file holds {contents.listing()}")
        else:
            return converted._replace(doubts=[f"{path}: {one}" for one in (doubt, *converted.doubts) if one])
    raise ValueError(errors[-1])


def read_array(source: Any, recipe: Recipe) -> Converted:
    limits.check_size("source", tuple(getattr(source, "shape", ())))
    values = as_array("source", source)
    if values.dtype.kind not in "iufc":
        raise TypeError(
            f"source must be a path, or an array or tensor of numbers, got a {type(source).__name__}"
        )
    return convert(Contents({"source": Variable(values.shape, lambda: values)}), recipe, is_standard=False)
