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
from ee_gym.support import checks
from ee_gym.support.checks import Floats, Floats32
from ee_gym.tasks.task import Info


@with_setting_attributes
class EEClusterVectorEnv(VectorEnv):
    """`num_envs` copies of the single env in one simulation, with Gymnasium's three autoreset modes."""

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
        """Env i gets `seed + i`, or `seed[i]`; `options` are settings, and "reset_mask" resets only some."""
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
            info = _blanked(step_info, truncated) | self._finals(step_info, truncated)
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
        """Try R actions on the current frame of each env, without moving on.

        Args:
            actions: (num_envs, R, action size), for any R.

        Returns:
            The rewards (num_envs, R) and the `info` that `step` would give, with R as the second axis of
            every entry. An episode's last frame is reported like any other, never under "final_info".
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
        checked = spaces.check_action(actions, batch).reshape(-1, spaces.action_size)
        reward, info = self._simulation.preview(checked)
        info = _blanked(info, was_over.repeat(batch[1]))
        return (
            np.where(was_over[:, None], 0, reward.reshape(batch)),
            {name: values.reshape(batch + values.shape[1:]) for name, values in info.items()},
        )

    @property
    def problem(self) -> Problem:
        """The true frames that the next step pays for, as a batch."""
        self._envs.check_started()
        return self._simulation.problem()

    @property
    def user_positions_m(self) -> Floats | None:
        """(num_envs, K, 2)"""
        self._envs.check_started()
        rows = [self._simulation.channels.positions_m(row) for row in range(self.num_envs)]
        return None if rows[0] is None else np.array(rows)

    def problem_from(self, observation: ArrayLike) -> Problem:
        return self._simulation.spaces.problem_from(observation)

    def action_for(
        self,
        power_w: ArrayLike,
        user: ArrayLike | None = None,
        *,
        observation: ArrayLike | None = None,
        sleep_level: ArrayLike | None = None,
    ) -> Floats32:
        return self._simulation.action_for(power_w, user, observation, sleep_level, slice(None))

    def set_attr(self, name: str, values: Any) -> None:
        """Only warn that this changes no setting, as the single envs in Gymnasium's vector envs do."""
        if name not in FIELDS:
            raise AttributeError(f"cannot set {name!r}: the envs are rows of one simulation")
        for value in values if isinstance(values, list | tuple) else [values]:
            setattr(self, name, value)

    @property
    def _simulation(self) -> Simulation:
        return self._envs.simulation

    def render(self) -> Any:
        return tuple(self._envs.render())

    def _ended_episodes(self) -> np.ndarray:
        """(num_envs,) whether the next step only resets the env."""
        is_over = self._simulation.is_over
        if self.autoreset_mode == AutoresetMode.DISABLED and is_over.any():
            raise ResetNeeded(
                f"the episodes of envs {np.flatnonzero(is_over).tolist()} have ended; call reset"
            )
        return is_over

    def _finals(self, info: Info, truncated: np.ndarray) -> dict[str, Any]:
        observations, final = self._simulation.observe(), np.full(self.num_envs, None)
        for row in np.flatnonzero(truncated):
            final[row] = observations[row]
        masks = {"_final_obs": truncated.copy(), "_final_info": truncated.copy()}
        return {"final_obs": final, "final_info": _masked(info, truncated), **masks}


def _masked(info: Info, is_valid: np.ndarray) -> dict[str, Any]:
    """Gymnasium's form of a batched info: zeros where an env has no entry, and `_key` masks."""
    if not is_valid.any():
        return {}
    return _zeroed(info, ~is_valid) | {f"_{name}": is_valid.copy() for name in info}


def _blanked(info: Info, was_reset: np.ndarray) -> dict[str, Any]:
    """An env that was just reset has the info of `reset`: every entry, all 0."""
    return _masked(_zeroed(info, was_reset), np.ones_like(was_reset))


def _zeroed(info: Info, rows: np.ndarray) -> Info:
    return {name: (values.T * ~rows).T for name, values in info.items()} if rows.any() else info
