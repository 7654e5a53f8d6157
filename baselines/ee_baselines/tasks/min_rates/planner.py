"""The baseline to beat with minimum rates: prices that are solved for again in every frame.

A price is the Lagrange multiplier of a user's minimum rate. Damped Newton steps find the prices at which each
user's bits in the present frame, and its forecast bits in later frames, just add up to what the user is still
owed. Rates are in nats, and a log-weight is ln(1 + price).
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ee_baselines.policies.base import Policy
from ee_baselines.tasks.min_rates.controller import WarmStartController
from ee_baselines.tasks.min_rates.forecast import ChannelKnowledge, Forecast, Forecaster
from ee_gym.scenario import Scenario
from ee_gym.simulation.spaces import decode_gain
from ee_gym.support.checks import Floats, Floats32

FORECAST_STEP = 0.15
"""Each frame's new samples have this weight in the moving average of the forecast."""
RESERVE, STALE_RESERVE = 0.9, 0.3
"""As safety margins, the later frames' bits are discounted by `RESERVE` standard deviations of their sum, and
the present frame's by `STALE_RESERVE` · √(1 − report_weight), which is 0 with fresh CSI."""
INITIAL_VARIANCE, ERROR_DISCOUNT, VARIANCE_STEP = 0.08, 0.8, 0.05
"""`ForecastError`'s first variance, the discount in its sum, and a sample's weight in its variance."""
DAMPING = 0.3
"""This share of the owed bits is added to the Jacobian's diagonal, which is 0 for a user without a slot."""
START_STEPS = 0.7 * 0.8 ** np.arange(14)
LATE_STEPS = 0.3 * 0.7 ** np.arange(6)
DEFAULT_STEP = 0.08
"""These limit a log-weight's step. Rates jump when a slot changes its user, so Newton steps overshoot."""
LATE_FRAMES = 3


class ForecastError(NamedTuple):
    """Running statistics of the relative error of the forecast rates. Each is (K,) or one number."""

    discounted_sum: Any = 0.0  # Correlated errors, as under slow fading, add up in it.
    variance: Any = INITIAL_VARIANCE  # what one frame adds to the variance of a long sum

    def after(self, residual: Floats) -> "ForecastError":
        discounted_sum = ERROR_DISCOUNT * self.discounted_sum + residual
        # Twice the lower semivariance, since only rates below the forecast call for a margin.
        sample = 2 * np.minimum(discounted_sum, 0) ** 2 * (1 - ERROR_DISCOUNT**2)
        return ForecastError(discounted_sum, self.variance + VARIANCE_STEP * (sample - self.variance))


class PricePlan(NamedTuple):
    """The users' prices as log-weights, with the forecast for later frames on which they rest."""

    log_weight: Floats  # (K,)
    later: Forecast
    error: ForecastError


class Planner(Policy):
    """A model-predictive controller of the prices. Its state is each env's last time left and `PricePlan`.

    Without a state it plans afresh, which takes longer.
    """

    name = fingerprint = "planner"

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._controller = WarmStartController(scenario, f"policy {self.name!r}")
        self._forecaster = Forecaster(scenario, self._controller)

    def _step(
        self, observations: Floats32, state: Any, episode_start: ArrayLike | None
    ) -> tuple[Floats32, Any]:
        n_rows = len(observations)
        state = (None,) * n_rows if state is None else state
        starts = np.ravel(False if episode_start is None else episode_start)
        if len(state) != n_rows or len(starts) not in (1, n_rows):
            raise ValueError(
                f"there are {n_rows} observations, but state is for {len(state)} and episode_start for "
                f"{len(starts)}; with another batch, pass state=None"
            )
        state = tuple(
            self._plan(observation[None], None if is_start else before)
            for observation, before, is_start in zip(
                observations, state, np.resize(starts, n_rows), strict=True
            )
        )
        return self._controller.action(observations, np.expm1([plan.log_weight for _, plan in state])), state

    def _plan(self, observation: Floats32, before: tuple[float, PricePlan] | None) -> tuple[float, PricePlan]:
        """Return the share of the episode that is left, and the new plan, for a batch of one observation.

        `before` is the previous frame's result.
        """
        progress = self._controller.progress(observation)
        time_left, n_frames, plan = progress.time_left.item(), self.scenario.episode_frames, None
        if before and before[0] > time_left:  # Or else a new episode has begun.
            # A policy may play episodes of another length than its scenario's.
            n_frames, plan = round(1 / (before[0] - time_left)), before[1]
        # The rate that would deliver all the owed bits in one frame.
        owed_bps = np.multiply(self._controller.task.min_rate_bps, progress.remaining[0] * n_frames)
        knowledge = ChannelKnowledge(
            self._spaces.reported_gain_from(observation[0]),
            decode_gain(self._spaces.split(observation[0]).long_term),
            n_later=max(round(time_left * n_frames) - 1, 0),
        )
        owed = owed_bps * math.log(2) / self.scenario.bandwidth_hz
        search = _PriceSearch(self._forecaster, knowledge, owed, math.log1p(self._controller.highest_price))
        return time_left, search.refine(search.resume(plan) if plan else search.start())


class _PriceSearch:
    """The search for one env's prices in one frame. `owed` (K,) is in nats; `highest` limits log-weights."""

    def __init__(
        self, forecaster: Forecaster, knowledge: ChannelKnowledge, owed: Floats, highest: float
    ) -> None:
        rng = np.random.default_rng(knowledge.n_later)  # New draws in each frame, whatever the other rows.
        self._present = lambda log_weight: forecaster.of_present_frame(knowledge, log_weight, rng)
        self._later = lambda log_weight: forecaster.of_later_frames(knowledge, log_weight, rng)
        self._owed, self._n_left = owed, knowledge.n_later + 1
        self._highest = np.where(owed > 0, highest, 0.0)
        self._present_discount = 1 - STALE_RESERVE * np.sqrt(1 - forecaster.report_weight)

    def start(self) -> PricePlan:
        plan = PricePlan(np.zeros_like(self._owed), self._later(np.zeros_like(self._owed)), ForecastError())
        for max_step in START_STEPS:
            plan = self._newton_step(plan, self._present(plan.log_weight), max_step, step_size=0.7)
            # The longer the steps, the less the earlier draws tell.
            plan = self._with_new_samples(plan, max(max_step / START_STEPS[0], 2 * FORECAST_STEP))
        return plan

    def resume(self, before: PricePlan) -> PricePlan:
        return self._with_new_samples(
            before._replace(log_weight=np.minimum(before.log_weight, self._highest)), FORECAST_STEP
        )

    def refine(self, plan: PricePlan) -> PricePlan:
        """Take this frame's Newton steps. Near the deadline errors matter more, so there are more steps."""
        present, forecast_nats = self._present(plan.log_weight), plan.later.nats
        residual = (present.nats - forecast_nats) / (
            np.maximum(forecast_nats, self._owed / self._n_left) + 1e-9
        )
        plan = plan._replace(error=plan.error.after(residual))
        steps = [DEFAULT_STEP] * math.ceil(4 * LATE_FRAMES / self._n_left)
        for index, max_step in enumerate(LATE_STEPS if self._n_left <= LATE_FRAMES else steps):
            present = self._present(plan.log_weight) if index else present
            plan = self._newton_step(plan, present, max_step, step_size=0.4)
        return plan._replace(log_weight=self._for_last_frame(plan.log_weight)) if self._n_left == 1 else plan

    def _with_new_samples(self, plan: PricePlan, share: float) -> PricePlan:
        return plan._replace(later=plan.later.blended(self._later(plan.log_weight), share))

    def _newton_step(
        self, plan: PricePlan, present: Forecast, max_step: float, step_size: float
    ) -> PricePlan:
        """Take a projected Newton step, for the users whose price is not held at a limit."""
        log_weight, n_later = plan.log_weight, self._n_left - 1
        # The number of later frames, less the safety margin.
        n_safe = np.maximum(n_later - RESERVE * np.sqrt(n_later * plan.error.variance), n_later / 2)
        shortfall = self._owed - self._present_discount * present.nats - n_safe * plan.later.at(log_weight)
        jacobian = present.slope + n_safe[..., None] * plan.later.slope + np.diag(DAMPING * self._owed + 1e-9)
        is_free = np.where(shortfall > 0, log_weight < self._highest, log_weight > 0)
        step = np.zeros_like(shortfall)
        step[is_free] = np.linalg.solve(jacobian[np.ix_(is_free, is_free)], shortfall[is_free])
        log_weight = np.clip(log_weight + np.clip(step_size * step, -max_step, max_step), 0, self._highest)
        return plan._replace(log_weight=log_weight)

    def _for_last_frame(self, log_weight: Floats) -> Floats:
        """Raise the price of every user who would be short, and keep the prices with the least shortfall."""
        tried = []
        while True:
            # The margin covers the rounding of observations and actions.
            shortfall = np.maximum(
                1.0001 * self._owed - self._present_discount * self._present(log_weight).nats, 0
            )
            tried.append((shortfall.sum(), log_weight))
            if not (rises := (shortfall > 0) & (log_weight < self._highest)).any():
                return min(tried, key=lambda pair: pair[0])[1]
            log_weight = np.minimum(log_weight + np.where(rises, DEFAULT_STEP, 0.0), self._highest)
