"""What baselines and agents share: Stable-Baselines3's `predict`."""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from ee_gym.model import metrics
from ee_gym.model.problem import Problem
from ee_gym.scenario import Scenario
from ee_gym.simulation.spaces import Spaces
from ee_gym.support.checks import Floats, Floats32


class Policy:
    """What `policy`, `train`, `load` and `pretrained` return. Only `predict` is public.

    Attributes:
        name: what a report calls it by default.
        fingerprint: equal for policies that act alike on one scenario, or None if that cannot be told.
    """

    name = "policy"
    fingerprint: str | None = None
    _make: Callable[[Scenario], "Policy"] | None = None

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self._spaces = Spaces(scenario)

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Floats32, Any]:
        """The action for an observation, or for a batch of them, and the state for the next call."""
        observation = self._spaces.check_observation(observation)
        actions, state = self._step(observation.reshape(-1, observation.shape[-1]), state, episode_start)
        return actions.reshape(*observation.shape[:-1], -1), state

    def for_scenario(self, scenario: Scenario) -> "Policy":
        """This policy for `scenario`, or an error if it would act on constants that are not that env's."""
        made_for, wanted = self.scenario.settings(), scenario.settings()
        for setting in sorted(wanted.keys() - {"episode_frames", "channel_part"}):
            if made_for.get(setting) != wanted[setting]:
                raise ValueError(
                    f"policy {self.name!r} does not fit the env: {setting} is {wanted[setting]}, "
                    f"but the policy was made for {made_for.get(setting)}"
                )
        return self

    def _remade(self, scenario: Scenario) -> "Policy":
        """The same method, set up for `scenario`."""
        return self._make(scenario) if self._make else self.for_scenario(scenario)

    def _step(
        self, observations: Floats32, state: Any, episode_start: ArrayLike | None
    ) -> tuple[Floats32, Any]:
        return self._act(observations), None

    def _act(self, observations: Floats32) -> Floats32:
        raise NotImplementedError

    def _expected_problem(self, observations: Floats32) -> Problem:
        return self.scenario.network.with_gain(self._spaces.expected_gain_from(observations))

    def _action_for(self, observations: Floats32, power_w: Floats) -> Floats32:
        """The action for `power_w` (B, N, M), with the paper's choice of users if the env wants one."""
        if self.scenario.scheduling != "agent":
            return self._spaces.action_for_checked(power_w)
        user = metrics.schedule(self._expected_problem(observations), power_w, self.scenario.objective)
        return self._spaces.action_for(power_w, user)
