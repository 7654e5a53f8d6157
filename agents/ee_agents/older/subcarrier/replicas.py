"""Trying several actions on the same frames, and each subcarrier's share of the reward."""

from typing import Any

import numpy as np

from ee_agents.older.subcarrier.features import SubcarrierFeatures, join_subcarriers
from ee_gym.model import metrics
from ee_gym.scenario import Scenario
from ee_gym.simulation.options import with_options
from ee_gym.simulation.seeded_rows import SeededRows
from ee_gym.support.checks import Floats, Floats32
from ee_gym.tasks.task import Info

REWARD_INPUTS = ("slot_rate", "slot_consumed_power_w", "user")


class Replicas:
    """A batch of one scenario's drops. Each is simulated once, and every replica acts on the same frame."""

    def __init__(self, scenario: Scenario, n_drops: int) -> None:
        if scenario.task.is_sequential:
            raise ValueError(
                f"SubcarrierVecEnv cannot split an env with {scenario.task.title}, "
                "which ties the subcarriers together"
            )
        self.scenario, self.features = scenario, SubcarrierFeatures(scenario)
        self._envs = SeededRows(scenario, n_drops)
        self._rows = range(n_drops)

    def reset(self, rng: np.random.Generator, options: dict[str, Any]) -> None:
        if (scenario := with_options(self.scenario, options)) is not self.scenario:
            self.scenario, self.features = scenario, SubcarrierFeatures(scenario)
            self._envs.configure(scenario)
        self._envs.restart(self._rows, rng.integers(2**63, size=len(self._rows)).tolist())

    def observe(self) -> Floats32:
        """Return the features (drops, N, F) of the present frames."""
        features, self._order = self.features(self._envs.simulation.observe())
        return features

    def step(self, actions: Floats32) -> Floats:
        """Advance a frame. Return the rewards (drops, replicas, N) of actions (drops, replicas, N, size)."""
        self._envs.check_started()
        simulation = self._envs.simulation
        joined = join_subcarriers(self.scenario, actions, self._order[:, None])
        tried = [
            simulation.preview(simulation.spaces.check_action(one, one.shape[:1]))[1]
            for one in joined.swapaxes(0, 1)
        ]
        info = {name: np.stack([one[name] for one in tried], axis=1) for name in REWARD_INPUTS}
        simulation.channels.advance()
        if simulation.is_over.all():
            self._envs.restart(self._rows)
        return self._subcarrier_rewards(info)

    def _subcarrier_rewards(self, info: Info) -> Floats:
        """Return each subcarrier's term of the objective (drops, replicas, N), relative to the mean term."""
        rate, consumed_w, user = (info[name] for name in REWARD_INPUTS)
        weight = metrics.pick(self.scenario.problem_template.weights, user)

        def mean_term(values: Floats) -> Floats:
            return np.maximum(values.mean(axis=(1, 2), keepdims=True), 1e-300)

        if self.scenario.objective == "prod_ee":
            return (weight * np.log(np.maximum(rate / consumed_w, 1e-30))).sum(axis=-1) / mean_term(
                weight.sum(axis=-1)
            )
        term = (weight * rate / consumed_w if self.scenario.objective == "sum_ee" else rate).sum(axis=-1)
        if self.scenario.objective == "gee":  # rate − GEE × power, over the mean rate
            return term / mean_term(term) - consumed_w.sum(axis=-1) / mean_term(consumed_w.sum(axis=-1))
        return term / mean_term(term)
