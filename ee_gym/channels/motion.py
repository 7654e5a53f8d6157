"""User mobility, and the large-scale quantities that change slowly as users move."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ee_gym.channels.geometry import Layout, Points
from ee_gym.support.checks import Floats

SEGMENT_M = 1.0
"""Path loss and shadowing are computed each time the fastest user has moved about this far, at most once a
frame, and are interpolated in between."""


class Trajectories:
    """Each user moves straight in a random direction, and turns back at the cluster's edge or near a site.

    Positions are complex numbers, in metres. `step_m` (K,) is the distance that each user travels in a frame.

    Attributes:
        frames_per_segment: The frames between two points at which the long-term gains are computed.
        segment_m: (K,) The distance that each user travels in that time.
    """

    def __init__(
        self, start_m: Points, step_m: Floats, grid: Layout, clearance_m: float, rng: np.random.Generator
    ) -> None:
        self.frames_per_segment = max(1, int(SEGMENT_M / max(step_m.max(), 1e-9)))
        self._step_m, self.segment_m = step_m, step_m * self.frames_per_segment
        self._start_m, self._heading = start_m, np.exp(2j * np.pi * rng.random(len(start_m)))
        # In these coordinates each user starts at the origin and moves along x. The cluster's radius is
        # widened to include the start, and a site that is already within the clearance is ignored.
        centre = -start_m / self._heading
        radius_m = np.maximum(grid.radius_m, np.abs(centre))
        half_chord = np.sqrt(np.maximum(radius_m**2 - centre.imag**2, 0))
        sites = centre + grid.all_sites[:, None] * grid.site_distance_m / self._heading
        # The squared half chord of the path through each site's clearance disc, and the distance to the disc.
        half_chord_sq = np.where(np.abs(sites) > clearance_m, clearance_m**2 - sites.imag**2, 0)
        to_disc_m = np.where(half_chord_sq > 0, np.abs(sites.real) - np.sqrt(np.abs(half_chord_sq)), np.inf)
        # The distances from the start to the two turning points.
        self._behind_m, ahead_m = (
            np.minimum(
                half_chord + sign * centre.real, np.where(sign * sites.real > 0, to_disc_m, np.inf).min(0)
            ).clip(0)
            for sign in (-1, 1)
        )
        self._length_m = np.maximum(self._behind_m + ahead_m, 1e-9)

    def positions_m(self, frames: ArrayLike) -> Points:
        """Return (..., K) the users' positions in the given frames."""
        along_m = self._length_m - np.abs(self._past_the_end_m(frames))
        return self._start_m + self._heading * (along_m - self._behind_m)

    def headings(self, frames: ArrayLike) -> Points:
        """Return (..., K) the users' directions in the given frames, as unit vectors."""
        just_after = np.add(frames, 1e-3)  # Exactly at a turn, rounding would decide the direction.
        return np.where(self._past_the_end_m(just_after) < 0, self._heading, -self._heading)

    def _past_the_end_m(self, frames: ArrayLike) -> Floats:
        """Return the signed distance from the far turning point: negative before it, and positive after."""
        travelled_m = np.multiply.outer(frames, self._step_m) + self._behind_m
        return travelled_m % (2 * self._length_m) - self._length_m


class SegmentInterpolator:
    """Interpolates an array linearly between the ends of the segments of the users' trajectories."""

    def __init__(self, trajectories: Trajectories, first: Floats) -> None:
        self._segment_frames, self._frame = trajectories.frames_per_segment, 0
        self._start, self._end, self._end_frame = first, first, 0

    def read(self, count: int, after_segment: Callable[[int], Floats]) -> Floats:
        """Return (count, ...) the next frames' values.

        `after_segment(frame)` gives the value at the frame that ends a segment, and is called once for each.
        """
        parts, stop = [], self._frame + count
        while self._frame < stop:
            if self._frame > self._end_frame:
                self._end_frame += self._segment_frames
                self._start, self._end = self._end, after_segment(self._end_frame)
            frames = np.arange(self._frame, min(stop, self._end_frame + 1))
            parts.append(
                self._end
                + np.multiply.outer(
                    (self._end_frame - frames) / self._segment_frames, self._start - self._end
                )
            )
            self._frame += len(frames)
        return np.concatenate(parts)


def decorrelated(
    normal: Floats, innovation: Floats, distance_m: Floats, decorrelation_m: Floats | float
) -> Floats:
    """Return the standard Gaussians `normal` after a move, by one AR(1) step.

    The correlation is Gudmundson's, exp(−distance_m / decorrelation_m).
    """
    correlation = np.exp(-distance_m / decorrelation_m)
    return correlation * normal + np.sqrt(1 - correlation**2) * innovation
