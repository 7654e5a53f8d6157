"""The `DiscretePower` wrapper: a few power levels in place of the continuous ones."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from numpy.typing import ArrayLike

from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats
from ee_gym.wrappers.discrete_choices import MAX_JOINT_ACTIONS, FrameChoices, checked_choices, power_levels
from ee_gym.wrappers.dispatch import around_parallel_env
from ee_gym.wrappers.layers import cluster_env_in, layers_of
from ee_gym.wrappers.per_subcarrier import PerSubcarrier
from ee_gym.wrappers.wideband import Wideband
from ee_gym.wrappers.wideband_view import discrete_controls


def _for_stations(env: Any, *args: Any, **kwargs: Any) -> Any:
    from ee_gym.wrappers.discrete_stations import DiscreteStations  # PettingZoo is optional.

    return DiscreteStations(env, *args, **kwargs)


@around_parallel_env(_for_stations)
class DiscretePower(gym.ActionWrapper, gym.utils.RecordConstructorArgs):
    """Replace the continuous power levels by a choice among L levels, as DQN needs.

    Observations, rewards and `info` pass through.

    Action:
        - Around `PerSubcarrier` it is `Discrete(L ** M)`. Its digits in base L are the choices of the M
          stations, station 0 first.
        - Around `Wideband` it is the same, but any sleep levels follow the L power levels as further choices
          of each station.
        - Around the plain env it is `MultiDiscrete`, with a choice for each slot (N, M), flat. With
          `scheduling="agent"`, each slot's user follows, by its index within the cell. Last come the task's
          own entries: one of L priorities for each user, or each station's sleep level.
        - Around an `ee_gym.parallel_env`, the result is a PettingZoo env in which each station makes its own
          choices. Its action is `Discrete` if it has a single choice to make, as behind `Wideband`, and
          otherwise `MultiDiscrete`.

    Args:
        env: An env of ee-gym, plain or behind `PerSubcarrier` or `Wideband`.
        levels: A list of the env's power levels in [-1, 1], or their number L, by default 5. A number gives
            off, the limit, and the rest about 4 dB apart around the reference power, which is 0.1 θ/γ or full
            power if that is less. More than 7 levels lie closer, to span at most 24 dB.

    Example:
        >>> import gymnasium as gym
        >>> from ee_gym.wrappers import DiscretePower, PerSubcarrier
        >>> env = DiscretePower(PerSubcarrier(gym.make("EECluster-v0")), levels=[-1, 0, 0.5])
        >>> print(env.action_space)
        Discrete(27)
        >>> env.action(5).tolist()  # 5 is 012 in base 3.
        [-1.0, 0.0, 0.5]
    """

    def __init__(self, env: gym.Env, levels: int | Sequence[float] = 5) -> None:
        inner = cluster_env_in(env, "DiscretePower")
        self._levels = power_levels(levels, inner.scenario)
        gym.utils.RecordConstructorArgs.__init__(self, levels=np.asarray(levels).tolist())
        super().__init__(env)
        self._fitted: tuple[Scenario, FrameChoices] | None = None
        scenario, count = inner.scenario, len(self._levels)
        layers, controls = layers_of(env), scenario.task.controls(scenario)
        # (choices, entries) The action entries for each choice of a station. It is empty on whole frames.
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
            if count**scenario.n_cells > MAX_JOINT_ACTIONS:
                raise ValueError(
                    f"{count} levels at {scenario.n_cells} stations are too many joint actions: the limit is "
                    f"{MAX_JOINT_ACTIONS:,}; use fewer levels, or continuous powers"
                )
            self._digits = (count,) * scenario.n_cells
            self.action_space = Discrete(count**scenario.n_cells)
        else:
            self.action_space = MultiDiscrete(self._frame_choices().counts)

    def action(self, action: ArrayLike) -> Floats:
        """Convert a discrete action.

        Args:
            action: A point of `action_space`.

        Returns:
            The continuous action of the wrapped env.
        """
        choices = checked_choices("action", action, self.action_space)
        if isinstance(self.action_space, Discrete):
            return self._choices[list(np.unravel_index(choices.item(), self._digits))].ravel()
        return self._frame_choices().action(choices)

    def _frame_choices(self) -> FrameChoices:
        """Return the choices for the current scenario, which `compare` may swap beneath a copy of this
        wrapper.
        """
        scenario = cluster_env_in(self.env, "DiscretePower").scenario
        if self._fitted is None or self._fitted[0] is not scenario:
            self._fitted = scenario, FrameChoices(scenario, self._levels, range(scenario.n_cells))
        return self._fitted[1]
