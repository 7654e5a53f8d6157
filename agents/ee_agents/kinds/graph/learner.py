"""Training the graph agent: late layers by the gradient of the objective, and early ones by example.

The features that the next layer reads are also this layer's gradient: a station's slope for its power, and
its lead for the choice to be on. That choice is learnt as a classification weighted by the lead. The
expected score itself would do in theory, but its gradient vanishes once the network is sure, and it ends up
never switching off.

A gradient sees only one step ahead. So the early layers also aim at where a short search gets to from the
network's own answer.
"""

import math
from typing import Any

import numpy as np
import torch
from torch.nn.functional import huber_loss, softplus

from ee_agents.kinds.graph.features import LEAD, SINR, SLOPE
from ee_agents.kinds.graph.graphs import Graphs
from ee_agents.kinds.graph.network import GraphLayers, GraphNetwork, Layer
from ee_agents.learning.learner import Round
from ee_agents.learning.on_torch import TorchLearner
from ee_baselines.optimum.search_moves import search_subcarrier
from ee_gym.model.kernels import Network
from ee_gym.model.links import links_of
from ee_gym.model.problem import CONSTRAINTS
from ee_gym.scenario import Scenario
from ee_gym.simulation.batch import Simulation
from ee_gym.support.checks import Floats
from ee_gym.support.jit import compiled
from ee_gym.support.seeding import DropId

OTHER_SHARE = 0.3
"""Of the batches, this share has the other limit, and this share random weights."""
CHOICE_WEIGHT, TAUGHT_CHOICE_WEIGHT, TAUGHT_POWER_WEIGHT = 0.25, 0.2, 0.7
TEACHER_ROUNDS = 6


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
                scenario = _varied(work.scenarios[index], work.rng)
                gain = _new_frames(
                    scenario, math.ceil(self._options["batch_size"] / 2 / scenario.n_subcarriers), work.rng
                )
                graphs = Graphs(scenario, gain, work.rng)
                _loss(self._layers(graphs, work.rng), graphs).backward()
                done += len(gain)
            self._descend(progress)
            work.report_steps(done)
        return done


def _loss(layers: list[Layer], graphs: Graphs) -> torch.Tensor:
    logit, log_share = (
        torch.stack([one.logit for one in layers]),
        torch.stack([one.log_share for one in layers]),
    )
    lead, slope, sinr = (
        torch.from_numpy(np.stack([one.features[..., i] for one in layers])) for i in (LEAD, SLOPE, SINR)
    )
    taught_w = _teach(graphs.net, graphs.objective, graphs.gain, graphs.cost, graphs.best_w.copy())[
        :, :, None
    ]
    taught_on = torch.from_numpy(taught_w > 0)
    taught = torch.from_numpy(np.log(np.maximum(taught_w, 1e-30) / graphs.limit_w, dtype=np.float32))

    # Nothing is gained, and nothing is wrong, beyond the limit.
    lost = -slope.clamp(-10, 10) * ~((log_share > 0) & (slope > 0)) * log_share
    error = (log_share - taught) * ~((log_share > 0) & (taught > -1e-6))
    missed = TAUGHT_POWER_WEIGHT * huber_loss(error, 0 * error.detach(), reduction="none")
    missed = missed * taught_on * sinr / (1 + sinr)
    if not graphs.stays_on:
        wrongness = softplus(-lead.sign() * logit)
        lost = logit.detach().sigmoid() * lost + CHOICE_WEIGHT * lead.abs().clamp(max=30) * wrongness
        missed = missed + TAUGHT_CHOICE_WEIGHT * softplus(torch.where(taught_on, -logit, logit))
    depth = torch.arange(1, len(layers) + 1).view(-1, 1, 1, 1, 1) / len(layers)
    return len(layers) * (lost * depth**2 + missed * (1 - depth)).mean()


@compiled
def _teach(net: Network, objective: int, gain: Floats, cost: Floats, power: Floats) -> Floats:
    for b, n in np.ndindex(power.shape[:2]):
        search_subcarrier(links_of(net, objective, gain[b], cost[b], n), TEACHER_ROUNDS, power[b, n])
    return power


def _varied(scenario: Scenario, rng: np.random.Generator) -> Scenario:
    """The agent is to act under both limits and any weights, whatever those of its env."""
    changes: dict[str, Any] = {"episode_frames": 1}
    if rng.random() < OTHER_SHARE:
        changes["constraint"] = next(one for one in CONSTRAINTS if one != scenario.constraint)
    if scenario.objective in ("sum_ee", "prod_ee") and rng.random() < OTHER_SHARE:
        changes["weights"] = rng.lognormal(0, 0.6, len(scenario.serving))
    return scenario.replace(**changes)


def _new_frames(scenario: Scenario, count: int, rng: np.random.Generator) -> Floats:
    return Simulation.of_drops(scenario, [DropId.for_training(rng) for _ in range(count)]).expected_gain()
