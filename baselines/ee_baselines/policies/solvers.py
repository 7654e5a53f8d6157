"""The methods of `solve`, applied to each observed frame."""

import inspect
from typing import Any

import numpy as np

from ee_baselines.methods import Solver, solve
from ee_baselines.policies.base import Policy
from ee_gym.model.problem import MAX_GAIN, check_gain
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats32


class SolverPolicy(Policy):
    """A policy that solves each frame on its reported gains, or as "predictive" on its expected gains."""

    def __init__(self, scenario: Scenario, name: str, options: dict[str, Any]) -> None:
        super().__init__(scenario)
        self._predicts = name == "predictive"
        method = "paper" if self._predicts else name
        arguments = inspect.signature(solve).bind(
            scenario.problem_template, **{"objective": scenario.objective, "method": method} | options
        )
        arguments.apply_defaults()
        self._solver = Solver(**arguments.arguments)
        is_plain = all(value is None or np.isscalar(value) for value in options.values())
        self.fingerprint = f"{name} {sorted(options.items())}" if is_plain else None

    def _act(self, observations: Floats32) -> Floats32:
        spaces = self._spaces
        gain = (spaces.expected_gain_from if self._predicts else spaces.reported_gain_from)(observations)
        if not gain.size or gain.max() > MAX_GAIN:
            check_gain(gain)  # It raises the error. It is too slow to call on every frame.
        power_w = self._solver.powers(gain)
        user = self._solver.users(gain, power_w) if self.scenario.scheduling == "agent" else None
        return spaces.action_for_checked(power_w, user)
