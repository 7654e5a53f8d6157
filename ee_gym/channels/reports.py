"""Stale and noisy channel reports, and what they say about the present."""

import math
from typing import NamedTuple

import numpy as np

from ee_gym.channels.fading import complex_normal, gauss_markov
from ee_gym.support.checks import Floats


class Staleness(NamedTuple):
    delay_frames: int
    estimation_error: float
    frame_correlation: float  # ρ between the amplitudes of one frame and the next

    @property
    def trust(self) -> float:
        """The share of the true gain's mean that its report accounts for."""
        return math.pow(self.frame_correlation, 2 * self.delay_frames) * (1 - self.estimation_error)

    def expected_gain(self, report: Floats, long_term_gain: Floats) -> Floats:
        """The mean of the true gain, given its report."""
        return self.trust * report + (1 - self.trust) * long_term_gain


class Feedback:
    """Turns one drop's true frames into the reports that reach the controller.

    Noise and fading are circular, so magnitudes are all that this needs to know of the channel.
    """

    def __init__(self, staleness: Staleness, long_term_gain: Floats, rng: np.random.Generator) -> None:
        self._staleness = staleness
        self.long_term_gain = long_term_gain
        self._rng = rng
        self._in_flight: Floats | None = None

    def reports(self, gain: Floats) -> Floats:
        """(count, N, M, K) the reports at hand during the next `count` frames, whose gains are given."""
        if self._in_flight is None:
            self._in_flight = self._past(gain[0])
        timeline = np.concatenate([self._in_flight, gain])
        measured, self._in_flight = timeline[: len(gain)], timeline[len(gain) :].copy()
        error = self._staleness.estimation_error
        if error == 0:
            return measured
        noise = np.sqrt(error * self.long_term_gain) * complex_normal(self._rng, measured.shape)
        return np.abs(np.sqrt((1 - error) * measured) + noise) ** 2

    def _past(self, first_gain: Floats) -> Floats:
        """The frames before the first. The fading is reversible, so they can be drawn backwards."""
        start = np.sqrt(first_gain / self.long_term_gain)
        backwards = gauss_markov(
            start, self._staleness.frame_correlation, self._staleness.delay_frames, self._rng
        )
        return np.abs(backwards[::-1]) ** 2 * self.long_term_gain
