"""The methods of `solve`, applied to each observed frame."""

from typing import Any

import numpy as np

from ee_baselines.methods import solve
from ee_baselines.policies.base import Policy
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats32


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
