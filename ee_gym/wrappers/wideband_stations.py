"""`Wideband` around the PettingZoo env."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box
from numpy.typing import ArrayLike
from pettingzoo.utils import BaseParallelWrapper

from ee_gym.multi_agent import ByAgent, StationsEnv, check_agents, keeping_equal
from ee_gym.simulation.spaces import checked_action
from ee_gym.support.checks import Floats, Floats32
from ee_gym.wrappers.wideband_view import BOUND, WidebandView


class WidebandStations(BaseParallelWrapper):
    """Each station's features come from its own observation. `state` has the features of all stations."""

    _follows_scenario = True

    def __init__(self, env: Any) -> None:
        if not isinstance(env, StationsEnv):
            raise TypeError(
                f"Wideband goes right around ee_gym.parallel_env(), before other wrappers; got {env!r}"
            )
        super().__init__(env)
        self._central_observation: Floats32 | None = None
        self.observation_spaces: dict[str, Any] = {}
        self.action_spaces: dict[str, Any] = {}
        self._fit()

    def observation_space(self, agent: str) -> Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Box:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ByAgent, ByAgent]:
        _, infos = self.env.reset(seed=seed, options=options)
        if self.env.scenario is not self._scenario:
            self._fit()
        return self._observe(), infos

    def step(self, actions: Mapping[str, ArrayLike]) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        env, agents = self.env, self.env.possible_agents
        if self._central_observation is None:
            raise ResetNeeded("no episode is running; call reset")
        controls = self.join_actions(actions).reshape(1, len(agents), -1)
        joint = self._view.actions(self._central_observation, controls)[0]
        _, rewards, terminated, truncated, infos = env.step(
            {agent: joint[own] for agent, own in env._action_indices.items()}
        )
        arrived = {agent: infos[agent]["arrived_bits"].sum() for agent in agents}
        rewarded_arrivals = dict.fromkeys(agents, sum(arrived.values())) if env._is_shared else arrived
        rewards = {
            agent: float(self._view.reward(rewards[agent], rewarded_arrivals[agent])) for agent in agents
        }
        return self._observe(), rewards, terminated, truncated, infos

    def state(self) -> Floats32:
        return self._view.features(self.env.state()[None]).ravel()

    def split_observation(self, state: ArrayLike) -> ByAgent:
        agents = self.env.possible_agents
        return dict(zip(agents, np.split(np.asarray(state, np.float32), len(agents), axis=-1), strict=True))

    def join_actions(self, actions: Mapping[str, ArrayLike]) -> Floats:
        """Return the stations' actions as one action of `Wideband` around the central env."""
        check_agents(actions, agents := self.env.possible_agents)
        return np.concatenate([checked_action(actions[agent], (self._view.n_controls,)) for agent in agents])

    def _fit(self) -> None:
        self._scenario, agents = self.env.scenario, self.env.possible_agents
        self._view = view = WidebandView(self._scenario, "Wideband")
        observed = {agent: Box(-BOUND, BOUND, (view.n_features,)) for agent in agents}
        controlled = {agent: Box(-1, 1, (view.n_controls,)) for agent in agents}
        self.observation_spaces = keeping_equal(self.observation_spaces, observed)
        self.action_spaces = keeping_equal(self.action_spaces, controlled)
        self.state_space = Box(-BOUND, BOUND, (len(agents) * view.n_features,))

    def _observe(self) -> ByAgent:
        self._central_observation = self.env.state()[None]
        features = self._view.features(self._central_observation)[0]
        return dict(zip(self.env.possible_agents, features, strict=True))
