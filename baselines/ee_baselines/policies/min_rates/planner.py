"""The baseline to beat with minimum rates: prices that are solved for again in every frame.

It looks for the prices at which each user's bits in the present frame, and those forecast for the later ones,
just add up to what the user is still owed. Units are those of `forecast`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ee_baselines.policies.base import Policy
from ee_baselines.policies.min_rates.controller import WarmController
from ee_baselines.policies.min_rates.forecast import Forecast, Forecaster, Outlook
from ee_gym.scenario import Scenario
from ee_gym.simulation.spaces import decode_gain
from ee_gym.support.checks import Floats, Floats32

RENEWAL = 0.15
"""The share of the forecast that each frame's new draws replace."""
RESERVE, STALE_RESERVE = 0.9, 0.3
"""Against bad luck, n later frames count `RESERVE` deviations of their sum less, and the present one
`STALE_RESERVE` · √(1 − trust) less."""
USUAL_VARIANCE, LUCK_MEMORY, VARIANCE_RENEWAL = 0.08, 0.8, 0.05
DAMPING = 0.3
"""This share of what is owed joins the slope, which is 0 for a user who has no slot."""
START_STEPS = 0.7 * 0.8 ** np.arange(14)
LATE_STEPS = 0.3 * 0.7 ** np.arange(6)
USUAL_STEP = 0.08
"""The longest changes of a log-weight. Rates jump as slots change hands, so free steps would overshoot."""
LATE_FRAMES = 3


class Luck(NamedTuple):
    """How real rates stray from their forecasts, in shares of those. Each is (K,) or one number."""

    run: Any = 0.0  # A fading sum, in which the spells of slow fading add up.
    variance: Any = USUAL_VARIANCE  # what a frame adds to that of a long sum

    def after(self, surprise: Floats) -> "Luck":
        run = LUCK_MEMORY * self.run + surprise
        seen = 2 * np.minimum(run, 0) ** 2 * (1 - LUCK_MEMORY**2)  # Only bad luck calls for a reserve.
        return Luck(run, self.variance + VARIANCE_RENEWAL * (seen - self.variance))


class Plan(NamedTuple):
    log_weight: Floats  # (K,)
    later: Forecast
    luck: Luck


class Planner(Policy):
    """Its state is each row's last time left and `Plan`. Without one it plans afresh, which takes longer."""

    name = fingerprint = "planner"

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._controller = WarmController(scenario, f"policy {self.name!r}")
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

    def _plan(self, observation: Floats32, before: tuple[float, Plan] | None) -> tuple[float, Plan]:
        """For a batch of one row."""
        standing = self._controller.standing(observation)
        time_left, n_frames, plan = standing.time_left.item(), self.scenario.episode_frames, None
        if before and before[0] > time_left:  # Or else a new episode has begun.
            # A policy may play episodes of another length than its scenario's.
            n_frames, plan = round(1 / (before[0] - time_left)), before[1]
        owed_bps = np.multiply(self._controller.task.min_rate_bps, standing.remaining[0] * n_frames)
        outlook = Outlook(
            self._spaces.reported_gain_from(observation[0]),
            decode_gain(self._spaces.split(observation[0]).long_term),
            n_later=max(round(time_left * n_frames) - 1, 0),
        )
        owed = owed_bps * math.log(2) / self.scenario.bandwidth_hz
        search = _PriceSearch(self._forecaster, outlook, owed, math.log1p(self._controller.highest_price))
        return time_left, search.settle(search.resume(plan) if plan else search.start())


class _PriceSearch:
    """One row in one frame. `owed` (K,) is in nats, and `highest` limits the log-weights."""

    def __init__(self, forecaster: Forecaster, outlook: Outlook, owed: Floats, highest: float) -> None:
        rng = np.random.default_rng(outlook.n_later)  # New draws in each frame, whatever the other rows.
        self._present = lambda log_weight: forecaster.of_present_frame(outlook, log_weight, rng)
        self._later = lambda log_weight: forecaster.of_later_frames(outlook, log_weight, rng)
        self._owed, self._n_left, self._highest = owed, outlook.n_later + 1, highest * (owed > 0)
        self._present_count = 1 - STALE_RESERVE * np.sqrt(1 - forecaster.trust)

    def start(self) -> Plan:
        plan = Plan(np.zeros_like(self._owed), self._later(np.zeros_like(self._owed)), Luck())
        for longest in START_STEPS:
            plan = self._improved(plan, self._present(plan.log_weight), longest, 0.7)
            # The longer the steps, the less the earlier draws tell.
            plan = self._renewed(plan, max(longest / START_STEPS[0], 2 * RENEWAL))
        return plan

    def resume(self, before: Plan) -> Plan:
        return self._renewed(
            before._replace(log_weight=np.minimum(before.log_weight, self._highest)), RENEWAL
        )

    def settle(self, plan: Plan) -> Plan:
        """Towards the end each frame's luck weighs more, so prices move further."""
        present, usual = self._present(plan.log_weight), plan.later.nats
        surprise = (present.nats - usual) / (np.maximum(usual, self._owed / self._n_left) + 1e-9)
        plan = plan._replace(luck=plan.luck.after(surprise))
        steps = [USUAL_STEP] * math.ceil(4 * LATE_FRAMES / self._n_left)
        for index, longest in enumerate(LATE_STEPS if self._n_left <= LATE_FRAMES else steps):
            plan = self._improved(plan, self._present(plan.log_weight) if index else present, longest, 0.4)
        return plan._replace(log_weight=self._topped_up(plan.log_weight)) if self._n_left == 1 else plan

    def _renewed(self, plan: Plan, share: float) -> Plan:
        return plan._replace(later=plan.later.blended(self._later(plan.log_weight), share))

    def _improved(self, plan: Plan, present: Forecast, longest: float, share: float) -> Plan:
        """By a `share` of a Newton step, for the users whose price is not held at a limit."""
        log_weight, n_later = plan.log_weight, self._n_left - 1
        count = np.maximum(n_later - RESERVE * np.sqrt(n_later * plan.luck.variance), n_later / 2)
        lack = self._owed - self._present_count * present.nats - count * plan.later.at(log_weight)
        slope = present.slope + count[..., None] * plan.later.slope + np.diag(DAMPING * self._owed + 1e-9)
        is_free, step = np.where(lack > 0, log_weight < self._highest, log_weight > 0), np.zeros_like(lack)
        step[is_free] = np.linalg.solve(slope[np.ix_(is_free, is_free)], lack[is_free])
        log_weight = np.clip(log_weight + np.clip(share * step, -longest, longest), 0, self._highest)
        return plan._replace(log_weight=log_weight)

    def _topped_up(self, log_weight: Floats) -> Floats:
        """In the last frame, raise the price of whoever would be short, and keep what misses least."""
        tried = []
        while True:
            # The margin covers the rounding of observations and actions.
            lack = np.maximum(1.0001 * self._owed - self._present_count * self._present(log_weight).nats, 0)
            tried.append((lack.sum(), log_weight))
            if not (rises := (lack > 0) & (log_weight < self._highest)).any():
                return min(tried, key=lambda pair: pair[0])[1]
            log_weight = np.minimum(log_weight + USUAL_STEP * rises, self._highest)
