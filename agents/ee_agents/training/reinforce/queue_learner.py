"""The reference agent's updates with traffic, over the scenarios of a round."""

import itertools
from typing import Any

import numpy as np
import torch

from ee_agents.learning.learner import Round
from ee_agents.reference.reinforce_queues import (
    Config,
    Trainer,
    check_network_memory,
    envs_in_rollout,
    make_envs,
)
from ee_agents.training.reinforce.learner import common_width, naming_net_arch
from ee_agents.training.reinforce.queue_agent import QueueNetwork, constants_for
from ee_gym.scenario import Scenario

ROUND_ROLLOUTS, N_LAYERS = 24, 3


class QueueLearner:
    kind, default_steps, scenarios_per_round = "reinforce_queues", 2_000_000, ROUND_ROLLOUTS

    def __init__(self, scenarios: list[Scenario], rng: np.random.Generator, options: dict[str, Any]) -> None:
        others = dict(options)
        widths = others.pop("net_arch")
        if len(widths) != N_LAYERS:
            raise ValueError(f"net_arch is {widths}, but with traffic 'reinforce' has {N_LAYERS} layers")
        config = Config(width=common_width(widths), **others)
        with naming_net_arch(widths):
            check_network_memory(config)
        for scenario in scenarios:  # A rollout that is too large is refused before the run starts.
            envs_in_rollout(config, constants_for(scenario), scenario.episode_frames)
        self._trainer = Trainer(config, rng)
        self.module: Any = self._trainer.policy
        self.optimizers: list[torch.optim.Optimizer] = [self._trainer.muon, self._trainer.adam]

    @classmethod
    def defaults(cls, scenario: Scenario) -> dict[str, Any]:
        shared = {name: getattr(Config, name) for name in ("learning_rate", "batch_size")}
        return shared | {"net_arch": [Config.width] * N_LAYERS}

    def round_steps(self, scenario: Scenario) -> int:
        return ROUND_ROLLOUTS * scenario.episode_frames * max(2, Config.n_stations // scenario.n_cells)

    def network(self) -> QueueNetwork:
        return QueueNetwork(self._trainer.policy)

    def learn(self, work: Round) -> int:
        done = 0
        for scenario in itertools.cycle(work.scenarios):
            envs = make_envs("EECluster-v0", scenario.make_keywords(), self._trainer.config)
            for name, value in self._trainer.update(envs, work.progress_after(done), work.rng).items():
                work.logger.record_mean(f"train/{name}", value)
            done += envs.num_envs * scenario.episode_frames
            work.report_steps(done)
            if done >= work.steps:
                break
        return done
