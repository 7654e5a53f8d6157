"""Broadcasting a noise power to the axes of the gains."""

import numpy as np

from ee_gym.channels.own.axes import STANDARD
from ee_gym.support.checks import Floats

REPMAT = "repeating it along the users' axis, as in repmat(noise_w, [1 1 1 K]) for 4 axes"


def noise_over(given: Floats, shape: tuple[int, ...], from_matlab: bool) -> tuple[Floats, str | None]:
    """Return the noise as (..., N, 1, K) for gains of `shape`, and a warning if its axes are ambiguous.

    `given` is one value, a value for each user or for each subcarrier, or broadcasts to (..., N, K).
    """
    target = (*shape[:-2], shape[-1])
    n_subcarriers, n_users = target[-2:]
    # This is the intended shape if MATLAB has dropped trailing axes of 1.
    padded = given.reshape(given.shape + (1,) * (len(target) - given.ndim))
    fits_padded = from_matlab and given.ndim < len(target) and has_axes_of(padded.shape, target)
    advice = f"; MATLAB drops trailing axes of 1, so give it all its axes by {REPMAT}" if from_matlab else ""
    noise_w = given
    if given.size > 1 and given.size == max(given.shape) and given.ndim <= 2:  # A vector, row or column.
        if n_users == n_subcarriers:
            raise ValueError(
                f"noise_w is a vector that fits both users and subcarriers; give it both axes{advice}"
            )
        noise_w = given.reshape(-1, 1) if given.size == n_subcarriers else given.ravel()
    elif given.ndim == 2 and given.size > 1 and len(given) in shape[:-3]:
        raise ValueError(
            f"noise_w has rows that fit both frames and subcarriers; give it all its axes{advice}"
        )
    try:
        full = np.broadcast_to(noise_w, target)
    except ValueError:
        raise ValueError(
            f"noise_w has shape {given.shape}, which does not fit (..., subcarriers, users) = "
            f"{target}{advice}"
        ) from None
    warning = None
    if fits_padded and (full != padded).any():
        names = [*STANDARD[:3], "users"][-len(target) :]
        taken, other = (
            " and ".join(
                name for name, size in zip(names[::-1], reading.shape[::-1], strict=False) if size > 1
            )
            for reading in (noise_w, padded)
        )
        warning = f"noise_w {given.shape} is read for the {taken}, but may be meant for the {other}{advice}"
    return full[..., None, :], warning


def has_axes_of(shape: tuple[int, ...], other: tuple[int, ...]) -> bool:
    """Return whether `shape` has as many axes as `other`, each of the same size or of size 1."""
    return len(shape) == len(other) and all(
        size in (1, full) for size, full in zip(shape, other, strict=True)
    )
