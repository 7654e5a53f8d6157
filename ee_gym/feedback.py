"""Stale and noisy channel reports, and what they say about the present."""

import math

import numpy as np

from ee_gym.channel import complex_normal, frame_correlation, gauss_markov
from ee_gym.checks import Floats
from ee_gym.scenario import Scenario


class Feedback:
    """Turns one drop's true frames into the reports that reach the controller.

    Noise and fading are circular, so magnitudes are all that this needs to know of the channel.
    """

    def __init__(self, scenario: Scenario, long_term_gain: Floats, rng: np.random.Generator) -> None:
        self._scenario = scenario
        self.long_term_gain = long_term_gain
        self._rng = rng
        self._in_flight: Floats | None = None

    def reports(self, gain: Floats) -> Floats:
        """(count, N, M, K) the reports at hand during the next `count` frames, whose gains are given."""
        if self._in_flight is None:
            self._in_flight = self._past(gain[0])
        timeline = np.concatenate([self._in_flight, gain])
        measured, self._in_flight = timeline[: len(gain)], timeline[len(gain) :].copy()
        error = self._scenario.estimation_error
        if error == 0:
            return measured
        noise = np.sqrt(error * self.long_term_gain) * complex_normal(self._rng, measured.shape)
        return np.abs(np.sqrt((1 - error) * measured) + noise) ** 2

    def _past(self, first_gain: Floats) -> Floats:
        """The frames before the first. The fading is reversible, so they can be drawn backwards."""
        start = np.sqrt(first_gain / self.long_term_gain)
        backwards = gauss_markov(
            start, frame_correlation(self._scenario), self._scenario.delay_frames, self._rng
        )
        return np.abs(backwards[::-1]) ** 2 * self.long_term_gain


def expected_gain(scenario: Scenario, report: Floats, long_term_gain: Floats) -> Floats:
    """The mean of the true gain, given its report."""
    trust = math.pow(frame_correlation(scenario), 2 * scenario.delay_frames) * (1 - scenario.estimation_error)
    return trust * report + (1 - trust) * long_term_gain
