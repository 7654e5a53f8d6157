"""Training on a user's subclass of an env, whose `step` or `reset` a batched simulation would skip."""

from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from ee_agents.comparison.own.frozen import FrozenWrappers
from ee_agents.learning.vec_env import BatchedVecEnv

NOT_COPIED = ("_np_random", "_np_random_seed", "spec")
"""Gymnasium adds these attributes to an env after it is made. Copies with one generator would share drops."""


class Subclass:
    """A user's class of env, and a snapshot of the attributes that it adds to ee-gym's class.

    Attributes:
        uncopied: the attributes that cannot be pickled, and that the copies therefore share.
    """

    def __init__(self, env: Any, plain: Any) -> None:
        """`plain` is an instance of ee-gym's own class, and shows which attributes are the user's."""
        self._kind = type(env)
        self._names = [
            name
            for name in vars(env)
            if name.endswith("_space") or (name not in vars(plain) and name not in NOT_COPIED)
        ]
        # As a wrapper's attributes they are copied with every reference to `env` replaced, even in a lambda.
        holder = object.__new__(gym.Wrapper)
        vars(holder).update({name: vars(env)[name] for name in self._names}, env=env)
        self._holder = FrozenWrappers(holder, keeps_learning=True)
        self.uncopied = [name.replace("Wrapper", self._kind.__name__, 1) for name in self._holder.uncopied]

    def made_of(self, plain: Any) -> Any:
        """An instance of the user's class that takes over the simulation of `plain`."""
        env = object.__new__(self._kind)
        vars(env).update(vars(plain))
        added = vars(self._holder.around(env))
        vars(env).update({name: added[name] for name in self._names})
        return env


class GymnasiumVecEnv(BatchedVecEnv):
    """A vector env of Gymnasium, with `autoreset_mode="Disabled"`, as a `VecEnv`.

    Attributes:
        envs: the vector env alone, where `compare` finds it.
    """

    def __init__(self, vector: Any) -> None:
        self.envs = [vector]
        super().__init__(vector.num_envs, vector.single_observation_space, vector.single_action_space)

    def reset(self) -> np.ndarray:
        # Both libraries give env i the first seed plus i.
        observations, info = self.envs[0].reset(seed=self._take_seeds()[0], options=self._take_options())
        self.reset_infos = self._rows_of(info)
        return observations

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self.envs[0].step(self._actions)
        dones, infos = terminated | truncated, self._rows_of(info)
        for row, row_info in enumerate(infos):
            row_info["TimeLimit.truncated"] = bool(truncated[row] and not terminated[row])
            if dones[row]:
                row_info["terminal_observation"] = observations[row]
        if dones.any():
            restarted, _ = self.envs[0].reset(options={"reset_mask": dones})
            observations = np.where(dones[:, None], restarted, observations)
        return observations, np.full(self.num_envs, rewards, np.float32), dones, infos

    def _attribute_of(self, row: int, name: str) -> Any:
        value = getattr(self.envs[0], name)
        return value[row] if name == "user_positions_m" and value is not None else value

    def _rows_of(self, info: dict[str, Any]) -> list[dict[str, Any]]:
        entries = {name: values for name, values in info.items() if not name.startswith("_")}
        return [
            {name: values[row] if np.ndim(values) else values for name, values in entries.items()}
            for row in range(self.num_envs)
        ]
