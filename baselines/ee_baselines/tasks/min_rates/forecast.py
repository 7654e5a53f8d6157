"""What the controller would give each user at some prices, and how that changes with them.

A price is held as its log-weight, ln(1 + price). Rates are in nats, summed over a frame's subcarriers.
"""

from typing import NamedTuple

import numpy as np

from ee_baselines.policies.validation import batch_size
from ee_baselines.tasks.min_rates.controller import RateController
from ee_gym.channels.fading import complex_normal
from ee_gym.model.metrics import membership
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats
from ee_gym.support.seeding import Part, drop_ids

DRAWN_FRAMES = 6
MEASURED_DROPS, MEASURED_FRAMES = 8, 64
TEMPERATURE = 0.15
"""For the forecast's slope, a softmax over the users' log weighted rates replaces the scheduler's argmax."""


class Forecast(NamedTuple):
    """The users' mean rates in a frame, as a linear function of the log-weights."""

    log_weight: Floats  # (K,)
    nats: Floats  # (K,) at those log-weights
    slope: Floats  # (K, K)

    def at(self, log_weight: Floats) -> Floats:
        """Return the mean rates (K,) that the linear model predicts at `log_weight`."""
        return np.maximum(self.nats + self.slope @ (log_weight - self.log_weight), 0)

    def blended(self, fresh: "Forecast", share: float) -> "Forecast":
        """Return the moving average of this forecast and a `fresh` forecast, which has the weight `share`."""
        nats, slope = self.at(fresh.log_weight), self.slope
        return fresh._replace(
            nats=nats + share * (fresh.nats - nats), slope=slope + share * (fresh.slope - slope)
        )


class ChannelKnowledge(NamedTuple):
    """What one observation says of the channel."""

    report: Floats  # (N, M, K)
    long_term: Floats  # (1 or N, M, K)
    n_later: int  # the frames that follow this one


class Forecaster:
    """A model of the rates, which takes each fade's unpredictable part as independent Rayleigh fading.

    Attributes:
        report_weight: (1 or K,) the share of a gain's mean that its report accounts for.
    """

    def __init__(self, scenario: Scenario, controller: RateController) -> None:
        self._scenario, self._controller, self._is_own = scenario, controller, membership(scenario.serving)
        staleness = scenario.source.staleness(scenario)
        self.report_weight = staleness.report_weight if staleness else np.ones(1)
        self._correlation = fading_correlation(scenario)

    def of_present_frame(
        self, knowledge: ChannelKnowledge, log_weight: Floats, rng: np.random.Generator
    ) -> Forecast:
        return self._of_reports(knowledge.report[None], knowledge.long_term, log_weight, rng)

    def of_later_frames(
        self, knowledge: ChannelKnowledge, log_weight: Floats, rng: np.random.Generator
    ) -> Forecast:
        """Forecast from frames sampled at even times until the deadline, with stratified fades."""
        n, m, k = self._scenario.shape
        lags = 1 + ((np.arange(DRAWN_FRAMES) + rng.random()) * knowledge.n_later / DRAWN_FRAMES).astype(int)
        share = self._correlation.take(lags, mode="clip")[:, None, None, None]
        quantiles = (np.arange(DRAWN_FRAMES * n) + 0.5) / (DRAWN_FRAMES * n)
        fades = rng.permuted(np.tile(-np.log(quantiles)[:, None], m * k), axis=0).reshape(-1, n, m, k)
        old, new = share * knowledge.report, (1 - share) * fades * knowledge.long_term
        cross_term = 2 * np.sqrt(old * new) * np.cos(np.pi * rng.random(new.shape)) if share.any() else 0
        return self._of_reports(np.maximum(old + new + cross_term, 0), knowledge.long_term, log_weight, rng)

    def _of_reports(
        self, report: Floats, long_term: Floats, log_weight: Floats, rng: np.random.Generator
    ) -> Forecast:
        """Forecast from the controller's allocation for `report`, of shape (1 or `DRAWN_FRAMES`, N, M, K)."""
        known, unknown = self.report_weight * report, (1 - self.report_weight) * long_term
        expected = known + unknown
        serving = self._scenario.serving
        power_w, user = self._controller.allocate(expected, np.tile(np.exp(log_weight), (len(expected), 1)))
        is_served, nats = user[..., serving] == np.arange(len(serving)), self._nats(expected, power_w)

        metric = (log_weight + np.log(nats + 1e-30)) / TEMPERATURE
        share = np.exp(np.minimum(metric - np.take_along_axis(metric, user, axis=-1)[..., serving], 0))
        share = (share / (share @ self._is_own[serving])).reshape(-1, len(serving))
        expected_nats = share * nats.reshape(share.shape)
        slope = (
            np.diag(expected_nats.sum(axis=0)) - expected_nats.T @ share * self._is_own[serving]
        ) / TEMPERATURE
        slope += np.diag((is_served & (nats > 0)).sum(axis=(0, 1)))  # Water-filling adds a nat for each slot.

        if self._scenario.has_stale_reports:  # The bits are carried by the true gains.
            error = np.sqrt(unknown) * complex_normal(rng, (DRAWN_FRAMES, *expected.shape[1:]))
            nats = self._nats(np.abs(np.sqrt(known) + error) ** 2, power_w)
        return Forecast(log_weight, (nats * is_served).sum(axis=1).mean(axis=0), slope / len(expected))

    def _nats(self, gain: Floats, power_w: Floats) -> Floats:
        """Return the rate (F, N, K) that each user would get if its station served it in each slot."""
        received = gain * power_w[..., None]
        signal, others = ((received * links).sum(axis=-2) for links in (self._is_own, ~self._is_own))
        return np.log1p(signal / (1 + others))


def fading_correlation(scenario: Scenario) -> Floats:
    """Estimate the autocorrelation (lags,) of the fading power on validation drops, from lag 0.

    Beyond lag 0, it is 0 for independent frames and 1 for a static channel.
    """
    n_frames = min(scenario.episode_frames + 1, max(2, batch_size(scenario, MEASURED_FRAMES)))
    if scenario.recording:  # A file's frames wrap around, which would look like correlation.
        n_frames = min(n_frames, max(2, scenario.recording.frames_of(Part.VALIDATION).shape[1]))
    products = np.full(n_frames, 1e-9)  # A channel without fading counts as static.
    for drop_id in drop_ids(Part.VALIDATION, 0, range(MEASURED_DROPS)):
        drop = scenario.source.open(scenario, drop_id)
        gain = drop.frames(n_frames)
        fade = np.divide(gain, drop.long_term_gain, out=np.ones_like(gain), where=drop.long_term_gain > 0) - 1
        fade = fade.reshape(n_frames, -1)
        pairs = fade @ fade.T / fade.shape[1]
        products += [pairs.diagonal(lag).mean() for lag in range(n_frames)]
    correlation = np.minimum(products / products[0], 1)
    return np.where(correlation > 0.1, correlation, 0)  # Less is mostly the sample's noise.
