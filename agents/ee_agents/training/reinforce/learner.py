"""The reference agent's updates, over the scenarios of a round."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from ee_agents.learning.learner import Round
from ee_agents.reference.reinforce import Config, Trainer, TrainingEnvs, check_network_memory, envs_in_batch
from ee_agents.training.reinforce.agent import ReinforceNetwork
from ee_gym.scenario import Scenario

ROUND_SLOTS = 500_000


def common_width(widths: list[int]) -> int:
    if len(set(widths)) > 1:
        raise ValueError(f"net_arch is {widths}, but the layers of 'reinforce' all have one width")
    return widths[0]


@contextlib.contextmanager
def naming_net_arch(widths: list[int]) -> Iterator[None]:
    """The reference files' errors speak of a width and a depth, which `train` takes as `net_arch`."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"net_arch is {widths}, and {error}") from None


class ReinforceLearner:
    kind, default_steps, scenarios_per_round = "reinforce", 20_000, 80

    def __init__(self, scenarios: list[Scenario], rng: np.random.Generator, options: dict[str, Any]) -> None:
        others = dict(options)
        widths = others.pop("net_arch")
        config = Config(width=common_width(widths), depth=len(widths), **others)
        with naming_net_arch(widths):
            check_network_memory(config)
        for scenario in scenarios:  # A batch that is too large is refused before the run starts.
            envs_in_batch(config, scenario.shape)
        self._trainer = Trainer(config, rng)
        self.module: Any = self._trainer.policy
        self.optimizers: list[torch.optim.Optimizer] = [self._trainer.muon, self._trainer.adam]

    @classmethod
    def defaults(cls, scenario: Scenario) -> dict[str, Any]:
        shared = {name: getattr(Config, name) for name in ("learning_rate", "batch_size", "ent_coef")}
        return shared | {"net_arch": [Config.width] * Config.depth}

    def round_steps(self, scenario: Scenario) -> int:
        return 1 + ROUND_SLOTS // (scenario.n_subcarriers * scenario.n_cells)

    def network(self) -> ReinforceNetwork:
        return ReinforceNetwork(self._trainer.policy)

    def learn(self, work: Round) -> int:
        done = 0
        for envs in itertools.cycle(self._envs_for(scenario, work.rng) for scenario in work.scenarios):
            for name, value in self._trainer.update(envs, work.progress_after(done), work.rng).items():
                work.logger.record_mean(f"train/{name}", value)
            done += len(envs.observations)
            work.report_steps(done)
            if done >= work.steps:
                break
        return done

    def _envs_for(self, scenario: Scenario, rng: np.random.Generator) -> TrainingEnvs:
        return TrainingEnvs("EECluster-v0", scenario.make_keywords(), self._trainer.config, rng)
