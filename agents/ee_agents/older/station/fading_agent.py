"""The traffic agent of the first two releases, which their runs store as the kind "station".

Saved agents depend on this layout: changing it needs a new run format.
"""

import numpy as np

from ee_agents.learning.agent import Agent
from ee_agents.older.station.agent import StationAgent
from ee_agents.older.station.features import StationView
from ee_agents.older.subcarrier.features import LOWEST_GAIN, to_log_scale
from ee_gym.model.metrics import membership
from ee_gym.scenario import Scenario
from ee_gym.simulation.spaces import Spaces
from ee_gym.support.checks import Floats32


class FadingView(StationView):
    """The features and controls of `FadingAgent`.

    A station sees each of its users, weakest first (backlog, own gain, interfering gains), its own θ,
    and each other station's backlog, θ and leakage from it. It decides whether to wake, and sets its
    slots' levels as a linear function of the subcarrier's position and of its users' fading.
    """

    def __init__(self, scenario: Scenario) -> None:
        n, m, k = scenario.shape
        is_own = membership(scenario.serving)
        if scenario.settings().get("sleep_levels"):
            raise ValueError("this agent was trained without sleep_levels")
        self._spaces = Spaces(scenario)
        self._users = is_own.nonzero()[1].reshape(m, -1)
        self._own_first = (np.arange(m)[:, None] + np.arange(m)) % m
        static_w = scenario.problem_template.static_power_w.mean(axis=0)
        self._static = to_log_scale(static_w / static_w.mean()) * 10
        self._position = np.linspace(-1, 1, n, dtype=np.float32)
        self.n_features = k // m * (m + 2) + 3 * m
        self.n_controls = 3 + k // m

    def read(self, observations: Floats32) -> tuple[Floats32, Floats32]:
        """Return the features, and the fading (B, M, users of a cell, N) that `action` needs."""
        seen, stations = self._spaces.split(observations), np.arange(len(self._users))[:, None]
        report = np.maximum(seen.report, LOWEST_GAIN)
        mean_gain = report.mean(axis=1)  # (B, M, K)
        frames = np.arange(len(observations))[:, None, None]
        users = self._users[stations, mean_gain[:, stations, self._users].argsort(axis=-1)]
        link_gain = mean_gain[
            frames[..., None], self._own_first[:, None], users[..., None]
        ]  # (B, M, user, station)
        fading = report[frames, :, stations, users] - link_gain[..., :1]
        backlog = 10 * seen.state[frames, users]
        leakage = mean_gain[:, :, self._users].max(axis=-1)[:, stations, self._own_first]
        per_user = np.concatenate(
            [link_gain, backlog[..., None], fading.max(axis=-1, keepdims=True)], axis=-1
        )
        static = np.broadcast_to(self._static[self._own_first], leakage.shape)
        parts = [
            per_user.reshape(*users.shape[:2], -1),
            backlog.sum(axis=-1)[:, self._own_first] / 2,
            static,
            leakage,
        ]
        return np.concatenate(parts, axis=-1, dtype=np.float32), fading

    def action(self, controls: Floats32, fading: Floats32) -> Floats32:
        wakes, level, ramp, fading_weights = np.split(controls.clip(-1, 1), [1, 2, 3], axis=-1)
        levels = level + ramp * self._position + (2 * fading_weights[..., None] * fading).sum(axis=2)
        return Spaces.join_action(np.where(wakes > 0, levels.clip(-1, 1), -1).swapaxes(1, 2))


class FadingAgent(StationAgent):
    _fixed_by, _view_type = Agent._fixed_by, FadingView
