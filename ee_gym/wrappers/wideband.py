"""The `Wideband` wrapper: the traffic task with one power level for each station."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats, Floats32
from ee_gym.wrappers.dispatch import around_parallel_env
from ee_gym.wrappers.views import ViewWrapper
from ee_gym.wrappers.wideband_view import BOUND, WidebandView


def _for_stations(env: Any) -> Any:
    from ee_gym.wrappers.wideband_stations import WidebandStations  # PettingZoo is optional.

    return WidebandStations(env)


@around_parallel_env(_for_stations)
class Wideband(ViewWrapper):
    """Pose the traffic task with a few features for each station, and one power for its whole band.

    The wrapper helps an agent by that summary, by the single power, and by keeping a sleeping station at its
    level. It uses no rate formula or solver, and suggests no action.

    Observation:
        (M, 7) features, flat, or (M, 9) with sleep levels. They lie within ±5 and are roughly centred.
        Features 5 to 7 are in units of 10 dB at the reference power, 0.1 θ/γ in each slot or full power if
        that is less, and their means are weighted by backlog. A station's row holds:

        1. The log of the cost of holding its backlog for a frame, over its static cost for a frame.
        2. The same for the mean arrivals of one frame.
        3. The log of its backlog in bit/s/Hz.
        4. The occupancy of its fullest queue plus 0.5, or -1 if all are empty.
        5. The mean SNR of its users.
        6. The lowest SNR of a user with data.
        7. The mean INR from each user's strongest interferer.
        8. Its sleep level, over the deepest.
        9. The time that it needs to wake, over the longest.

    Action:
        (M, 2) entries in [-1, 1], flat, or (M, 3) with sleep levels. A station's row holds:

        1. Whether to send. If this is positive and the station has data, it sends, waking first if it must.
        2. The env's power level for all of its subcarriers.
        3. The sleep level that it enters if its queues are empty and the first entry is not positive. The
           levels take equal parts of [-1, 1]. It keeps that level until it is to send.

    Reward:
        The env's reward without the first frame of waiting of new arrivals, over the cluster's static cost
        for a frame. No policy can avoid that wait, so policies rank as in the env.

    Info:
        The env's own `info` passes through.

    Args:
        env: An env with traffic and `scheduling="rule"`, such as EEClusterTraffic-v0 or EEClusterSleep-v0.
            Given an `ee_gym.parallel_env`, the result is a PettingZoo env in which each station has its own
            row of the observation and of the action.

    Example:
        >>> import gymnasium as gym
        >>> from ee_gym.wrappers import Wideband
        >>> env = Wideband(gym.make("EEClusterTraffic-v0"))
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step([1, 0.3] * 3)  # All send at 0.3.
        >>> observation.reshape(3, -1).shape
        (3, 7)
    """

    def _fit(self, scenario: Scenario) -> None:
        self._view = view = WidebandView(scenario, "Wideband")
        self.observation_space = Box(-BOUND, BOUND, (scenario.n_cells * view.n_features,), np.float32)
        self.action_space = Box(-1, 1, (scenario.n_cells * view.n_controls,), np.float32)

    def _observation(self, inner_observation: Floats32) -> Floats32:
        return self._view.features(inner_observation[None]).ravel()

    def _action(self, inner_observation: Floats32, action: Floats) -> Floats32:
        return self._view.actions(inner_observation[None], action.reshape(1, -1, self._view.n_controls))[0]

    def _reward(self, reward: float, info: dict[str, Any]) -> float:
        return float(self._view.reward(reward, sum(info["arrived_bits"].tolist())))
