"""PPO for the mixture policy, with replicas of each frame in place of a critic.

A mode is a component of the Gaussian mixture, and a replica is one action tried on a frame. A few antithetic
pairs of replicas play each frame. Both replicas of a pair have the same mode and opposite noise. The reward
difference within a pair is the advantage of the noise, and the differences between pairs are the advantages
of the modes. Common random numbers thus serve as the baseline for both.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from ee_agents.learning.learner import SHORT_EPISODE_FRAMES, Round
from ee_agents.older.on_torch import TorchLearner
from ee_agents.older.perceptron import Perceptron, new_layers
from ee_agents.older.subcarrier.features import SubcarrierFeatures, muted_stations, subcarrier_action_size
from ee_agents.older.subcarrier.mixture import reference_action, split_modes
from ee_agents.older.subcarrier.replicas import Replicas
from ee_gym.scenario import Scenario

PAIRS, MODES = 4, 8
STD, ENTROPY = (0.15, 0.03), (0.03, 0.001)
"""A level's standard deviation and the weight of the modes' entropy, at the start and at the end of a run."""


class _Rollout(NamedTuple):
    """A rollout of S subcarriers, each with the samples of its P antithetic pairs."""

    features: torch.Tensor  # (S, F)
    mode: torch.Tensor  # (S, P)
    log_prob: torch.Tensor  # (S, P) of that mode
    mean: torch.Tensor  # (S, P, size)
    noise: torch.Tensor  # (S, P, size)
    reward: torch.Tensor  # (S, 2, P) with the noise added, and with it taken off


class MixturePpo(TorchLearner):
    kind, default_steps, scenarios_per_round, round_subcarriers = "mixture", 500_000, 8, 800_000
    rollout_subcarriers = 4096

    def __init__(self, scenarios: list[Scenario], rng: np.random.Generator, options: dict[str, Any]) -> None:
        scenario = scenarios[0]
        self._action_size = subcarrier_action_size(scenario)
        sizes = [SubcarrierFeatures(scenario).size, *options["net_arch"], MODES * (1 + self._action_size)]
        self._layers = new_layers(sizes, rng)
        super().__init__(self._layers, options)
        weight, bias = self._layers[-1].parameters()
        with torch.no_grad():
            weight.mul_(0.02)
            # Each mode starts with some stations muted, so far below the action's range that noise leaves
            # them off. Prod-EE allows none off, so there they start at a low power.
            muted_offset = -0.4 if scenario.objective == "prod_ee" else -3.0
            offsets = muted_offset * muted_stations(MODES, scenario.n_cells, rng)
            split_modes(bias, self._action_size)[1][:, : scenario.n_cells] = torch.tensor(offsets)

    @classmethod
    def defaults(cls, scenario: Scenario) -> dict[str, Any]:
        # One epoch, since a fresh sample costs little more than reusing an old sample.
        rollouts = {"n_steps": 1, "batch_size": None, "n_epochs": 1, "clip_range": 0.2}
        return {"learning_rate": 4e-3, "net_arch": [128, 128, 128]} | rollouts

    def network(self) -> Perceptron:
        return Perceptron(self._layers)

    def learn(self, work: Round) -> int:
        options, done = self._options, 0
        n_drops = math.ceil(self.rollout_subcarriers / work.scenarios[0].n_subcarriers / len(work.scenarios))
        groups = [
            Replicas(one.replace(episode_frames=SHORT_EPISODE_FRAMES), n_drops) for one in work.scenarios
        ]
        for group in groups:
            group.reset(work.rng, {})
        reference = np.stack([reference_action(scenario) for scenario in work.scenarios])
        while done < work.steps:
            progress = work.progress_after(done)
            std, entropy = (first * (last / first) ** progress for first, last in (STD, ENTROPY))
            steps = [self._collect(groups, reference, std, work.rng) for _ in range(options["n_steps"])]
            rollout = _Rollout(*map(torch.cat, zip(*steps, strict=True)))
            # `batch_size` counts the samples of all replicas. By default an epoch has four minibatches.
            batch_subcarriers = math.ceil((options["batch_size"] or rollout.reward.numel() / 4) / (2 * PAIRS))
            for _ in range(options["n_epochs"]):
                order = torch.from_numpy(work.rng.permutation(len(rollout.mode)))
                for chosen in order.split(batch_subcarriers):
                    loss = self._loss(_Rollout(*(part[chosen] for part in rollout)), std, entropy)
                    loss.backward()
                    self._optimizer_step(progress)
            done += n_drops * len(groups) * len(steps)
            work.report_steps(done)
        work.logger.record("train/loss", loss.item())
        return done

    @torch.no_grad()
    def _collect(
        self, groups: list[Replicas], reference: np.ndarray, std: float, rng: np.random.Generator
    ) -> _Rollout:
        """Play one frame of each group, which holds one scenario's drops.

        The sampled actions are offsets from `reference` (groups, N, size).
        """
        features = torch.from_numpy(np.stack([group.observe() for group in groups]))
        shape, features = features.shape[:3], features.flatten(0, 2)  # `shape` is (groups, drops, N).
        logits, means = split_modes(self.module(features), self._action_size)
        log_probs = logits.log_softmax(dim=-1)
        draws = torch.from_numpy(rng.random((len(features), PAIRS), np.float32))
        mode = torch.searchsorted(log_probs.exp().cumsum(dim=-1), draws).clamp(max=logits.shape[-1] - 1)
        mean = means.take_along_dim(mode[..., None], dim=1)
        noise = std * torch.from_numpy(rng.standard_normal(mean.shape, np.float32))
        offsets = torch.cat([mean + noise, mean - noise], dim=1).unflatten(0, shape).numpy().swapaxes(2, 3)
        by_group = zip(groups, offsets, reference, strict=True)
        reward = np.stack([group.step(offset + base) for group, offset, base in by_group])
        by_pair = torch.from_numpy(reward).float().swapaxes(2, 3).reshape(-1, 2, PAIRS)
        return _Rollout(features, mode, log_probs.gather(1, mode), mean, noise, by_pair)

    def _loss(self, batch: _Rollout, std: float, entropy_weight: float) -> torch.Tensor:
        logits, means = split_modes(self.module(batch.features), self._action_size)
        log_probs = logits.log_softmax(dim=-1)
        pair_reward = batch.reward.mean(dim=1)
        # The leave-one-out baseline: a pair's reward minus the mean reward of the other pairs.
        mode_advantage = (pair_reward - pair_reward.mean(dim=1, keepdim=True)) * (PAIRS / (PAIRS - 1))
        mode_objective = self._clipped_surrogate(
            log_probs.gather(1, batch.mode) - batch.log_prob, mode_advantage
        )

        # The log ratio of two Gaussians whose means differ by `shift`, at the old mean ± noise.
        shift = means.take_along_dim(batch.mode[..., None], dim=1) - batch.mean
        cross_term, square_term = (shift * batch.noise).sum(dim=-1), (shift * shift).sum(dim=-1) / 2
        log_ratio = torch.stack([cross_term - square_term, -cross_term - square_term], dim=1) / std**2
        power_objective = self._clipped_surrogate(log_ratio, batch.reward - pair_reward[:, None])
        entropy = -(log_probs.exp() * log_probs).sum(dim=-1).mean()
        return -(mode_objective + power_objective + entropy_weight * entropy)

    def _clipped_surrogate(self, log_ratio: torch.Tensor, advantage: torch.Tensor) -> torch.Tensor:
        """Return PPO's clipped surrogate objective."""
        ratio, clip_range = log_ratio.clamp(max=5).exp(), self._options["clip_range"]
        return torch.minimum(
            ratio * advantage, ratio.clamp(1 - clip_range, 1 + clip_range) * advantage
        ).mean()
