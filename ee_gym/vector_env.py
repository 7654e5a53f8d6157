"""The native vector env behind `gym.make_vec`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from ee_gym.env import METADATA
from ee_gym.model.problem import Problem
from ee_gym.scenario import FIELDS, Scenario
from ee_gym.simulation.attributes import warn_of_attributes, with_setting_attributes
from ee_gym.simulation.batch import Simulation
from ee_gym.simulation.callers import callers_in
from ee_gym.simulation.deadlines import warn_of_hidden_cost
from ee_gym.simulation.options import with_options
from ee_gym.simulation.seeded_rows import SeededRows
from ee_gym.support import checks, limits
from ee_gym.support.checks import Floats, Floats32
from ee_gym.tasks.task import Info


@with_setting_attributes
class EEClusterVectorEnv(VectorEnv):
    """Many copies of `EEClusterEnv` in one batched simulation, as `gym.make_vec` builds them.

    Observations, actions, rewards and the entries of `info` are the single env's, with a first axis of
    `num_envs`. After `reset(seed=s)`, copy i plays exactly as a single env with the seed s + i.

    Args:
        num_envs: The number of copies.
        autoreset_mode: Gymnasium's "NextStep", "SameStep" or "Disabled". With "SameStep" the `info` of an
            episode's last frame is under "final_info".
        render_mode: None or "rgb_array".
        max_episode_steps: A limit that shortens the episodes, as Gymnasium's `TimeLimit` does.
        **settings: The settings of `EEClusterEnv`, which all copies share.

    Example:
        >>> import gymnasium as gym
        >>> import ee_gym
        >>> envs = gym.make_vec("EECluster-v0", 4, autoreset_mode="SameStep")
        >>> observations, info = envs.reset(seed=0)
        >>> observations, rewards, terminated, truncated, info = envs.step(envs.action_space.sample())
        >>> observations.shape, rewards.shape, info["power_w"].shape
        ((4, 432), (4,), (4, 16, 3))
        >>> envs.problem.gain.shape, envs.user_positions_m.shape
        ((4, 16, 3, 9), (4, 9, 2))
    """

    metadata = METADATA | {"render_modes": ["rgb_array"], "autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        **settings: Any,
    ) -> None:
        self.scenario = Scenario.from_settings(**settings).limited_to(max_episode_steps)
        self._max_episode_steps = max_episode_steps
        self._envs = SeededRows(self.scenario, num_envs, render_mode)
        self.num_envs, self.render_mode = self._envs.n_envs, self._envs.render_mode
        mode = getattr(autoreset_mode, "value", autoreset_mode)
        self.autoreset_mode = AutoresetMode(
            checks.choice("autoreset_mode", mode, [m.value for m in AutoresetMode])
        )
        warn_of_hidden_cost(self.scenario, self.autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        self.single_observation_space = self._simulation.spaces.observation_space
        self.single_action_space = self._simulation.spaces.action_space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        """Start new episodes.

        Args:
            seed: Env i gets `seed + i`, or `seed[i]` from a list. Envs with equal seeds have the same
                channels and arrivals.
            options: Settings to change, as in the single env. The key "reset_mask", with `num_envs` booleans,
                resets only some envs.

        Returns:
            The observations (num_envs, observation size), and an `info` whose entries are all 0.
        """
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seed = range(seed, seed + self.num_envs)
        settings = dict(options or {})
        mask = np.asarray(settings.pop("reset_mask", [True] * self.num_envs))
        if seed is not None and len(seed) != self.num_envs:
            raise ValueError(f"seed has {len(seed)} entries, but there are {self.num_envs} envs")
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise ValueError(
                f"reset_mask must be {self.num_envs} booleans, got {mask.dtype} shaped {mask.shape}"
            )
        if (scenario := with_options(self.scenario, settings)) is not self.scenario:
            if not mask.all():
                raise ValueError("the envs share their settings, so all must be reset to change them")
            self.scenario = scenario.limited_to(self._max_episode_steps)
            self._envs.configure(self.scenario)
        warn_of_attributes(self.scenario, callers_in("reset"))
        self._envs.restart(np.flatnonzero(mask), seed)
        return self._simulation.observe(), _masked(self._simulation.blank_info(), mask)

    def step(self, actions: ArrayLike) -> tuple[Floats32, Floats, np.ndarray, np.ndarray, dict[str, Any]]:
        was_over = self._ended_episodes()
        reward, step_info = self._envs.step(actions)
        reward[was_over] = 0
        self._envs.restart(np.flatnonzero(was_over))
        truncated = self._simulation.is_over
        if self.autoreset_mode == AutoresetMode.SAME_STEP and truncated.any():
            info = _blanked(step_info, truncated) | self._final_entries(step_info, truncated)
            self._envs.restart(np.flatnonzero(truncated))
        else:
            info = _blanked(step_info, was_over)
        return (
            self._simulation.observe(),
            reward,
            truncated & self.scenario.task.has_deadline,
            truncated,
            info,
        )

    def preview(self, actions: ArrayLike) -> tuple[Floats, dict[str, Any]]:
        """Try R actions on the current frame of each env, without advancing. It needs full buffers.

        The actions share one channel, so their mean reward is a baseline with common random numbers.

        A vector wrapper has no `preview`. `envs.unwrapped.preview` skips every wrapper, so it takes the env's
        own actions and gives the env's own rewards. With stale CSI the rates are those on the true channel,
        which the agent does not observe: train on them, but do not choose the action by them.

        Args:
            actions: (num_envs, R, action size) The actions to try.

        Returns:
            The rewards (num_envs, R) and the `info` that `step` would give, with R as the second axis of
            every entry. An episode's last frame is reported like any other, never under "final_info".

        Example:
            >>> import gymnasium as gym
            >>> import numpy as np
            >>> envs = gym.make_vec("ee_gym:EECluster-v0", 4)
            >>> observations, info = envs.reset(seed=0)
            >>> rewards, info = envs.preview(np.random.default_rng(0).uniform(-1, 1, (4, 8, 48)))
            >>> rewards.shape, info["slot_rate"].shape
            ((4, 8), (4, 8, 16, 3))
        """
        if self.scenario.task.is_sequential:
            raise ValueError(
                f"preview needs full buffers: with {self.scenario.task.title} an action changes later "
                "frames. To try several actions on the same episode, repeat seeds, as in "
                "reset(seed=[0, 0, 1, 1])"
            )
        self._envs.check_started()
        was_over, actions, spaces = self._ended_episodes(), np.asarray(actions), self._simulation.spaces
        if actions.ndim != 3 or not actions.shape[1]:
            raise ValueError(
                f"actions has shape {actions.shape}, but preview takes "
                f"({self.num_envs}, R, {spaces.action_size}) with R of 1 or more"
            )
        batch = self.num_envs, actions.shape[1]
        n, m, k = self.scenario.shape
        held_per_action = 2 * spaces.action_size + 4 * n * m + k  # The action, its checked copy and its info.
        limits.check_size("a preview (num_envs × actions × values for each)", (*batch, held_per_action))
        checked = spaces.check_action(actions, batch).reshape(-1, spaces.action_size)
        reward, info = self._simulation.preview(checked)
        info = _blanked(info, was_over.repeat(batch[1]))
        return (
            np.where(was_over[:, None], 0, reward.reshape(batch)),
            {name: values.reshape(batch + values.shape[1:]) for name, values in info.items()},
        )

    @property
    def problem(self) -> Problem:
        """The `Problem` that the next `step` plays, with the true gains (num_envs, N, M, K)."""
        self._envs.check_started()
        return self._simulation.problem()

    @property
    def user_positions_m(self) -> Floats | None:
        """(num_envs, K, 2) The users' x and y in metres, or None with your own channels."""
        self._envs.check_started()
        rows = [self._simulation.channels.positions_m(row) for row in range(self.num_envs)]
        return None if rows[0] is None else np.array(rows)

    def decode(self, observation: ArrayLike) -> dict[str, np.ndarray]:
        """Split observations into their parts, in their physical units.

        Args:
            observation: (..., observation size) One observation, or a batch of any shape.

        Returns:
            The parts that `EEClusterEnv.decode` lists, each with the observation's batch axes first.

        Example:
            >>> import gymnasium as gym
            >>> envs = gym.make_vec("ee_gym:EEClusterTraffic-v0", 4)
            >>> observations, info = envs.reset(seed=0)
            >>> envs.decode(observations)["queued_bits"].shape
            (4, 9)
        """
        return self._simulation.spaces.decode(observation)

    def problem_from(self, observation: ArrayLike) -> Problem:
        """Decode the reported gains of observations.

        Args:
            observation: (..., observation size) One observation, or a batch of any shape.

        Returns:
            A `Problem` with the env's constants and the reported gains (..., N, M, K) in 1/W.

        Example:
            >>> import gymnasium as gym
            >>> envs = gym.make_vec("ee_gym:EECluster-v0", 4)
            >>> observations, info = envs.reset(seed=0)
            >>> envs.problem_from(observations).gain.shape
            (4, 16, 3, 9)
        """
        return self._simulation.spaces.problem_from(observation)

    def action_for(
        self,
        power_w: ArrayLike,
        user: ArrayLike | None = None,
        *,
        observation: ArrayLike | None = None,
        sleep_level: ArrayLike | None = None,
    ) -> Floats32:
        """Encode powers in watts as a batch of actions.

        Args:
            power_w: (num_envs, N, M) The power that each slot is to radiate, or (N, M) for all envs. More
                than the limit gives the limit.
            user: (num_envs, N, M) The user of each slot, which counts only with `scheduling="agent"`. By
                default the env's rule chooses the users.
            observation: The frames in which the rule chooses them, by default the envs' current frames. For
                `preview`, pass `observations[:, None]` and powers shaped (num_envs, R, N, M).
            sleep_level: With `sleep_levels`, one level, (M,) or (num_envs, M). The default, 0, is awake.

        Returns:
            (num_envs, action size) The actions as float32, or (num_envs, R, action size) for `preview`.

        Example:
            >>> import gymnasium as gym
            >>> import numpy as np
            >>> envs = gym.make_vec("ee_gym:EECluster-v0", 4)
            >>> envs.action_for(np.full((16, 3), 0.01)).shape
            (4, 48)
        """
        return self._simulation.action_for(power_w, user, observation, sleep_level, slice(None))

    def set_attr(self, name: str, values: Any) -> None:
        # This only warns that no setting changes, as the single envs in Gymnasium's vector envs do.
        if name not in FIELDS:
            raise AttributeError(f"cannot set {name!r}: the envs are rows of one simulation")
        for value in values if isinstance(values, list | tuple) else [values]:
            setattr(self, name, value)

    @property
    def _simulation(self) -> Simulation:
        return self._envs.simulation

    def render(self) -> tuple[Any, ...]:
        return tuple(self._envs.render())

    def _ended_episodes(self) -> np.ndarray:
        """Return (num_envs,) whether each episode has ended, so that the next step only resets the env."""
        is_over = self._simulation.is_over
        if self.autoreset_mode == AutoresetMode.DISABLED and is_over.any():
            raise ResetNeeded(
                f"the episodes of envs {np.flatnonzero(is_over).tolist()} have ended; call reset"
            )
        return is_over

    def _final_entries(self, info: Info, truncated: np.ndarray) -> dict[str, Any]:
        observations, final = self._simulation.observe(), np.full(self.num_envs, None)
        for row in np.flatnonzero(truncated):
            final[row] = observations[row]
        masks = {"_final_obs": truncated.copy(), "_final_info": truncated.copy()}
        return {"final_obs": final, "final_info": _masked(info, truncated), **masks}


def _masked(info: Info, is_valid: np.ndarray) -> dict[str, Any]:
    """Return Gymnasium's form of a batched info: zeros where an env has no entry, and `_key` masks."""
    if not is_valid.any():
        return {}
    return _zeroed(info, ~is_valid) | {f"_{name}": is_valid.copy() for name in info}


def _blanked(info: Info, was_reset: np.ndarray) -> dict[str, Any]:
    """Give the envs that were just reset the info of `reset`, in which every entry is 0."""
    return _masked(_zeroed(info, was_reset), np.ones_like(was_reset))


def _zeroed(info: Info, rows: np.ndarray) -> Info:
    """Set all entries of `info` to 0 in the rows that the mask `rows` marks."""
    return {name: (values.T * ~rows).T for name, values in info.items()} if rows.any() else info
