"""The baselines that need no channel knowledge: a constant power, and random actions."""

import numpy as np

from ee_baselines.policies.base import Policy
from ee_baselines.policies.validation import Trials
from ee_gym.model.problem import full_power_w
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats32
from ee_gym.tasks.actions import MU


class ConstantPolicy(Policy):
    """A policy that radiates the same share of full power in every slot."""

    def __init__(self, scenario: Scenario, share: float) -> None:
        super().__init__(scenario)
        self.power_w = share * full_power_w(scenario.problem_template)
        self.fingerprint = f"constant {share!r}"

    @classmethod
    def tune(cls, scenario: Scenario) -> tuple[float]:
        """Find the share that earns most on the validation drops, to 0.3 dB."""
        trials = Trials("constant", scenario, lambda backoff_db: cls(scenario, 10 ** (-backoff_db / 10)), 0.0)
        # Twice the range that an action resolves, for budgets far above any useful power.
        for backoff_db in np.arange(10, 20 * np.log10(MU), 10.0).tolist():
            trials.challenge(backoff_db)
        for step_db in 5 / 2 ** np.arange(5):
            for backoff_db in (max(trials.best - step_db, 0), trials.best + step_db):
                trials.challenge(backoff_db)
        return (float(10 ** (-trials.best / 10)),)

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
