"""Outdated and noisy channel reports (CSI), and the expected gain given a report."""

from typing import NamedTuple

import numpy as np

from ee_gym.channels.fading import complex_normal
from ee_gym.support.checks import Floats


class Staleness(NamedTuple):
    estimation_error: float
    correlation: Floats  # (1 or K,) between a link's amplitude when it is measured and when it is used

    @property
    def report_weight(self) -> Floats:
        """(1 or K,) The weight of the report in the expected gain, ρ² (1 − estimation error)."""
        return self.correlation**2 * (1 - self.estimation_error)

    def expected_gain(self, report: Floats, long_term_gain: Floats) -> Floats:
        """Return the mean of the true gain, given its report."""
        return self.report_weight * report + (1 - self.report_weight) * long_term_gain


class Feedback:
    """Turns one drop's true frames into the reports that reach the controller.

    Noise and fading are circularly symmetric, so the phase of the channel is not needed.
    """

    def __init__(self, staleness: Staleness, earlier_frames: Floats, rng: np.random.Generator) -> None:
        self._error, self._delay_line, self._rng = staleness.estimation_error, earlier_frames, rng

    def reports(self, gain: Floats, long_term_gain: Floats) -> Floats:
        """Return (count, N, M, K) the reports available in the next frames, whose true gains are given."""
        timeline = np.concatenate([self._delay_line, gain])
        measured, self._delay_line = timeline[: len(gain)], timeline[len(gain) :].copy()
        if self._error == 0:
            return measured
        noise = np.sqrt(self._error * long_term_gain) * complex_normal(self._rng, measured.shape)
        return np.abs(np.sqrt((1 - self._error) * measured) + noise) ** 2
