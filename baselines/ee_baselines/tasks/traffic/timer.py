"""The usual baseline for sleep levels: an idle station goes deeper as timers run out."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ee_baselines.policies.tuning import TunedPolicy
from ee_baselines.tasks.traffic.threshold import Threshold
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats32


class Timer(TunedPolicy, Threshold):
    """A policy with idle timers. Any packet wakes a station, which then sets powers as `Threshold` does.

    `settings` scale the idle times of the lightest and of the deepest level, and the levels between are
    interpolated. The state of `predict` is each station's count of idle frames.
    """

    name, moves, steps = "timer", ((1, 0), (0, 1)), (2.0, 1.0)

    def __init__(self, scenario: Scenario, settings: tuple[float, ...]) -> None:
        super().__init__(scenario, settings)
        traffic, (power, wake_frames, entry_power) = self._traffic, self._levels
        if scenario.task.name != "sleep":
            raise ValueError("policy 'timer' needs an env with sleep_levels, such as EEClusterSleep-v0")
        # At 1, a level is entered once it would have saved its extra energy and a packet's wait.
        on_cost = self._on_cost[:, None] + 1e-12
        cost = on_cost * entry_power + wake_frames * traffic.backlog_price * traffic.packet_bits / 1e6
        self._idle_frames = (
            cost[:, 1:] / (on_cost * -np.diff(power)) * np.geomspace(settings[0], settings[1], len(power) - 1)
        )

    def _step(
        self, observations: Floats32, state: Any, episode_start: ArrayLike | None
    ) -> tuple[Floats32, Any]:
        queue_state = self._traffic.queue_state(self.scenario, self._spaces.split(observations).state)
        is_idle = queue_state.backlog_bits @ self._cells == 0
        is_new = np.reshape(False if episode_start is None else episode_start, (-1, 1))
        idle_frames = np.where(is_idle, 1 + (0 if state is None else np.where(is_new, 0, state[0])), 0)
        has_run_out = idle_frames[..., None] > self._idle_frames
        level = np.where(has_run_out, np.arange(1, has_run_out.shape[-1] + 1), 0).max(axis=-1)
        decisions = self._decide(queue_state)._replace(
            send_advantage=np.where(is_idle, -np.inf, np.inf), level=level
        )
        return self._actions_for(observations, queue_state, decisions), (idle_frames,)
