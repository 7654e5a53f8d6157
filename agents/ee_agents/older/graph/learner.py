"""Training the graph agent: late layers by the gradient of the objective, and early layers by imitation.

The features that the next layer reads are also this layer's gradient: a station's slope for its power, and
its advantage for the choice to be on. That choice is learnt as a classification weighted by the advantage.
The expected score itself would do in theory, but its gradient vanishes once the policy is nearly
deterministic, and the network ends up never switching off.

A gradient sees only one step ahead. So the early layers also imitate an expert, which is a short local search
from the network's own answer.
"""

import math
from typing import Any

import numpy as np
import torch
from torch.nn.functional import huber_loss, softplus

from ee_agents.learning.learner import Round
from ee_agents.older.graph.features import ADVANTAGE, SINR, SLOPE
from ee_agents.older.graph.graphs import Graphs
from ee_agents.older.graph.network import GraphLayers, GraphNetwork, Layer
from ee_agents.older.on_torch import TorchLearner
from ee_baselines.optimum.search_moves import search_subcarrier
from ee_gym.model.kernels import Network
from ee_gym.model.links import links_of
from ee_gym.model.problem import CONSTRAINTS
from ee_gym.scenario import Scenario
from ee_gym.simulation.batch import Simulation
from ee_gym.support.checks import Floats
from ee_gym.support.jit import compiled
from ee_gym.support.seeding import DropId

AUGMENTED_SHARE = 0.3
"""This share of the batches has the other power constraint, and independently this share has random
weights."""
CHOICE_WEIGHT, EXPERT_CHOICE_WEIGHT, EXPERT_POWER_WEIGHT = 0.25, 0.2, 0.7
EXPERT_ROUNDS = 6


class GraphLearner(TorchLearner):
    kind, default_steps, scenarios_per_round, round_subcarriers = "graph", 50_000, 256, 100_000

    def __init__(self, scenarios: list[Scenario], rng: np.random.Generator, options: dict[str, Any]) -> None:
        generator = torch.Generator().manual_seed(int(rng.integers(2**63)))
        self._layers = GraphLayers(options["net_arch"])
        super().__init__(self._layers, options)
        for name, parameter in self.module.named_parameters():
            scale = 0 if "bias" in name else (1 if "inner" in name else 0.01) / parameter.shape[-1] ** 0.5
            with torch.no_grad():
                parameter.normal_(generator=generator).mul_(scale)

    @classmethod
    def defaults(cls, scenario: Scenario) -> dict[str, Any]:
        return {"learning_rate": 5e-3, "net_arch": [64] * 14, "batch_size": 256}

    def network(self) -> GraphNetwork:
        return GraphNetwork(self._layers)

    def learn(self, work: Round) -> int:
        done = 0
        while done < work.steps:
            progress = work.progress_after(done)
            for index in work.rng.integers(len(work.scenarios), size=2):
                scenario = _augmented(work.scenarios[index], work.rng)
                gain = _new_frames(
                    scenario, math.ceil(self._options["batch_size"] / 2 / scenario.n_subcarriers), work.rng
                )
                graphs = Graphs(scenario, gain, work.rng)
                _loss(self._layers(graphs, work.rng), graphs).backward()
                done += len(gain)
            self._optimizer_step(progress)
            work.report_steps(done)
        return done


def _loss(layers: list[Layer], graphs: Graphs) -> torch.Tensor:
    logit = torch.stack([one.logit for one in layers])
    log_share = torch.stack([one.log_share for one in layers])
    advantage, slope, sinr = (
        torch.from_numpy(np.stack([one.features[..., i] for one in layers])) for i in (ADVANTAGE, SLOPE, SINR)
    )
    expert_w = _expert_powers(graphs.net, graphs.objective, graphs.gain, graphs.cost, graphs.best_w.copy())
    expert_w = expert_w[:, :, None]
    expert_on = torch.from_numpy(expert_w > 0)
    expert_log_share = torch.from_numpy(
        np.log(np.maximum(expert_w, 1e-30) / graphs.limit_w, dtype=np.float32)
    )

    # A power beyond the limit is clipped, so it earns nothing more and is no error if the expert is there.
    is_clipped = log_share > 0
    objective_loss = -slope.clamp(-10, 10).masked_fill(is_clipped & (slope > 0), 0) * log_share
    error = (log_share - expert_log_share).masked_fill(is_clipped & (expert_log_share > -1e-6), 0)
    imitation_loss = EXPERT_POWER_WEIGHT * huber_loss(error, 0 * error.detach(), reduction="none")
    imitation_loss = imitation_loss * expert_on * sinr / (1 + sinr)
    if not graphs.stays_on:
        cross_entropy = softplus(-advantage.sign() * logit)
        objective_loss = (
            logit.detach().sigmoid() * objective_loss
            + CHOICE_WEIGHT * advantage.abs().clamp(max=30) * cross_entropy
        )
        imitation_loss = imitation_loss + EXPERT_CHOICE_WEIGHT * softplus(
            torch.where(expert_on, -logit, logit)
        )
    depth = torch.arange(1, len(layers) + 1).view(-1, 1, 1, 1, 1) / len(layers)
    return len(layers) * (objective_loss * depth**2 + imitation_loss * (1 - depth)).mean()


@compiled
def _expert_powers(net: Network, objective: int, gain: Floats, cost: Floats, power: Floats) -> Floats:
    """Improve `power` (B, N, M) in place by a short local search, and return it."""
    for b, n in np.ndindex(power.shape[:2]):
        search_subcarrier(links_of(net, objective, gain[b], cost[b], n), EXPERT_ROUNDS, power[b, n])
    return power


def _augmented(scenario: Scenario, rng: np.random.Generator) -> Scenario:
    """Randomize the constraint and the weights, since the agent is to act under any, whatever its env has."""
    changes: dict[str, Any] = {"episode_frames": 1}
    if rng.random() < AUGMENTED_SHARE:
        changes["constraint"] = next(one for one in CONSTRAINTS if one != scenario.constraint)
    if scenario.objective in ("sum_ee", "prod_ee") and rng.random() < AUGMENTED_SHARE:
        changes["weights"] = rng.lognormal(0, 0.6, len(scenario.serving))
    return scenario.replace(**changes)


def _new_frames(scenario: Scenario, count: int, rng: np.random.Generator) -> Floats:
    return Simulation.of_drops(scenario, [DropId.for_training(rng) for _ in range(count)]).expected_gain()
