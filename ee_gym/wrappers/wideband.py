"""Traffic with one power for each station."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats, Floats32
from ee_gym.wrappers.views import ViewWrapper
from ee_gym.wrappers.wideband_view import BOUND, WidebandView


class Wideband(ViewWrapper):
    """For traffic: each station sees a few numbers, and says whether it sends and at what level.

    The observation is (M, 7) and the action (M, 2), both flat; with sleep levels (M, 9) and (M, 3).
    docs/traffic.md lists the entries. Given a `parallel_env`, the result is a PettingZoo env in which each
    station has its own row of both.
    """

    def __new__(cls, env: Any = None, *args: Any, **kwargs: Any) -> Any:
        if cls is Wideband and hasattr(env, "possible_agents"):
            from ee_gym.wrappers.wideband_stations import WidebandStations  # PettingZoo is optional.

            return WidebandStations(env, *args, **kwargs)
        return super().__new__(cls)

    def _fit(self, scenario: Scenario) -> None:
        self._view = view = WidebandView(scenario, "Wideband")
        self.observation_space = Box(-BOUND, BOUND, (scenario.n_cells * view.n_features,), np.float32)
        self.action_space = Box(-1, 1, (scenario.n_cells * view.n_controls,), np.float32)

    def _observation(self, seen: Floats32) -> Floats32:
        return self._view.features(seen[None]).ravel()

    def _action(self, seen: Floats32, action: Floats) -> Floats32:
        return self._view.actions(seen[None], action.reshape(1, -1, self._view.n_controls))[0]

    def _reward(self, reward: float, info: dict[str, Any]) -> float:
        return float(self._view.reward(reward, sum(info["arrived_bits"].tolist())))
