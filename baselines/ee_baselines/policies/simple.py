"""The baselines that need no channel knowledge: a constant power, and random actions."""

import itertools

import numpy as np

from ee_baselines.policies.base import Policy
from ee_baselines.policies.validation import SHORT_DROPS, Trials, batch_size
from ee_gym.model.problem import full_power_w
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats32
from ee_gym.tasks.actions import MU

STATION_STEPS_DB = (20.0, 10.0, 5.0, 2.5, 1.25, 0.625)
MIN_IMPROVEMENT = 1e-5
"""A station's power moves only for a gain of this fraction of the reward."""


class ConstantPolicy(Policy):
    """A policy that radiates fixed shares of full power: one for all stations, or one for each."""

    def __init__(self, scenario: Scenario, *shares: float) -> None:
        super().__init__(scenario)
        self.power_w = np.array(shares) * full_power_w(scenario.problem_template)
        self.fingerprint = f"constant {' '.join(map(repr, shares))}"

    @classmethod
    def tune(cls, scenario: Scenario) -> tuple[float, ...]:
        """Find the shares that earn most on the validation drops. Stations have one each if limits differ."""
        backoffs_db: tuple[float, ...] = (cls._tune_common_backoff(scenario),)
        if np.ptp(scenario.p_max_dbm) > 0:
            backoffs_db = cls._tune_each_backoff(scenario, backoffs_db * scenario.n_cells)
        return _shares(*backoffs_db)

    @classmethod
    def _tune_common_backoff(cls, scenario: Scenario) -> float:
        """Find the best backoff from full power for all stations together, to 0.3 dB."""
        trials = Trials("constant", scenario, lambda backoff_db: cls(scenario, *_shares(backoff_db)), 0.0)
        # Twice the range that an action resolves, for budgets far above any useful power.
        for backoff_db in np.arange(10, 20 * np.log10(MU), 10.0).tolist():
            trials.challenge(backoff_db)
        for step_db in 5 / 2 ** np.arange(5):
            for backoff_db in (max(trials.best - step_db, 0), trials.best + step_db):
                trials.challenge(backoff_db)
        return trials.best

    @classmethod
    def _tune_each_backoff(cls, scenario: Scenario, start_db: tuple[float, ...]) -> tuple[float, ...]:
        """Improve the stations' backoffs (M,) by a compass search. It never ends below its start."""
        # These are the same drops. Naming their number splits a large cluster's into more stages, so that
        # they stay in memory and poor trials end sooner.
        n_drops = batch_size(scenario, SHORT_DROPS)
        trials = Trials(
            "constant", scenario, lambda each_db: cls(scenario, *_shares(*each_db)), start_db, n_drops
        )

        # Stations with the same limit first move together, which takes far fewer trials than one by one.
        tiers = np.unique(scenario.p_max_dbm)[:, None] == scenario.p_max_dbm
        for moves in (tiers, np.eye(scenario.n_cells)):
            for step_db, move, sign in itertools.product(STATION_STEPS_DB, moves, (1, -1)):
                has_improved = True
                while has_improved:
                    candidate_db = np.maximum(trials.best + sign * step_db * move, 0)
                    has_improved = trials.challenge(tuple(candidate_db.tolist()), MIN_IMPROVEMENT)
        return trials.best

    def _act(self, observations: Floats32) -> Floats32:
        return self._action_for(observations, np.tile(self.power_w, (len(observations), 1, 1)))


class RandomPolicy(Policy):
    """A policy that draws its actions uniformly from the action space."""

    def __init__(self, scenario: Scenario, seed: int | list[int]) -> None:
        super().__init__(scenario)
        self._seed, self._rng = seed, np.random.default_rng(seed)
        self.fingerprint = f"random {seed}"

    def fork(self, key: int) -> "RandomPolicy":
        """Return an independent copy whose actions depend on `key`, and not on this policy's past draws."""
        return RandomPolicy(self.scenario, [key, *np.atleast_1d(self._seed).tolist()])

    def _act(self, observations: Floats32) -> Floats32:
        return self._rng.uniform(-1, 1, (len(observations), self._spaces.action_size)).astype(np.float32)


def _shares(*backoffs_db: float) -> tuple[float, ...]:
    return tuple(float(10 ** (-backoff_db / 10)) for backoff_db in backoffs_db)
