"""A vector env in which every subcarrier is an env of its own, with its own credit."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from ee_agents.kinds.subcarrier.features import SubcarrierFeatures, join_subcarriers, subcarrier_action_size
from ee_agents.learning.vec_env import BatchedVecEnv
from ee_gym.model import metrics
from ee_gym.scenario import Scenario
from ee_gym.simulation.options import with_options
from ee_gym.simulation.seeded_rows import SeededRows
from ee_gym.support import checks
from ee_gym.support.checks import Floats, Floats32
from ee_gym.tasks.task import Info
from ee_gym.unwrapping import scenario_to_train_on

CREDITED = ("slot_rate", "slot_consumed_power_w", "user")


class SubcarrierVecEnv(BatchedVecEnv):
    """Train one network for all subcarriers, with any Stable-Baselines3 algorithm.

    An observation is one subcarrier's features, and an action its M power levels. Each drop is
    played by several replicas, which see the same frames. A subcarrier's reward is what it added
    to the objective, less what it added in the other replicas: the luck of the channel cancels,
    and the effect of the action is left. Every step ends an episode, as befits a bandit.

    Replicas of a deterministic policy act alike, so every such policy earns exactly 0 here. To evaluate
    one, use `compare`, or `ee_gym.wrappers.PerSubcarrier`.

    Args:
        env: an env or an id, or a list of them with equal cells and users, to train on all at once.
        n_drops: played at a time, for each env.
        replicas: of each drop. With 1 nothing is subtracted.
    """

    def __init__(self, env: Any, n_drops: int = 16, *, replicas: int = 4, seed: int | None = None) -> None:
        scenarios = [scenario_to_train_on(one) for one in (env if isinstance(env, list | tuple) else [env])]
        n_drops, replicas = checks.integer("n_drops", n_drops, 1), checks.integer("replicas", replicas, 1)
        self._groups = [_Replicas(scenario, n_drops, replicas) for scenario in scenarios]
        sizes = {(group.features.size, subcarrier_action_size(group.scenario)) for group in self._groups}
        if len(sizes) != 1:
            raise ValueError(
                "env must be one or more envs with the same cells, users, reports and scheduling"
            )
        ((n_features, n_actions),) = sizes
        self._ends = np.cumsum([n_drops * replicas * scenario.n_subcarriers for scenario in scenarios])
        super().__init__(int(self._ends[-1]), Box(-100, 100, (n_features,)), Box(-1, 1, (n_actions,)))
        if seed is not None:
            self.seed(seed)

    def reset(self) -> Floats32:
        rng = np.random.default_rng(self._take_seeds()[0])
        options = self._take_options()
        for group in self._groups:
            group.reset(rng, options)
        return self._observe()

    def step_wait(self) -> VecEnvStepReturn:
        shape = (self.num_envs, *(self.action_space.shape or ()))
        if self._actions.shape != shape:
            raise ValueError(f"actions have shape {self._actions.shape}, but this env takes {shape}")
        actions = np.split(self._actions, self._ends[:-1])
        rewards = [group.step(part) for group, part in zip(self._groups, actions, strict=True)]
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        return self._observe(), np.concatenate(rewards, dtype=np.float32), np.ones(self.num_envs, bool), infos

    def _observe(self) -> Floats32:
        return np.concatenate([group.observe() for group in self._groups])


class _Replicas:
    """One scenario's drops. Each is simulated once, and every replica's action is tried on its frame."""

    def __init__(self, scenario: Scenario, n_drops: int, replicas: int) -> None:
        if scenario.task.is_sequential:
            raise ValueError(
                f"SubcarrierVecEnv cannot split an env with {scenario.task.title}, "
                "which ties the subcarriers together"
            )
        self.scenario, self.features = scenario, SubcarrierFeatures(scenario)
        self._shape = (n_drops, replicas, scenario.n_subcarriers)
        self._envs = SeededRows(scenario, n_drops)
        self._rows = range(n_drops)

    def reset(self, rng: np.random.Generator, options: dict[str, Any]) -> None:
        if (scenario := with_options(self.scenario, options)) is not self.scenario:
            self.scenario, self.features = scenario, SubcarrierFeatures(scenario)
            self._envs.configure(scenario)
        self._envs.restart(self._rows, rng.integers(2**63, size=self._shape[0]).tolist())

    def observe(self) -> Floats32:
        features, self._order = self.features(self._envs.simulation.observe())
        return features.repeat(self._shape[1], axis=0).reshape(-1, self.features.size)

    def step(self, actions: Floats32) -> Floats:
        self._envs.check_started()
        simulation = self._envs.simulation
        joined = join_subcarriers(self.scenario, actions.reshape(*self._shape, -1), self._order[:, None])
        tried = [
            simulation.preview(simulation.spaces.check_action(one, self._shape[:1]))[1]
            for one in joined.swapaxes(0, 1)
        ]
        info = {name: np.stack([one[name] for one in tried], axis=1) for name in CREDITED}
        simulation.channels.advance()
        if simulation.is_over.all():
            self._envs.restart(self._rows)
        credit, replicas = self._credit(info), self._shape[1]
        others = (credit.sum(axis=1, keepdims=True) - credit) / max(replicas - 1, 1)
        return (credit - others).ravel()

    def _credit(self, info: Info) -> Floats:
        """(drops, replicas, N) each subcarrier's term of the objective, relative to a usual one."""
        rate, consumed_w, user = (info[name] for name in CREDITED)
        weight = metrics.pick(self.scenario.network.weights, user)

        def usual(values: Floats) -> Floats:
            return np.maximum(values.mean(axis=(1, 2), keepdims=True), 1e-300)

        if self.scenario.objective == "prod_ee":
            return (weight * np.log(np.maximum(rate / consumed_w, 1e-30))).sum(axis=-1) / usual(
                weight.sum(axis=-1)
            )
        term = (weight * rate / consumed_w if self.scenario.objective == "sum_ee" else rate).sum(axis=-1)
        if self.scenario.objective == "gee":  # rate − GEE × power, over the usual rate
            return term / usual(term) - consumed_w.sum(axis=-1) / usual(consumed_w.sum(axis=-1))
        return term / usual(term)
