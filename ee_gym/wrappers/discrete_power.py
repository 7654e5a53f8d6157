"""A few power levels in place of the continuous ones."""

import reprlib
from collections.abc import Sequence
from typing import Any, cast

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

from ee_gym.model.cluster import Cluster
from ee_gym.model.metrics import membership
from ee_gym.support import checks
from ee_gym.support.checks import Floats
from ee_gym.tasks.actions import reference_levels
from ee_gym.wrappers.layers import cluster_env_in, layers_of
from ee_gym.wrappers.per_subcarrier import PerSubcarrier
from ee_gym.wrappers.wideband import Wideband
from ee_gym.wrappers.wideband_view import discrete_controls

MOST_JOINT_ACTIONS = 2**20
STEP, SPAN = 0.2, 1.2
"""Levels lie 4 dB apart, or closer if they would span more than 24 dB."""


class DiscretePower(gym.ActionWrapper, gym.utils.RecordConstructorArgs):
    """Each slot takes one of a few levels.

    Around `PerSubcarrier` or `Wideband` the action is `Discrete`: the M stations' choices are its digits,
    station 0 first. Behind `Wideband` the sleep levels follow the L power levels as further choices.
    On whole frames it is `MultiDiscrete`: a choice for each slot (N, M), flat, and with
    `scheduling="agent"` then the seat in its cell of each slot's user. The task's own entries follow:
    one of L priorities for each user, or each station's sleep level.

    Args:
        levels: the levels in [-1, 1], or their number: off, the limit, and the rest around the reference.
    """

    def __init__(self, env: gym.Env, levels: int | Sequence[float] = 5) -> None:
        inner = cluster_env_in(env, "DiscretePower")
        if np.ndim(levels) == 0:
            self._levels = _spread(checks.integer("levels", levels, 2, MOST_JOINT_ACTIONS), inner.scenario)
        else:
            self._levels = checks.array("levels", levels, -1, 1)
            if self._levels.ndim != 1 or len(self._levels) < 2:
                raise ValueError(f"levels must be a count, or a list of at least 2 levels, got {levels}")
        gym.utils.RecordConstructorArgs.__init__(self, levels=np.asarray(levels).tolist())
        super().__init__(env)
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
            self.action_space = gym.spaces.Discrete(count**scenario.n_cells)
        else:
            seats = np.tile(
                np.bincount(scenario.serving), scenario.n_subcarriers * (scenario.scheduling == "agent")
            )
            self.action_space = gym.spaces.MultiDiscrete(
                [count] * scenario.n_subcarriers * scenario.n_cells
                + [*seats]
                + [controls.n_choices or count] * len(controls.users)
            )

    def action(self, action: Any) -> Floats:
        choice = np.asarray(action)
        if isinstance(self.action_space, gym.spaces.Discrete):
            index = checks.integer(
                "action", choice.item() if choice.size == 1 else action, 0, int(self.action_space.n) - 1
            )
            return self._choices[list(np.unravel_index(index, self._digits))].ravel()
        if (
            choice.dtype.kind not in "iuf"
            or (choice % 1).any()
            or choice.astype(np.int64) not in self.action_space
        ):
            raise ValueError(
                f"action must be whole numbers in {self.action_space}, got {reprlib.repr(action)}"
            )
        scenario = cluster_env_in(self.env, "DiscretePower").scenario
        n, m, _ = scenario.shape
        first_control = len(choice) - len(scenario.task.controls(scenario).users)
        level, seat, control = np.split(choice.astype(np.int64), [n * m, first_control])
        sections = [self._levels[level]]
        if seat.size:
            seats = membership(scenario.serving).cumsum(axis=1) - 1
            seat_of_user = seats[scenario.serving, range(len(scenario.serving))]
            sections.append(np.where(seat.reshape(n, m)[:, scenario.serving] == seat_of_user, 1, -1).ravel())
        n_choices = cast(gym.spaces.MultiDiscrete, self.action_space).nvec[first_control:]
        return np.concatenate([*sections, 2 * control / (n_choices - 1) - 1])


def _spread(count: int, cluster: Cluster) -> Floats:
    """Around the reference power, moved as far as they must be to stay between off and the limit."""
    step = min(STEP, SPAN / (count - 1))
    offsets, reach = step * (np.arange(count - 2) - (count - 3) / 2), step * (count - 1) / 2
    reference = float(reference_levels(cluster).mean())
    return np.concatenate([[-1], np.clip(reference, reach - 1, 1 - reach) + offsets, [1]])
