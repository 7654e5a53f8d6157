"""A few power levels in place of the continuous ones."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete

from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats
from ee_gym.wrappers.discrete_choices import MOST_JOINT_ACTIONS, FrameChoices, checked_choices, power_levels
from ee_gym.wrappers.layers import cluster_env_in, layers_of
from ee_gym.wrappers.per_subcarrier import PerSubcarrier
from ee_gym.wrappers.wideband import Wideband
from ee_gym.wrappers.wideband_view import discrete_controls


class DiscretePower(gym.ActionWrapper, gym.utils.RecordConstructorArgs):
    """Each slot takes one of a few levels.

    Around `PerSubcarrier` or `Wideband` the action is `Discrete`: the M stations' choices are its digits,
    station 0 first. Behind `Wideband` the sleep levels follow the L power levels as further choices.
    On whole frames it is `MultiDiscrete`: a choice for each slot (N, M), flat, and with
    `scheduling="agent"` then the seat in its cell of each slot's user. The task's own entries follow:
    one of L priorities for each user, or each station's sleep level.

    Given a `parallel_env`, the result is a PettingZoo env in which each station makes its own choices. Its
    action is `Discrete` if it has only one to make, as behind `Wideband`, and otherwise `MultiDiscrete`.

    Args:
        levels: the levels in [-1, 1], or their number: off, the limit, and the rest around the reference.
    """

    def __new__(cls, env: Any = None, *args: Any, **kwargs: Any) -> Any:
        if cls is DiscretePower and hasattr(env, "possible_agents"):
            from ee_gym.wrappers.discrete_stations import DiscreteStations  # PettingZoo is optional.

            return DiscreteStations(env, *args, **kwargs)
        return super().__new__(cls)

    def __init__(self, env: gym.Env, levels: int | Sequence[float] = 5) -> None:
        inner = cluster_env_in(env, "DiscretePower")
        self._levels = power_levels(levels, inner.scenario)
        gym.utils.RecordConstructorArgs.__init__(self, levels=np.asarray(levels).tolist())
        super().__init__(env)
        self._fitted: tuple[Scenario, FrameChoices] | None = None
        scenario, count = inner.scenario, len(self._levels)
        layers, controls = layers_of(env), scenario.task.controls(scenario)
        # (choices, entries) what each choice of a station sets, where an action is one row for each station.
        self._choices = np.empty((0, 0))
        if any(isinstance(layer, PerSubcarrier) for layer in layers):
            self._choices = self._levels[:, None]
        elif any(isinstance(layer, Wideband) for layer in layers):
            self._choices = discrete_controls(self._levels, controls.n_choices)
        count, entries = self._choices.shape if self._choices.size else (count, 0)
        if env.action_space != (Box(-1, 1, (scenario.n_cells * entries,)) if entries else inner.action_space):
            raise ValueError(
                f"DiscretePower needs the env's own actions, but a wrapper has made them {env.action_space}"
            )
        if entries:
            if count**scenario.n_cells > MOST_JOINT_ACTIONS:
                raise ValueError(
                    f"{count} levels at {scenario.n_cells} stations are too many joint actions: the limit is "
                    f"{MOST_JOINT_ACTIONS:,}; use fewer levels, or continuous powers"
                )
            self._digits = (count,) * scenario.n_cells
            self.action_space = Discrete(count**scenario.n_cells)
        else:
            self.action_space = MultiDiscrete(self._frame_choices().counts)

    def action(self, action: Any) -> Floats:
        choices = checked_choices("action", action, self.action_space)
        if isinstance(self.action_space, Discrete):
            return self._choices[list(np.unravel_index(choices.item(), self._digits))].ravel()
        return self._frame_choices().action(choices)

    def _frame_choices(self) -> FrameChoices:
        """A comparison may put a copy of this wrapper around an env whose users have other stations."""
        scenario = cluster_env_in(self.env, "DiscretePower").scenario
        if self._fitted is None or self._fitted[0] is not scenario:
            self._fitted = scenario, FrameChoices(scenario, self._levels, range(scenario.n_cells))
        return self._fitted[1]
