"""`policy`: every solver and simple baseline in the form of an agent."""

import functools
from typing import Any

import numpy as np

from ee_baselines.base_policy import Policy, validation_reward
from ee_baselines.queue_policies import QUEUE_POLICIES, tuned_settings
from ee_baselines.solving import METHODS, solve
from ee_gym import checks
from ee_gym.checks import Floats32
from ee_gym.problem import full_power_w
from ee_gym.registry import scenario_of
from ee_gym.scenario import Scenario
from ee_gym.spaces import MU

BASELINES = ("max_power", "random", "constant", *METHODS, "predictive", *QUEUE_POLICIES)


def policy(name: str, env: Any, *, seed: int = 0, **options: Any) -> Policy:
    """A baseline for `env` (an env or an id), with Stable-Baselines3's `predict`.

    Args:
        name: a method of `solve`; "predictive", the paper's algorithm on the expected gain;
            "max_power", "random" or "constant"; or with traffic, "max_weight" or "proportional_fair".
        seed: for "random".
        options: passed to `solve`, such as `tol`, or `objective` if it is not to be the env's.
    """
    name, scenario = checks.choice("policy", name, BASELINES), scenario_of(env)
    made: Policy
    if name in METHODS or name == "predictive":
        made = SolverPolicy(scenario, name, options)
    elif options:
        raise TypeError(f"policy {name!r} takes no options, got {', '.join(options)}")
    elif name == "random":
        made = RandomPolicy(scenario, checks.integer("seed", seed))
    elif name in QUEUE_POLICIES:
        made = QUEUE_POLICIES[name](scenario, tuned_settings(name, scenario))
    else:
        made = ConstantPolicy(scenario, 1.0 if name == "max_power" else best_constant_share(scenario))
    made.name = name
    return made


def strongest_baseline(scenario: Scenario) -> str:
    """The baseline to beat: the best one that is neither a ceiling nor a global search."""
    return "max_weight" if scenario.has_traffic else "predictive" if scenario.has_stale_reports else "paper"


def reference_baselines(scenario: Scenario) -> list[str]:
    """Those that every report and learning curve shows."""
    return list(dict.fromkeys(("constant", "paper", strongest_baseline(scenario))))


class SolverPolicy(Policy):
    def __init__(self, scenario: Scenario, name: str, options: dict[str, Any]) -> None:
        super().__init__(scenario)
        self._predicts = name == "predictive"
        self._options: dict[str, Any] = {
            "objective": scenario.objective,
            "method": "paper" if self._predicts else name,
        } | options
        is_plain = all(value is None or np.isscalar(value) for value in options.values())
        self.fingerprint = f"{name} {sorted(options.items())}" if is_plain else None
        if options:
            solve(scenario.network, **self._options)  # Report bad options now, not at the first frame.

    def _act(self, observations: Floats32) -> Floats32:
        believed = self._expected_problem if self._predicts else self._spaces.problem_from
        solution = solve(believed(observations), **self._options)
        return self._spaces.action_for(solution.power_w, solution.user)


class ConstantPolicy(Policy):
    """The same share of full power in every slot."""

    def __init__(self, scenario: Scenario, share: float) -> None:
        super().__init__(scenario)
        self.power_w = share * full_power_w(scenario.network)
        self.fingerprint = f"constant {share!r}"

    def _act(self, observations: Floats32) -> Floats32:
        return self._action_for(observations, np.tile(self.power_w, (len(observations), 1, 1)))


class RandomPolicy(Policy):
    """Uniform in the action space."""

    def __init__(self, scenario: Scenario, seed: int | list[int]) -> None:
        super().__init__(scenario)
        self._seed, self._rng = seed, np.random.default_rng(seed)
        self.fingerprint = f"random {seed}"

    def fork(self, key: int) -> "RandomPolicy":
        """An independent copy whose actions depend on `key`, and not on what this one has drawn."""
        return RandomPolicy(self.scenario, [key, *np.atleast_1d(self._seed).tolist()])

    def _act(self, observations: Floats32) -> Floats32:
        return self._rng.uniform(-1, 1, (len(observations), self._spaces.action_size)).astype(np.float32)


@functools.lru_cache(maxsize=8)
def best_constant_share(scenario: Scenario) -> float:
    """The share of full power that earns most on the validation drops, to 0.3 dB."""

    @functools.cache
    def reward(back_off_db: float) -> float:
        return validation_reward(scenario, ConstantPolicy(scenario, 10 ** (-back_off_db / 10)))

    # Twice the range that an action resolves, for budgets far above any useful power.
    best_db = max(np.arange(0, 20 * np.log10(MU), 10.0).tolist(), key=reward)
    for step_db in 5 / 2 ** np.arange(5):
        best_db = max((best_db, max(best_db - step_db, 0), best_db + step_db), key=reward)
    return float(10 ** (-best_db / 10))
