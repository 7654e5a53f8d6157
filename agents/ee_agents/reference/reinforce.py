"""A model-free policy gradient for ee-gym with full buffers, in one file to run or to copy.

A slot is one subcarrier of one station. The policy π switches it on with probability p, at a Gaussian log
power of mean μ and deviation σ. There is no critic: `preview` replays the frame with the slot off and at the
antithetic pair μ ± σ. The advantage A± is the subcarrier's reward there minus its reward with the slot off.

    loss = mean over slots of  − Σ± (p / 2) A± log π(on, μ ± σ) − ent_coef entropy(p) + limit_coef (x − ln x)

The factor p / 2 and the points μ ± σ are constants in the gradient. x ≥ 1 is the requested power over its
limit. Shapes are in B frames, N subcarriers, M stations, K users, and C candidate users for each slot.
"""

import argparse
import json
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

import ee_agents
from ee_gym import Problem

CANDIDATES, MESSAGE_SIZE = 3, 4
ADAM_MATRICES = ("embed.weight", "head.weight")  # Muon steps every other matrix.
NO_LINK = -30.0  # The log SNR that stands for a missing link.
WEIGHT_IN_RANKING = {"gee": 0, "sum_rate": 0, "sum_ee": 5, "prod_ee": 50}  # Of a user's log weight.


@dataclass(frozen=True)
class Config:
    learning_rate: float = 1e-2  # Muon's, at its peak. It then falls to nearly 0. Adam gets an eighth.
    width: int = 48
    depth: int = 6
    batch_size: int = 900  # Slots in an update.
    episode_frames: int = 10  # No action has a future, so many short drops teach more than a few long ones.
    ent_coef: float = 0.2  # At the start. It falls to a hundredth.
    std: float = 0.6  # σ at the start. It falls to a sixth.
    limit_coef: float = 0.1
    max_grad_norm: float = 0.01  # So low that all batches count alike, whatever the scale of their rewards.


def tensor(array: Any) -> Tensor:
    return torch.tensor(array, dtype=torch.float32)


class Cluster:
    """An env's constants, and with them the features, the power limits and each subcarrier's reward."""

    def __init__(self, constants: Problem, objective: str) -> None:
        self.objective, self.shape = objective, constants.gain.shape
        n, m, k = self.shape
        cells = [np.flatnonzero(constants.serving == cell) for cell in range(m)]
        size = max(CANDIDATES, *map(len, cells))  # The index K pads smaller cells.
        self.users = torch.tensor(np.stack([np.append(users, [k] * size)[:size] for users in cells]))
        self.weights = constants.weights / constants.weights.mean()
        log_weights = F.pad(tensor(self.weights), (0, 1), value=1).clamp(min=0.01).log()
        self.log_weights = log_weights if WEIGHT_IN_RANKING[objective] else 0 * log_weights
        self.limit_w, self.has_budget = tensor(constants.limit_w), constants.constraint == "per_bs"
        full_w = self.limit_w / (n if self.has_budget else 1)
        static_w = tensor(constants.static_power_w / constants.amplifier_factor)  # θ/γ
        static_w = {"gee": static_w.mean().expand(n, m), "sum_rate": 1e3 * full_w}.get(objective, static_w)
        self.reference_w = torch.minimum(0.1 * static_w, full_w)  # The unit of power.
        ratios = [10 * self.reference_w / static_w, full_w / self.reference_w, static_w / static_w.mean()]
        flags = tensor([self.has_budget, objective == "sum_ee", objective == "prod_ee"]).expand(n, m, -1)
        self.constants = torch.cat([torch.stack(ratios, -1).log().clamp(-4, 4) / 2, flags], -1)

    def features(self, observations: np.ndarray) -> tuple[Tensor, Tensor]:
        """The slots' features (B, N, M, 2C + 6), and the gains (B, N, M, MC) to other cells' candidates."""
        (n, m, k), station = self.shape, torch.arange(len(self.users))[:, None]
        gain_db = 20 * tensor(observations[:, : n * m * k]).view(-1, n, m, k) + 30
        log_snr = gain_db * (math.log(10) / 10) + self.reference_w.log()[..., None]
        log_snr = F.pad(log_snr.clamp(NO_LINK, 30), (0, 1), value=NO_LINK)
        own = log_snr[:, :, station, self.users]
        log_snr[:, :, station, self.users] = NO_LINK  # Only the interfering links remain.
        # A slot sees its most promising users. The env's rule still picks the user whom it serves.
        rank = own - 0.5 * log_snr.amax(2).relu()[:, :, self.users] - 1e3 * (self.users == k)
        rank += WEIGHT_IN_RANKING[self.objective] * self.log_weights[:, self.users]
        best = rank.topk(CANDIDATES).indices
        user = self.users[station, best]
        cross_gain = log_snr.gather(3, user.flatten(2)[:, :, None].expand(-1, -1, m, -1)).exp()
        own = (own.gather(3, best).clamp(min=-8) - 4) / 3
        log_weights = self.log_weights[torch.arange(n)[:, None, None], user]
        return torch.cat([own, log_weights, self.constants.expand(len(own), -1, -1, -1)], -1), cross_gain

    def overload(self, log_power: Tensor, is_on: Tensor) -> Tensor:
        """The requested power over its limit, but at least 1, for each slot or for each station's budget."""
        share = self.reference_w * log_power.exp() / self.limit_w
        return ((share * is_on).sum(-2, keepdim=True) if self.has_budget else share).clamp(min=1)

    def power_w(self, log_power: Tensor, is_on: Tensor) -> np.ndarray:
        """(B, N, M) what each slot radiates if it is on, scaled down to the limits."""
        return (self.reference_w * log_power.exp() / self.overload(log_power, is_on)).numpy()

    def subcarrier_rewards(self, info: dict[str, np.ndarray]) -> np.ndarray:
        """(B, R, N) each subcarrier's term in the log objective, linearized at the first of R actions."""

        def relative(values: np.ndarray) -> np.ndarray:
            first = values[:, :1].mean((2, 3), keepdims=True)
            return values / np.maximum(first, 0.1 * values.mean((1, 2, 3), keepdims=True) + 1e-30)

        rate, consumed_w = info["slot_rate"], info["slot_consumed_power_w"]
        if self.objective == "sum_rate":
            return relative(rate).sum(-1)
        if self.objective == "gee":
            return (relative(rate) - relative(consumed_w)).sum(-1)
        weight = self.weights[np.arange(len(self.weights))[:, None], info["user"]]
        if self.objective == "sum_ee":
            return relative(weight * rate / consumed_w).sum(-1)
        return (weight * np.log(rate / consumed_w + 1e-9)).sum(-1)


def cluster_of(env: Any) -> Cluster:
    objective = env.unwrapped.spec.kwargs.get("objective", "gee").lower().replace("-", "_")
    return Cluster(env.unwrapped.problem_from(np.zeros(env.observation_space.shape)), objective)


def aggregate(messages: Tensor, gain: Tensor, floor: float) -> Tensor:
    """ln(floor + Σ gain · exp(message)) at each receiver, for gains (..., senders, receivers).

    This log-sum-exp has the shape of noise plus interference. What the messages mean is learned.
    """
    return (messages.clamp(max=15).exp().mT @ gain + floor).log().mT.contiguous()


class Layer(nn.Module):
    """One round of message passing on each subcarrier: from stations to other cells' users, and back."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.messages = nn.Linear(width, (1 + CANDIDATES) * MESSAGE_SIZE)
        self.context = nn.Linear(2 * width, width)
        self.hidden = nn.Linear(width + (1 + CANDIDATES) * MESSAGE_SIZE + CANDIDATES, width, bias=False)
        self.output = nn.Linear(width, width, bias=False)
        self.messages.bias.data[:MESSAGE_SIZE] = torch.linspace(-4, 2, MESSAGE_SIZE)

    def forward(self, state: Tensor, own_gain: Tensor, cross_gain: Tensor) -> Tensor:
        from_stations, from_users = self.messages(state).tensor_split([MESSAGE_SIZE], -1)
        at_users = aggregate(from_stations, cross_gain, 1)
        at_stations = aggregate(from_users.reshape_as(at_users) - at_users, cross_gain.mT, 0.02)
        inputs = torch.cat([state, at_users.view_as(from_users) / 3 - 0.5, at_stations / 2, own_gain], -1)
        station = state.mean(1, keepdim=True)  # A station's subcarriers share its budget, and all share GEE.
        context = self.context(torch.cat([station, station.mean(2, keepdim=True).expand_as(station)], -1))
        return state + self.output(F.silu(self.hidden(inputs) + context))


class Policy(nn.Module):
    """A graph neural network with a node for each slot, so that one set of weights fits every size."""

    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        self.embed, self.head = nn.Linear(2 * CANDIDATES + 6, width), nn.Linear(width, 2)
        self.layers = nn.ModuleList(Layer(width) for _ in range(depth))
        nn.init.zeros_(self.head.weight)  # It starts with every slot at the reference power.
        nn.init.zeros_(self.head.bias)

    def forward(self, cluster: Cluster, observations: np.ndarray) -> tuple[Tensor, Tensor]:
        """(B, N, M) each slot's mean log power μ, and the logit of p."""
        features, cross_gain = cluster.features(observations)
        state = self.embed(features)
        for layer in self.layers:
            state = layer(state, features[..., :CANDIDATES], cross_gain)
        mean, logit = self.head(state).unbind(-1)
        stays_on = cluster.objective == "prod_ee"  # One slot that is off makes the product 0.
        return mean.clamp(max=15), torch.full_like(logit, 30) if stays_on else 4 * logit + 1.5

    @torch.inference_mode()
    def best_power_w(self, cluster: Cluster, observations: np.ndarray) -> np.ndarray:
        """(B, N, M) the deterministic policy."""
        mean, logit = self(cluster, observations)
        return cluster.power_w(mean, logit > 0) * (logit > 0).numpy()


class Envs:
    """A batch of envs with the same settings, and their current observations."""

    def __init__(self, env_id: str, settings: dict, config: Config, rng: np.random.Generator) -> None:
        self.cluster = cluster_of(gym.make(env_id, **settings))
        count = math.ceil(config.batch_size / self.cluster.limit_w.numel())
        settings = settings | {"episode_frames": config.episode_frames}
        self.vector: Any = gym.make_vec(env_id, count, autoreset_mode="SameStep", **settings)
        self.observations, _ = self.vector.reset(seed=int(rng.integers(2**62)))


@torch.no_grad()
def estimate_advantages(
    envs: Envs, mean: Tensor, logit: Tensor, std: float, rng: np.random.Generator
) -> tuple[Tensor, np.ndarray]:
    """The advantages (B, 2, N, M) of μ − σ and μ + σ over off, and the sampled action (B, size).

    Each station in turn tries its three options while the others keep their sampled switches, at μ.
    Subcarriers do not interfere, so they all try at once, and a frame takes only 3M + 1 actions.
    """
    b, n, m = mean.shape
    is_on = tensor(rng.random((b, n, m))) < logit.sigmoid()
    if_on_w = envs.cluster.power_w(mean, is_on)
    sampled_w = (if_on_w * is_on.numpy())[:, None]
    # The slots take the options in different orders, so that a station's total seldom exceeds its budget.
    option = (rng.integers(3, size=(b, 1, n, m)) + np.arange(3)[:, None, None]) % 3
    option_w = if_on_w[:, None] * np.array([0, math.exp(-std), math.exp(std)])[option]
    tried_w = np.where(np.eye(m)[:, None], option_w[:, :, None], sampled_w[:, None])  # (B, 3, M, N, M)
    all_w = np.concatenate([sampled_w, tried_w.reshape(b, 3 * m, n, m)], 1)
    actions = envs.vector.action_for(all_w, observation=envs.observations[:, None])
    _, info = envs.vector.preview(actions)
    rewards = envs.cluster.subcarrier_rewards(info)[:, 1:].reshape(b, 3, m, n).swapaxes(2, 3)
    rewards = np.take_along_axis(rewards, option.argsort(1), 1)  # Off, less power, more power.
    return tensor(rewards[:, 1:] - rewards[:, :1]), actions[:, 0]


def policy_gradient_loss(mean: Tensor, logit: Tensor, std: float, advantages: Tensor) -> Tensor:
    """REINFORCE, summed over each slot's options. The antithetic pair μ ± σ stands for the Gaussian."""
    mean, logit = mean[:, None], logit[:, None]
    log_power = mean.detach() + tensor([-std, std])[:, None, None]
    log_prob = F.logsigmoid(logit) - 0.5 * ((log_power - mean) / std) ** 2
    return -(logit.detach().sigmoid() / 2 * advantages * log_prob).sum(1).mean()


class Muon(torch.optim.Optimizer):
    """Nesterov momentum, with each matrix's step made nearly orthogonal by Newton-Schulz iterations."""

    def __init__(self, matrices: Iterable[Tensor]) -> None:
        by_shape: dict[torch.Size, list[Tensor]] = {}  # Matrices of one shape are stepped as a batch.
        for matrix in matrices:
            by_shape.setdefault(matrix.shape, []).append(matrix)
        super().__init__([{"params": group} for group in by_shape.values()], {"lr": 0.0})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            matrices, lr = group["params"], group["lr"]
            grads = torch.stack([torch.zeros_like(m) if m.grad is None else m.grad for m in matrices])
            momentum = self.state[matrices[0]].setdefault("momentum", torch.zeros_like(grads))
            steps = F.normalize(grads.lerp(momentum.lerp_(grads, 0.2), 0.8).flatten(1)).view_as(grads)
            for _ in range(5):
                gram = steps @ steps.mT
                steps = steps.baddbmm(gram.baddbmm(gram, gram, beta=-4.775, alpha=2.0315), steps, beta=3.4445)
            for matrix, step in zip(matrices, steps, strict=True):  # With weight decay, and Adam's length.
                matrix.mul_(1 - 0.01 * lr).sub_(step, alpha=0.2 * lr * max(matrix.shape) ** 0.5)


class Trainer:
    def __init__(self, config: Config, rng: np.random.Generator) -> None:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(rng.integers(2**62))
            self.config, self.policy = config, Policy(config.width, config.depth)
        named = dict(self.policy.named_parameters())
        hidden = [name for name in named if named[name].ndim == 2 and name not in ADAM_MATRICES]
        muon = Muon([named.pop(name) for name in hidden])
        self.optimizers = [muon, torch.optim.Adam(named.values(), betas=(0.9, 0.99), fused=True)]

    def update(self, envs: Envs, progress: float, rng: np.random.Generator) -> dict[str, float]:
        """One gradient step on one frame of each env. `progress` runs from 0 to 1. Returns what to log."""
        config = self.config
        std, ent_coef = config.std / 6**progress, config.ent_coef / 100**progress
        mean, logit = self.policy(envs.cluster, envs.observations)
        advantages, actions = estimate_advantages(envs, mean, logit, std, rng)
        envs.observations, rewards, *_ = envs.vector.step(actions)

        entropy = F.binary_cross_entropy_with_logits(logit, logit.sigmoid())
        # Where a limit binds, the slope of this penalty settles at the limit's Lagrange multiplier.
        overload = envs.cluster.overload(mean, logit.sigmoid())
        penalty = (overload - overload.log()).mean()
        loss = policy_gradient_loss(mean, logit, std, advantages)
        self.policy.zero_grad()
        (loss - ent_coef * entropy + config.limit_coef * penalty).backward()
        grad_norm = nn.utils.clip_grad_norm_(self.policy.parameters(), config.max_grad_norm)
        rate = config.learning_rate * min(0.05 + 50 * progress, 1, (1.001 - progress) / 0.7)
        for optimizer, lr in zip(self.optimizers, (rate, rate / 8), strict=True):
            for group in optimizer.param_groups:
                group["lr"] = lr
            optimizer.step()
        logs = {"reward": rewards.mean(), "share_on": logit.sigmoid().mean(), "entropy": entropy}
        return {name: value.item() for name, value in (logs | {"grad_norm": grad_norm}).items()}


def train(env_id: str, settings: dict, frames: int, seed: int = 0, **hyperparameters: Any) -> Policy:
    config, rng = Config(**hyperparameters), np.random.default_rng(seed)
    training_part = {"channel_part": "training"} if settings.get("channels") is not None else {}
    trainer, envs = Trainer(config, rng), Envs(env_id, training_part | settings, config, rng)
    n_updates, logs = math.ceil(frames / len(envs.observations)), []
    for update in range(1, n_updates + 1):
        logs.append(trainer.update(envs, (update - 1) / n_updates, rng))
        if update % 100 == 0 or update == n_updates:
            means = (f"{name} {np.mean([log[name] for log in logs[-100:]]):.3f}" for name in logs[0])
            print(f"{update * len(envs.observations):>9,} frames:", ", ".join(means), flush=True)
    return trainer.policy.eval()


def as_agent(policy: Policy, env: Any) -> Callable[[np.ndarray], np.ndarray]:
    """A function from an observation to an action, as `compare` takes. `env` may have any size."""
    cluster, action_for = cluster_of(env), env.unwrapped.action_for
    return lambda obs: action_for(policy.best_power_w(cluster, obs[None])[0], observation=obs)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Train the agent, and score it on validation drops.")
    parser.add_argument("--env", default="EECluster-v0")
    parser.add_argument("--settings", type=json.loads, default={}, help="keywords of gym.make, as JSON")
    parser.add_argument("--frames", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    torch.set_num_threads(1)  # The network is too small to gain from more.
    env = gym.make(args.env, **args.settings)
    agent = as_agent(train(args.env, args.settings, args.frames, args.seed), env)
    print(ee_agents.compare(env, {"reinforce": agent}, frames=2, part="validation"))
