"""A user's own measures, each of which maps one frame's `info` to a number."""

import reprlib
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from ee_agents.comparison.own.errors import marking_errors
from ee_baselines.experiments.chunks import Arrays
from ee_gym.tasks.task import Info, info_of_row

Measures = Mapping[str, Callable[[dict[str, Any]], float]]


def checked_measures(given: Any) -> Measures:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(
            "measures must be a dict of functions by name, such as "
            f"{{'lowest_rate': lambda info: info['user_rate'].min()}}, got {reprlib.repr(given)}"
        )
    for name, function in given.items():
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise ValueError(f"a measure's name must be printable text, got {name!r}")
        if not callable(function):
            raise TypeError(f"measure {name!r} must be a function of info, got {reprlib.repr(function)}")
    return dict(given)


def refuse_clashes(measures: Measures, taken: Collection[str]) -> None:
    """Refuse a name in `taken`, and a name with the form of a report's intervals or margins."""
    for name in measures:
        if name in taken or name.endswith("_interval") or name.startswith("percent_above_"):
            raise ValueError(f"the name of measure {name!r} clashes with a key of the report; choose another")


def result_key(name: str) -> str:
    """Return a measure's key among the results by drop, whose other keys a user cannot know."""
    return f"measure {name}"


def apply_measures(measures: Measures, info: Info) -> Arrays:
    """Return each measure's values (drops,) for one frame of a batch of drops, by its `result_key`."""
    rows = range(len(info["user_rate"]))
    return {
        result_key(name): np.array([_value(name, function, info_of_row(info, row)) for row in rows])
        for name, function in measures.items()
    }


def _value(name: str, function: Callable[[dict[str, Any]], float], info: dict[str, Any]) -> float:
    own_copy = {key: values.copy() for key, values in info.items()}  # The function may edit its info.
    with marking_errors(f"measure {name!r}"):
        answer = function(own_copy)
    try:
        value = np.asarray(answer)
    except ValueError:  # Its rows differ in length.
        value = np.asarray(None)
    if value.ndim or value.dtype.kind not in "biuf" or not np.isfinite(value):
        raise ValueError(f"measure {name!r} must return one finite number, got {reprlib.repr(answer)}")
    return float(value)
