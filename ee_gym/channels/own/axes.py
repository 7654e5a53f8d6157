"""Rearranging a source's axes into (drops, frames, subcarriers, cells, users)."""

import math
import re
from collections.abc import Sequence

import numpy as np

STANDARD = ("drops", "frames", "subcarriers", "cells", "users")
SKIPPED = ("_", "antennas")
STANDARD_SHAPES = (
    "(subcarriers, cells, users), with (frames,) or (drops, frames) in front if there are several"
)


class ShapeError(ValueError):
    """The values do not fit the axes that they are read with."""


def stacking_hint(shape: tuple[int, ...], names: list[str] | None) -> str:
    """Return a hint to append to an error about a 2-D table, whose rows may hold stacked frames."""
    if len(shape) != 2 or not all(shape):
        return ""
    inner = names[-2:] if names and len(names) > 1 and "frames" not in names[-2:] else ["users", "cells"]
    return (
        f". If frames are stacked in the {shape[0]:,} rows, give ee_gym.load_channels the array as "
        f"values.reshape(-1, ROWS_PER_FRAME, {shape[1]}), with axes='frames {' '.join(inner)}'"
    )


def axis_names(axes: str | Sequence[str]) -> list[str]:
    words = re.findall(r"[^\s,()]+", axes) if isinstance(axes, str) else list(axes)
    spellings = {name.removesuffix(end): name for name in (*STANDARD, "antennas") for end in ("", "s")}
    spellings |= {"station": "cells", "stations": "cells", "_": "_"}
    for word in words:
        if str(word).lower() not in spellings:
            raise ValueError(
                f"unknown axis {word!r}; choose from {', '.join(STANDARD)}, or _ for an axis of size 1"
            )
    return [spellings[word.lower()] for word in words]


def fitted(shape: tuple[int, ...], names: list[str], from_matlab: bool) -> tuple[int, ...]:
    """Return the shape with one size per name. MATLAB drops trailing axes of 1, and gives vectors two."""
    if from_matlab and math.prod(shape[len(names) :]) == 1:
        shape = (*shape, *[1] * len(names))[: len(names)]
    if len(shape) != len(names):
        raise ShapeError(f"axes has {len(names)} names, {' '.join(names)}, but the values have shape {shape}")
    for place, (name, size) in enumerate(zip(names, shape, strict=True)):
        if name in SKIPPED and size != 1:
            raise ValueError(
                f"axis {place} of {shape} is named {name}, but has size {size}. A link has one antenna here: "
                "select one, or combine the antennas by your beamformer, first"
            )
    return shape


def arranged(values: np.ndarray, names: list[str]) -> np.ndarray:
    """Put the axes in standard order. Axes of one name merge in C order; missing leading axes stay out."""
    places = {
        name: [place for place, other in enumerate(names) if other == name] for name in (*STANDARD, *SKIPPED)
    }
    sizes = [math.prod(values.shape[place] for place in places[name]) for name in STANDARD]
    first = 0 if places["drops"] else 1 if places["frames"] else 2
    return values.transpose([place for group in places.values() for place in group]).reshape(sizes[first:])
