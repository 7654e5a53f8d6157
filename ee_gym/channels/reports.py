"""Stale and noisy channel reports, and what they say about the present."""

from typing import NamedTuple

import numpy as np

from ee_gym.channels.fading import complex_normal
from ee_gym.support.checks import Floats


class Staleness(NamedTuple):
    estimation_error: float
    correlation: Floats  # (1 or K,) between a link's amplitude when it is measured and when it is used

    @property
    def trust(self) -> Floats:
        """(1 or K,) the share of the true gain's mean that its report accounts for."""
        return self.correlation**2 * (1 - self.estimation_error)

    def expected_gain(self, report: Floats, long_term_gain: Floats) -> Floats:
        """The mean of the true gain, given its report."""
        return self.trust * report + (1 - self.trust) * long_term_gain


class Feedback:
    """Turns one drop's true frames into the reports that reach the controller.

    Noise and fading are circular, so magnitudes are all that this needs to know of the channel.
    """

    def __init__(self, staleness: Staleness, earlier_frames: Floats, rng: np.random.Generator) -> None:
        self._error, self._in_flight, self._rng = staleness.estimation_error, earlier_frames, rng

    def reports(self, gain: Floats, long_term_gain: Floats) -> Floats:
        """(count, N, M, K) the reports at hand during the next `count` frames, whose gains are given."""
        timeline = np.concatenate([self._in_flight, gain])
        measured, self._in_flight = timeline[: len(gain)], timeline[len(gain) :].copy()
        if self._error == 0:
            return measured
        noise = np.sqrt(self._error * long_term_gain) * complex_normal(self._rng, measured.shape)
        return np.abs(np.sqrt((1 - self._error) * measured) + noise) ** 2
