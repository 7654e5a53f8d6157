"""Training the hybrid agent: gradient ascent on the objective itself, with no labels."""

import math
from typing import Any

import numpy as np
import torch

from ee_agents.learning.learner import SHORT_EPISODE_FRAMES, Round, rate_scale
from ee_agents.learning.torch_metrics import evaluate_torch
from ee_agents.older.hybrid.picking import Picker
from ee_agents.older.on_torch import TorchLearner
from ee_agents.older.perceptron import Perceptron, new_layers
from ee_agents.older.subcarrier.features import muted_stations
from ee_gym.model.kernels import assess_frames, network_of
from ee_gym.model.problem import OBJECTIVES
from ee_gym.scenario import Scenario
from ee_gym.simulation.seeded_rows import SeededRows
from ee_gym.tasks.actions import MU, lowest_level

EXPLORATION = 0.01
"""The initial Gumbel temperature of the pick, relative to a subcarrier's score. With it, proposals that are
nearly the best get gradients too."""


class HybridLearner(TorchLearner):
    kind, default_steps, scenarios_per_round, round_subcarriers = "hybrid", 1_000_000, 8, 400_000

    def __init__(self, scenarios: list[Scenario], rng: np.random.Generator, options: dict[str, Any]) -> None:
        scenario, proposals = scenarios[0], options["proposals"]
        self._layers = new_layers(
            [Picker(scenario).features.size, *options["net_arch"], proposals * scenario.n_cells], rng
        )
        output = self._layers[-1]
        with torch.no_grad():
            output.get_parameter("weight").mul_(0.02)
            output.get_parameter("bias").copy_(
                torch.tensor(_initial_levels(scenario, proposals, rng)).flatten()
            )
        super().__init__(self._layers, options)

    @classmethod
    def defaults(cls, scenario: Scenario) -> dict[str, Any]:
        return {"learning_rate": 5e-3, "net_arch": [128, 128, 128], "batch_size": 1024, "proposals": 8}

    def network(self) -> Perceptron:
        return Perceptron(self._layers)

    def learn(self, work: Round) -> int:
        n_drops = math.ceil(
            self._options["batch_size"] / work.scenarios[0].n_subcarriers / min(2, len(work.scenarios))
        )
        sources = [_Frames(scenario, n_drops, work.rng) for scenario in work.scenarios]
        done = 0
        while done < work.steps:
            progress = work.progress_after(done)
            batch = [sources[index] for index in work.rng.permutation(len(sources))[:2]]
            loss = self._loss(batch, EXPLORATION * rate_scale(progress) ** 2, work.rng)
            loss.backward()
            self._optimizer_step(progress)
            done += n_drops * len(batch)
            work.report_steps(done)
        work.logger.record("train/loss", loss.item())
        return done

    def _loss(self, batch: list["_Frames"], temperature: float, rng: np.random.Generator) -> torch.Tensor:
        outputs = self.module(torch.from_numpy(np.stack([source.advance() for source in batch])))
        values = [
            source.value(output, temperature, rng) for source, output in zip(batch, outputs, strict=True)
        ]
        # Relative to each scenario's mean, so that all count alike whatever their scale.
        return -torch.stack(
            [value.mean() / value.detach().mean().clamp(min=1e-300) for value in values]
        ).mean()


class _Frames:
    """One scenario's stream of training frames."""

    def __init__(self, scenario: Scenario, n_drops: int, rng: np.random.Generator) -> None:
        self._scenario, self._picker, self._net = (
            scenario,
            Picker(scenario),
            network_of(scenario.problem_template),
        )
        self._envs = SeededRows(scenario.replace(episode_frames=SHORT_EPISODE_FRAMES), n_drops)
        self._envs.restart(range(n_drops), rng.integers(2**63, size=n_drops).tolist())

    def advance(self) -> np.ndarray:
        """Move to the next frames, and return their features."""
        simulation = self._envs.simulation
        self._envs.restart(np.flatnonzero(simulation.is_over))
        observations, self._problem = simulation.observe(), simulation.problem()
        self._expected_gain = simulation.expected_gain()
        simulation.channels.advance()
        return self._picker.features(observations)[0]

    def value(self, output: torch.Tensor, temperature: float, rng: np.random.Generator) -> torch.Tensor:
        """Return the objective (drops,) of the picked proposals, differentiable in the network's `output`."""
        scenario = self._scenario
        proposed, lowest = output.unflatten(-1, (-1, scenario.n_cells)), lowest_level(scenario)
        noise = rng.gumbel(0, temperature, proposed.shape[:3])
        choice = self._picker.pick(self._expected_gain, proposed.detach().numpy().clip(lowest, 1), noise)
        level = proposed.take_along_dim(torch.from_numpy(choice)[..., None, None], dim=2)[:, :, 0]
        share = torch.expm1((_InwardClamp.apply(level.double(), lowest) + 1) * (math.log1p(MU) / 2)) / MU
        if scenario.constraint == "per_bs":
            share = share / share.sum(dim=1, keepdim=True).clamp(min=1)
        power_w = share * torch.from_numpy(self._net.limit_w)
        objective = OBJECTIVES.index(scenario.objective)
        _, user = assess_frames(self._net, objective, self._expected_gain, power_w.detach().numpy())
        return evaluate_torch(self._problem, power_w, user)[scenario.objective]


class _InwardClamp(torch.autograd.Function):
    """A clamp to [lowest, 1] that passes gradients which point inwards, so no slot sticks at a bound."""

    @staticmethod
    def forward(ctx: torch.autograd.function.FunctionCtx, level: torch.Tensor, lowest: float) -> torch.Tensor:
        clamped = level.clamp(lowest, 1)
        ctx.save_for_backward(level - clamped)
        return clamped

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None]:
        (excess,) = ctx.saved_tensors
        return torch.where(gradient * excess >= 0, gradient, 0), None


def _initial_levels(scenario: Scenario, proposals: int, rng: np.random.Generator) -> np.ndarray:
    """Return the initial power levels (P, M). Each proposal starts with different stations muted."""
    is_muted = muted_stations(proposals, scenario.n_cells, rng)
    muted_level = -0.1 if scenario.objective == "prod_ee" else -1.0
    return np.where(is_muted, muted_level, 0.4) + rng.normal(0, 0.03, is_muted.shape)
