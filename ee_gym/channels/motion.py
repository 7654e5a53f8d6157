"""Moving users, and quantities that change slowly along their way."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ee_gym.channels.geometry import Layout, Points
from ee_gym.support.checks import Floats

LEG_M = 1.0
"""Path loss and shadowing are worked out this far apart, or in every frame, and interpolated between."""


class Walk:
    """Each user goes straight in a random direction, and turns back at the cluster's rim or near a site.

    Attributes:
        frames_per_leg: between two points at which the long-term gains are worked out.
        leg_m: (K,) the way that each user goes meanwhile.
    """

    def __init__(
        self, start_m: Points, step_m: Floats, grid: Layout, clearance_m: float, rng: np.random.Generator
    ) -> None:
        self.frames_per_leg = max(1, int(LEG_M / max(step_m.max(), 1e-9)))
        self._step_m, self.leg_m = step_m, step_m * self.frames_per_leg
        self._start_m, self._heading = start_m, np.exp(2j * np.pi * rng.random(len(start_m)))
        # Seen by a user who goes along x from the origin. The rim is widened to take in its start, and a
        # site that it starts close to does not stop it.
        centre = -start_m / self._heading
        rim_m = np.maximum(grid.rim_m, np.abs(centre))
        half_chord = np.sqrt(np.maximum(rim_m**2 - centre.imag**2, 0))
        sites = centre + grid.all_sites[:, None] * grid.site_distance_m / self._heading
        overlap = (clearance_m**2 - sites.imag**2) * (np.abs(sites) > clearance_m)
        gap = np.where(overlap > 0, np.abs(sites.real) - np.sqrt(np.abs(overlap)), np.inf)
        self._behind_m, ahead_m = (
            np.minimum(
                half_chord + sign * centre.real, np.where(sign * sites.real > 0, gap, np.inf).min(0)
            ).clip(0)
            for sign in (-1, 1)
        )
        self._length_m = np.maximum(self._behind_m + ahead_m, 1e-9)

    def positions_m(self, frames: ArrayLike) -> Points:
        """(..., K) in the given frames."""
        along_m = self._length_m - np.abs(self._past_the_end_m(frames))
        return self._start_m + self._heading * (along_m - self._behind_m)

    def headings(self, frames: ArrayLike) -> Points:
        """(..., K) of length 1."""
        just_after = np.add(frames, 1e-3)  # At a turn, rounding would choose.
        return np.where(self._past_the_end_m(just_after) < 0, self._heading, -self._heading)

    def _past_the_end_m(self, frames: ArrayLike) -> Floats:
        """Negative on the way out, and positive on the way back."""
        gone_m = np.multiply.outer(frames, self._step_m) + self._behind_m
        return gone_m % (2 * self._length_m) - self._length_m


class Legs:
    """An array that is given at the end of each leg of a walk, and read in every frame."""

    def __init__(self, walk: Walk, first: Floats) -> None:
        self._length, self._frame = walk.frames_per_leg, 0
        self._start, self._end, self._end_frame = first, first, 0

    def read(self, count: int, after_leg: Callable[[int], Floats]) -> Floats:
        """(count, ...) in the next frames. `after_leg(frame)` is called once for each leg, in order."""
        parts, stop = [], self._frame + count
        while self._frame < stop:
            if self._frame > self._end_frame:
                self._end_frame += self._length
                self._start, self._end = self._end, after_leg(self._end_frame)
            frames = np.arange(self._frame, min(stop, self._end_frame + 1))
            parts.append(
                self._end
                + np.multiply.outer((self._end_frame - frames) / self._length, self._start - self._end)
            )
            self._frame += len(frames)
        return np.concatenate(parts)


def drifted(normal: Floats, fresh: Floats, way_m: Floats, memory_m: Floats | float) -> Floats:
    """Gaussians after a move, with Gudmundson's correlation exp(−way / memory). `fresh` are new draws."""
    kept = np.exp(-way_m / memory_m)
    return kept * normal + np.sqrt(1 - kept**2) * fresh
