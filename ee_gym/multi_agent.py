"""The PettingZoo env, with one agent for each base station."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray
from pettingzoo import ParallelEnv

from ee_gym.env import METADATA, EEClusterEnv
from ee_gym.model import metrics
from ee_gym.simulation.attributes import with_setting_attributes
from ee_gym.simulation.callers import callers_in
from ee_gym.simulation.spaces import Spaces
from ee_gym.support import checks
from ee_gym.support.checks import Floats, Floats32, Ints

ByAgent = dict[str, Any]


class _UnlistedInfo(dict[str, Any]):
    """A reset's `info` that adds nothing when merged into another dict, but still answers look-ups."""

    def __init__(self, entries: dict[str, Any]) -> None:
        self._entries = entries

    def __missing__(self, name: str) -> Any:
        return self._entries[name]


@with_setting_attributes
class StationsEnv(ParallelEnv):
    """The PettingZoo parallel env that `ee_gym.parallel_env` makes, with the agents "bs_0", "bs_1", ...

    It splits the observation and the action of the central env, `EEClusterEnv`, among the M base stations.

    Observation:
        An agent sees the sections of the central observation for its own users alone. Its own station comes
        first on the station axis and the others follow in a cycle, so that one policy can serve all agents.

    Action:
        An agent sets its N power levels, then any scores (N, own users), and last its users' priorities or
        its sleep level if the task has them. All lie in [-1, 1].

    Reward:
        Every agent gets the central env's reward, or the same formula over its own cell.

    Info:
        An agent has the cluster's totals and `user_rate` (K,), and its own slots' `power_w`, `slot_rate` and
        `slot_consumed_power_w` (N,). It has the task's entries, such as `queued_bits`, for its own users.
        With minimum rates, `cost` covers the same users as the reward.

    Args:
        reward: "shared" or "own_cell".
        render_mode: None, "rgb_array" or "human".
        settings: The settings of `EEClusterEnv`.

    Example:
        >>> import ee_gym
        >>> env = ee_gym.parallel_env("EECluster-v0")
        >>> observations, infos = env.reset(seed=0)
        >>> observations["bs_0"].shape, env.state().shape, env.user_positions_m.shape
        ((144,), (432,), (9, 2))
        >>> print((env.split_observation(env.state())["bs_0"] == observations["bs_0"]).all())
        True
        >>> actions = {agent: env.action_space(agent).sample() for agent in env.agents}
        >>> actions["bs_0"].shape, env.join_actions(actions).shape
        ((16,), (48,))
    """

    metadata = METADATA | {"name": "ee_cluster_v0", "is_parallelizable": True}

    def __init__(self, reward: str, render_mode: str | None, settings: Mapping[str, Any]) -> None:
        self._is_shared = checks.choice("reward", reward, ("shared", "own_cell")) == "shared"
        self._central = central = EEClusterEnv(render_mode, **settings)
        self.scenario, self.render_mode = central.scenario, central.render_mode
        spaces = Spaces(self.scenario)
        self.state_space = whole = spaces.observation_space
        self.possible_agents = [f"bs_{m}" for m in range(self.scenario.n_cells)]
        self.agents: list[str] = []
        self._state: Floats32 | None = None
        self._observation_indices, self._action_indices = {}, {}
        for m, agent in enumerate(self.possible_agents):
            self._observation_indices[agent], self._action_indices[agent] = _own_entries(spaces, m)
        self.observation_spaces = {
            agent: Box(whole.low[own], whole.high[own]) for agent, own in self._observation_indices.items()
        }
        self.action_spaces = {
            agent: Box(-1, 1, own.shape, np.float32) for agent, own in self._action_indices.items()
        }

    def observation_space(self, agent: str) -> Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Box:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ByAgent, ByAgent]:
        # PettingZoo's own test of the API passes {"options": 1}.
        settings = {name: value for name, value in (options or {}).items() if name != "options"}
        self._state, info = self._central.reset(seed=seed, options=settings)
        self.scenario, self.agents = self._central.scenario, list(self.possible_agents)
        infos = self._split_info(info)
        # SuperSuit's vector env resets within its step, and writes these infos over the last frame's.
        if any(hasattr(caller, "par_env") for caller in callers_in("step")):
            infos = {agent: _UnlistedInfo(entries) for agent, entries in infos.items()}
        return self.split_observation(self._state), infos

    def step(self, actions: Mapping[str, ArrayLike]) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        agents = self.agents
        if not agents:
            raise ResetNeeded("no episode is running; call reset")
        self._state, reward, terminated, truncated, info = self._central.step(self.join_actions(actions))
        scenario = self.scenario
        rewards = (
            [reward] * len(agents) if self._is_shared else scenario.task.cell_rewards(scenario, info).tolist()
        )
        self.agents = [] if truncated else agents
        return (
            self.split_observation(self._state),
            dict(zip(agents, rewards, strict=True)),
            dict.fromkeys(agents, terminated),
            dict.fromkeys(agents, truncated),
            self._split_info(info),
        )

    def state(self) -> Floats32:
        """Give the global state, as for a centralized critic.

        Returns:
            (observation size,) The central env's current observation.
        """
        if self._state is None:
            raise ResetNeeded("the env has no frame yet; call reset first")
        return self._state.copy()

    @property
    def np_random(self) -> np.random.Generator:
        # The generator of the drops, which `reset` seeds. SuperSuit's wrappers draw from it too.
        return self._central.np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._central.np_random = generator

    @property
    def user_positions_m(self) -> Floats | None:
        """(K, 2) The x and y in metres of all users, or None with your own channels."""
        return self._central.user_positions_m

    def split_observation(self, state: ArrayLike) -> dict[str, Floats32]:
        """Split a central observation among the agents.

        Args:
            state: (..., observation size) One observation of the central env, or a batch.

        Returns:
            Each agent's observation by its name, with the same batch axes.
        """
        return {
            agent: np.asarray(state, np.float32)[..., own] for agent, own in self._observation_indices.items()
        }

    def join_actions(self, actions: Mapping[str, ArrayLike]) -> Floats:
        """Join the agents' actions into an action of the central env.

        Args:
            actions: Each agent's action by its name.

        Returns:
            (action size,) The central action.
        """
        check_agents(actions, self.possible_agents)
        joint = np.empty(sum(map(len, self._action_indices.values())))
        for agent, own in self._action_indices.items():
            if np.shape(actions[agent]) != own.shape:
                raise ValueError(
                    f"the action of {agent} has shape {np.shape(actions[agent])}, not {own.shape}"
                )
            joint[own] = actions[agent]
        return joint

    def render(self) -> NDArray[np.uint8] | None:
        return self._central.render()

    def close(self) -> None:
        self._central.close()

    def _split_info(self, info: dict[str, Any]) -> ByAgent:
        """Give each agent the totals and the users' rates, its own slots (N,), and its task entries."""
        scenario, totals = self.scenario, {name: info[name] for name in (*metrics.TOTALS, "user_rate")}
        return {
            agent: totals
            | {name: info[name][:, m] for name in ("power_w", "slot_rate", "slot_consumed_power_w")}
            | scenario.task.station_info(scenario, info, m, self._is_shared)
            for m, agent in enumerate(self.possible_agents)
        }


def check_agents(actions: Mapping[str, Any], agents: Collection[str]) -> None:
    if actions.keys() != set(agents):
        raise ValueError(f"actions must have the keys {list(agents)}, got {list(actions)}")


def keeping_equal(old: ByAgent, new: ByAgent) -> ByAgent:
    """Return the new spaces, but keep each old object that is equal, since it carries its own seed."""
    return {agent: old[agent] if old.get(agent) == space else space for agent, space in new.items()}


def _own_entries(spaces: Spaces, m: int) -> tuple[Ints, Ints]:
    """Return the indices of station m's entries in the central observation and in the central action."""
    n, n_cells, _ = spaces.scenario.shape
    is_own, own_first = spaces.scenario.serving == m, np.roll(np.arange(n_cells), -m)
    report, long_term, state = spaces.split(np.arange(len(spaces.observation_space.low)))
    observed = [gain[:, own_first][..., is_own].ravel() for gain in (report, long_term)]
    ends = [n * n_cells, spaces.action_size - len(spaces.controls.users)]
    levels, scores, controls = np.split(np.arange(spaces.action_size), ends)
    observed.append(state[np.append(is_own, True)[spaces.scenario.task.observed_users(spaces.scenario)]])
    own = levels[m::n_cells], scores[np.resize(is_own, len(scores))], controls[is_own[spaces.controls.users]]
    return np.concatenate(observed), np.concatenate(own)
