"""Converting the variables of a source into gains over the noise, and serving stations."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ee_gym.channels.own.axes import (
    STANDARD_SHAPES,
    ShapeError,
    arranged,
    axis_names,
    fitted,
    stacking_hint,
)
from ee_gym.channels.own.noise import has_axes_of, noise_over
from ee_gym.channels.own.serving import given_serving, strongest_serving, unreached_warning
from ee_gym.files.netcdf import FLOAT_FILL
from ee_gym.files.variables import Contents
from ee_gym.model.cluster import watts
from ee_gym.model.problem import MAX_GAIN, TINY
from ee_gym.support import checks, limits
from ee_gym.support.checks import Floats, Ints

KINDS = ("gain", "gain_db", "loss_db", "channel")
STANDARD_KINDS = ("gain", "gain_db", "channel")
NO_LINK = {"gain": "0", "gain_db": "-inf", "loss_db": "inf", "channel": "0"}
CONVERT = "ee-gym convert or ee_gym.load_channels"


class LoadOptions(NamedTuple):
    """The arguments of `load_channels`. Where one is None, it is inferred from the source."""

    variable: str | None = None
    kind: str | None = None
    axes: str | Sequence[str] | None = None
    noise_w: Any = None
    noise_dbm: Any = None
    serving: Any = None


class Converted(NamedTuple):
    gain: Floats
    """The gains over the noise in 1/W, with 3 to 5 axes."""
    serving: Ints
    kind: str
    is_divided: bool
    """Whether a noise power was applied here."""
    warning_texts: list[str]
    choices: list[str]
    """Sentences that tell the user what was inferred."""


def convert(contents: Contents, options: LoadOptions, is_standard: bool) -> Converted:
    """Convert a source. With `is_standard` it must be a standard file, and nothing is inferred."""
    name = _variable(contents, options.variable, is_standard)
    values = contents.read(name)
    names = None if options.axes is None else axis_names(options.axes)
    hint = stacking_hint(values.shape, names)
    try:
        converted = _convert_values(contents, options, is_standard, name, values, names)
    except ShapeError as error:
        raise ValueError(f"{error}{hint}") from None
    if hint and converted.gain.shape[-1] > limits.MAX_USERS:
        converted.warning_texts.append(
            f"{name} has {converted.gain.shape[-1]:,} users, and an env takes {limits.MAX_USERS:,}{hint}"
        )
    return converted


def _convert_values(
    contents: Contents,
    options: LoadOptions,
    is_standard: bool,
    name: str,
    values: np.ndarray,
    names: list[str] | None,
) -> Converted:
    warning_texts: list[str | None] = []
    kind = _kind(name, values, options.kind)
    choices = [] if is_standard else [f"{name} is read as {kind}"]
    source_shape = values.shape if names is None else fitted(values.shape, names, contents.from_matlab)
    if values.size == 0 or (names is None and not 3 <= values.ndim <= 5):
        raise ShapeError(
            f"{name} has shape {values.shape}, but must be {STANDARD_SHAPES}; name other axes to {CONVERT}"
        )
    values = with_missing_links_masked(name, kind, values)
    gain = _linear(name, kind, np.ma.filled(values, 0))  # 0 is a valid value of every kind.
    gain = np.where(np.ma.getmask(values), 0, gain) if np.ma.is_masked(values) else gain
    gain = gain.reshape(source_shape) if names is None else arranged(gain.reshape(source_shape), names)

    noise = _noise(contents, options, name, kind, is_standard, warning_texts)
    if noise is not None:
        noise_w, is_stored = noise.watts, noise.variable is not None
        if names and noise_w.size > 1 and has_axes_of(noise_w.shape, values.shape):
            noise_w = arranged(np.broadcast_to(noise_w, values.shape).reshape(source_shape), names)
        else:
            noise_w, warning = noise_over(noise_w, gain.shape, contents.from_matlab and is_stored)
            warning_texts.append(warning)
        with np.errstate(over="ignore"):
            gain = gain / noise_w
        if is_stored and not is_standard:
            choices.append(f"it is divided by {noise.variable}")
    gain = checks.array(f"{name} over the noise" if noise else name, gain, 0, MAX_GAIN)

    serving = _values(
        contents,
        "serving",
        contents.find_standard("serving", name) if options.serving is None else options.serving,
    )
    if serving is not None:
        serving = given_serving(serving, gain.shape)
        warning_texts.append(unreached_warning(gain, "they keep the station that serving gives them"))
    elif is_standard:
        raise ValueError(
            f"it has no variable serving, which gives each user's base station; {CONVERT} can take the "
            f"strongest"
        )
    else:
        warning_texts.append(unreached_warning(gain, "they are left out, and the others renumbered"))
        gain, serving, warning = strongest_serving(gain)
        warning_texts.append(warning)
        choices.append("each user joins its strongest station")
    return Converted(
        np.ascontiguousarray(gain),
        serving,
        kind,
        noise is not None,
        list(filter(None, warning_texts)),
        choices,
    )


def _variable(contents: Contents, given: str | None, is_standard: bool) -> str:
    if given is not None:
        return _named(contents, "variable", given)
    names = [
        name for kind in (STANDARD_KINDS if is_standard else KINDS) if (name := contents.find_standard(kind))
    ]
    if not names and not is_standard:
        others = {contents.find_standard(name) for name in ("serving", "noise_w", "noise_dbm")}
        arrays = {
            name: variable
            for name, variable in contents.variables.items()
            if name not in others and not variable.is_alias
        }
        names = [
            name
            for name, variable in arrays.items()
            if len(arrays) == 1 or sum(size > 1 for size in variable.shape) > 1
        ]
    if not names and not any(variable.read for variable in contents.variables.values()):
        raise ValueError("it has no full array of numbers")
    if len(names) != 1:
        raise ValueError(
            f"it needs one variable named gain, gain_db or channel, but has {' and '.join(names) or 'none'}; "
            f"name the variable, its kind and its axes to {CONVERT}"
            if is_standard
            else "name the variable that holds the channels"
        )
    return names[0]


def _named(contents: Contents, role: str, name: str) -> str:
    found = contents.find(str(name))
    if found is None:
        raise ValueError(f"{role} is {name!r}, but there is no such variable")
    return found


def _values(contents: Contents, role: str, given: Any) -> np.ndarray | None:
    """Return the array that `given` is, or that it names."""
    if given is None:
        return None
    return unmasked(role, contents.read(_named(contents, role, given)) if isinstance(given, str) else given)


def unmasked(role: str, given: Any) -> np.ndarray:
    values = as_array(role, given)
    if np.ma.is_masked(values):
        raise ValueError(f"{role} has masked values, but only a link can be missing; fill them in")
    return np.ma.getdata(values)


def with_missing_links_masked(name: str, kind: str, values: np.ndarray) -> np.ndarray:
    """Mask NetCDF's default fill value, which SciPy leaves in. A NaN may be a fault, so it is refused."""
    if values.dtype.kind not in "fc":
        return values
    is_nan = np.ma.filled(np.isnan(values), False)
    if is_nan.any():
        raise ValueError(
            f"{name} must be finite, got NaN at index {np.argwhere(is_nan)[0].tolist()}. If NaN means "
            f"no link, write {NO_LINK[kind]} there, or mask it in an array with np.ma.masked_invalid(values)"
        )
    is_fill = np.ma.getdata(values) == FLOAT_FILL
    return np.ma.masked_where(is_fill, values) if is_fill.any() else values


def as_array(role: str, given: Any) -> np.ndarray:
    """Return an array, a tensor or nested lists as a NumPy array, masked if the input has a mask."""
    if hasattr(given, "get_mask"):  # torch's MaskedTensor, whose mask marks the valid values.
        return np.ma.array(as_array(role, given.get_data()), mask=~as_array(role, given.get_mask()))
    if hasattr(given, "detach"):  # A tensor: on any device, with a gradient or in a dtype that NumPy lacks.
        given = given.detach().cpu().resolve_conj().resolve_neg()
        given = given.float() if given.is_floating_point() and given.element_size() < 4 else given
    try:
        values = np.asarray(given)
    except ValueError:
        raise ValueError(f"{role} must have rows of equal length") from None
    mask = _mask_of(given, values.shape)
    return np.ma.array(values, mask=mask) if values.dtype.kind in "biufc" and mask.any() else values


def _mask_of(given: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Collect the masks of arrays in nested lists, which NumPy would lose."""
    if isinstance(given, list | tuple) and len(shape) > 1:
        return np.array([_mask_of(item, shape[1:]) for item in given])
    return np.broadcast_to(given.mask if np.ma.isMaskedArray(given) else False, shape)


def _kind(name: str, values: np.ndarray, given: str | None) -> str:
    if given is not None:
        return checks.choice("kind", given, KINDS)
    if kind := checks.match(name.rpartition(".")[2], KINDS):
        return kind
    if values.dtype.kind == "c":
        return "channel"
    if re.search("db|loss", name, re.IGNORECASE) or (values.dtype.kind in "if" and (values < 0).any()):
        raise ValueError(f"{name} does not look like a power gain; give its kind: {', '.join(KINDS)}")
    return "gain"


def _linear(name: str, kind: str, values: np.ndarray) -> Floats:
    if values.dtype.kind not in ("iufc" if kind == "channel" else "iuf"):
        raise ValueError(
            f"{name} holds {values.dtype} values; only channel may be complex, and none text or logical"
        )
    if kind == "channel":
        return checks.array(name, np.abs(values.astype(np.complex128)), high=MAX_GAIN) ** 2
    if kind == "gain":
        return checks.array(name, values, 0, MAX_GAIN)
    gain_db = values if kind == "gain_db" else -values.astype(np.float64)
    is_no_link = np.isneginf(gain_db)
    gain_db = checks.array(name, np.where(is_no_link, 0, gain_db), high=10 * np.log10(MAX_GAIN))
    return np.where(is_no_link, 0, 10 ** (gain_db / 10))


class _Noise(NamedTuple):
    watts: Floats
    variable: str | None


def _noise(
    contents: Contents,
    options: LoadOptions,
    name: str,
    kind: str,
    is_standard: bool,
    warning_texts: list[str | None],
) -> _Noise | None:
    given = {
        role: value for role in ("noise_w", "noise_dbm") if (value := getattr(options, role)) is not None
    }
    if len(given) > 1:
        raise ValueError("noise_w and noise_dbm exclude each other; give one")
    if not given:
        given = {
            role: found for role in ("noise_w", "noise_dbm") if (found := contents.find_standard(role, name))
        }
        if given and kind != "channel" and options.kind is None:
            role, stored = next(iter(given.items()))
            advice = (
                f"If {name} is raw, divide it by the noise: ee-gym convert FILE --kind {kind}, or "
                f"ee_gym.load_channels(FILE, kind={kind!r}). Only if it is over the noise already, remove "
                f"{stored}"
            )
            if not is_standard or role == "noise_w":
                raise ValueError(f"{stored} beside {name} is ambiguous. {advice}")
            warning_texts.append(f"{stored} is not used. {advice}")
            return None
    if not given:
        if kind == "channel":
            raise ValueError(
                f"{name} is an amplitude and needs noise_w, the users' noise power in W; 1 if it is over the "
                f"noise already"
            )
        return None
    role, value = next(iter(given.items()))
    values = _values(contents, role, value)
    if role == "noise_dbm":
        values = watts(checks.array(role, values, -270, 300))
    elif np.any(checks.array(role, values) < 0):
        raise ValueError("noise_w must be positive; give a noise in dBm as noise_dbm")
    return _Noise(checks.array("noise_w", values, TINY), value if isinstance(value, str) else None)
