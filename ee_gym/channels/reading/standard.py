"""Reading users' channel files into gains and serving stations."""

from pathlib import Path

import numpy as np

from ee_gym.model.problem import MAX_GAIN, TINY, check_serving
from ee_gym.support import checks
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.files import read_npz

GAIN_FORMS = ("gain", "gain_db", "channel")
VARIABLES = (*GAIN_FORMS, "serving", "noise_w")
AXES = "(subcarriers, cells, users), with (frames,) or (drops, frames) in front if there are several"


def read_channels(path: Path) -> tuple[Floats, Ints]:
    """The gain in 1/W, with the file's 3 to 5 axes, and (K,) serving stations counted from 0."""
    variables = _read_variables(path)
    try:
        gain = _gain(variables)
        return gain, _serving(variables, gain.shape)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _read_variables(path: Path) -> dict[str, np.ndarray]:
    def wanted(name: str) -> bool:
        return checks.match(name, VARIABLES) is not None

    if not path.is_file():
        raise FileNotFoundError(f"there is no channel file {path}")
    if path.suffix.lower() == ".npz":
        found = read_npz(path, wanted)
    elif path.suffix.lower() == ".mat":
        from ee_gym.channels.reading.matlab import read_mat  # SciPy and h5py are slow to import.

        found = read_mat(path, wanted)
    else:
        raise ValueError(f"{path}: a channel file must end in .npz or .mat")
    variables = {checks.choice("variable", name, VARIABLES): values for name, values in found.items()}
    if len(variables) < len(found):
        raise ValueError(f"{path}: two of the variables {', '.join(found)} have the same name; keep one")
    return variables


def _gain(variables: dict[str, np.ndarray]) -> Floats:
    forms = [form for form in GAIN_FORMS if form in variables]
    if len(forms) != 1:
        raise ValueError(
            f"it needs one variable named gain, gain_db or channel, but has {' and '.join(forms) or 'none'}"
        )
    form, values = forms[0], variables[forms[0]]
    if not 3 <= values.ndim <= 5 or values.size == 0:
        raise ValueError(f"{form} has shape {values.shape}, but must be {AXES}")
    if values.dtype.kind not in ("iufc" if form == "channel" else "iuf"):
        raise ValueError(f"{form} holds {values.dtype} values; only channel may be complex, and none text")
    if form == "channel":
        magnitude = checks.array("channel", np.abs(values.astype(np.complex128)))
        return checks.array(
            "|channel|² / noise_w", magnitude**2 / _noise_w(variables, values.shape), 0, MAX_GAIN
        )
    if "noise_w" in variables:
        raise ValueError(
            f"noise_w beside {form} is ambiguous: {form} is already over the noise; remove noise_w"
        )
    if form == "gain":
        return checks.array("gain", values, 0, MAX_GAIN)
    is_silent = np.isneginf(values)
    gain_db = checks.array("gain_db", np.where(is_silent, 0, values), high=10 * np.log10(MAX_GAIN))
    return np.where(is_silent, 0, 10 ** (gain_db / 10))


def _noise_w(variables: dict[str, np.ndarray], shape: tuple[int, ...]) -> Floats:
    """(..., N, 1, K), from one value, one for each user, or anything that broadcasts to (..., N, K)."""
    if "noise_w" not in variables:
        raise ValueError("channel needs noise_w, the users' noise power in W, beside it")
    noise_w = checks.array("noise_w", variables["noise_w"], TINY)
    n_subcarriers, _, n_users = shape[-3:]
    if (
        noise_w.size > 1 and noise_w.size == max(noise_w.shape) and noise_w.ndim <= 2
    ):  # A vector, row or column.
        if n_users == n_subcarriers:
            raise ValueError("noise_w is a vector that fits both users and subcarriers; give it both axes")
        noise_w = noise_w.reshape(-1, 1) if noise_w.size == n_subcarriers else noise_w.ravel()
    elif noise_w.ndim == 2 and noise_w.size > 1 and len(noise_w) in shape[:-3]:
        raise ValueError("noise_w has rows that fit both frames and subcarriers; give it all its axes")
    return checks.broadcast("noise_w", noise_w, (*shape[:-2], n_users), "(..., subcarriers, users)")[
        ..., None, :
    ]


def _serving(variables: dict[str, np.ndarray], shape: tuple[int, ...]) -> Ints:
    if "serving" not in variables:
        raise ValueError("it has no variable serving, which gives each user's base station")
    serving = np.atleast_1d(checks.array("serving", variables["serving"], 0).squeeze())
    if serving.ndim != 1 or serving.size == 0:
        raise ValueError(f"serving must be a row or a column, but has shape {serving.shape}")
    # No cell is empty, so the lowest number tells where the count starts.
    first = min(serving.min(), 1)
    n_cells = serving.max() - first + 1
    if shape[-2:] != (n_cells, len(serving)):
        raise ValueError(
            f"the axes {shape} do not fit serving, which has {len(serving)} users in {n_cells:g} cells; "
            f"no cell may be empty, and the axes must be {AXES}"
        )
    return check_serving(serving - first, *shape[-2:])
