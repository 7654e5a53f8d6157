"""A model-free policy gradient for ee-gym with traffic and sleep levels, in one file to run or to copy.

In each frame one network gives every awake station a gate and a sleep depth. A station with bits sends if its
gate is positive, a station without bits sleeps at its depth, and any packet wakes it. A second network, which
knows who sends, then gives each slot (a subcarrier of a station) its log power. All controls are Gaussian.

There is no critic. Episodes come in pairs with the same channels and arrivals (common random numbers) and
antithetic noise on one control. Each episode's return is the baseline of the other.

Shapes are in T frames, B envs, N subcarriers, M stations, K users, A stations that decide, and C users of a
cell. SNRs and log powers are in units of 20 dB, and backlogs and arrivals in bit/s/Hz for one frame.
"""

import argparse
import json
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from numpy import ndarray
from torch import Tensor, nn
from torch.nn import functional as F

import ee_agents
from ee_gym import Problem

GATE, DEPTH, POWER = range(3)  # A station's controls. The last is one for each subcarrier.
USER_FEATURES, SLOT_FEATURES = 26, 5
USUAL_ADVANTAGES = np.array([3, 10, 0.5])  # By control, in a station's static costs for a frame.
LN_20_DB = math.log(100)


@dataclass(frozen=True)
class Config:
    learning_rate: float = 1e-2  # Muon's, at its peak. It then falls to nearly 0. Adam gets a quarter.
    width: int = 32
    n_stations: int = 384  # In all envs of a rollout together.
    batch_size: int = 1200  # Stations' decisions in a gradient step.
    power_share: float = 0.5  # The share of the pairs that have noise on the power.
    depth_share: float = 0.125  # The share for the depth, if there are sleep levels. The gate has the rest.
    std: float = 0.2  # σ of every control. For the power it falls to a quarter.
    proximal_coef: float = 4.0  # Of the penalty on a mean's move away from its value in the rollout.
    limit_coef: float = 2.0  # Of the penalty on a mean beyond its limits.
    max_grad_norm: float = 0.1


class Frame(NamedTuple):
    """What the agent reads from a batch of observations."""

    gain: ndarray  # (B, N, M, K) as observed
    inr: ndarray  # (B, M, K) each interfering link's geometric mean INR over the band, linear
    backlog: ndarray  # (B, K)
    cell_backlog: ndarray  # (B, M)
    level: ndarray  # (B, M) the sleep level, from 0 to 1
    time_to_wake: ndarray  # (B, M) from 0 to 1
    features: ndarray  # (B, K, 14)
    snr: ndarray  # (B, K) the mean in dB over the band
    running_snr: ndarray  # (B, K) its running mean


class Cluster:
    """An env's constants, and with them the features, the actions and each cell's reward."""

    def __init__(self, constants: Problem, settings: Any) -> None:
        self.shape, self.serving = constants.gain.shape, constants.serving
        n, m, k = self.shape
        self.is_own = (self.serving == np.arange(m)[:, None]).astype(np.float32)  # (M, K)
        sizes = np.bincount(self.serving)[:, None]  # Smaller cells repeat users, who then get no share.
        self.users = np.stack([np.resize(np.flatnonzero(own), sizes.max()) for own in self.is_own])
        self.is_real_user = np.arange(sizes.max()) < sizes
        levels, self.has_profile = settings.sleep_levels, bool(settings.load_profile)
        self.n_levels = 2 if isinstance(levels, str) else len(levels or ())  # Both categories have 2.
        sections = [self.is_own.T] * (1 + self.has_profile) + [np.eye(m)] * (2 if levels else 0)
        self.cell_of_state = np.concatenate(sections)  # (S, M) for the last S entries of an observation

        full_w = (constants.limit_w / (n if constants.constraint == "per_bs" else 1)).mean(0)
        static_w = (constants.static_power_w / constants.amplifier_factor).mean(0)  # θ/γ
        self.unit_w = np.minimum(full_w, 2 * static_w)[:, None]  # The power at a log power of 0.
        self.gain_to_snr = (1.5 + np.log(self.unit_w) / LN_20_DB).astype(np.float32)  # Gains have 0 at 30 dB.
        symbols = n * constants.bandwidth_hz * settings.frame_s
        self.capacity = settings.queue_packets * settings.packet_bits / symbols
        self.arrivals = np.full(k, settings.arrival_rate_bps, np.float32) * settings.frame_s / symbols
        per_watt, per_bit = settings.energy_price * settings.frame_s, settings.backlog_price / 1e6
        static_cost = per_watt * constants.static_power_w.sum(0) + 1e-9  # (M,) of a frame awake
        self.prices = np.array([per_watt, per_bit, settings.drop_price / 1e6]) / static_cost.mean()
        # The best batch of bits to send at once grows with the root of the static cost.
        self.batch_scale = np.sqrt(static_cost / static_cost.mean()).astype(np.float32)
        # The networks see the settings only as ratios, each near 1 in the usual envs.
        ratios = [self.unit_w[:, 0] / static_w, full_w / self.unit_w[:, 0]]
        ratios += [15 * per_bit * symbols / static_cost, np.full(m, self.capacity / 20)]
        self.log_ratios = np.log(np.stack(ratios, -1).clip(0.05, 20), dtype=np.float32)

    def read(self, observations: ndarray, memory: ndarray) -> Frame:
        """`memory` (B, 2, K) is the previous frame's `snr` and `running_snr`, or NaN in a first frame."""
        (n, m, k), cell = self.shape, self.serving
        gain = observations[:, : n * m * k].reshape(-1, n, m, k)
        state = observations[:, -len(self.cell_of_state) :]
        fill, awake = state[:, :k], np.zeros((len(state), 2 * m), np.float32)
        arrivals = state[:, k : 2 * k] * self.arrivals.max() if self.has_profile else self.arrivals + 0 * fill
        level, time_to_wake = np.split(state[:, -2 * m :] if self.n_levels else awake, 2, 1)
        band = np.einsum("bnmk->bmk", gain) / n + self.gain_to_snr
        snr, inr = band[:, cell, np.arange(k)], linear(band) * (1 - self.is_own)
        previous, running = np.where(np.isnan(memory), snr[:, None], memory).swapaxes(0, 1)
        running = running + (snr - running) / 50
        backlog = fill * self.capacity
        cell_backlog, cell_arrivals = backlog @ self.is_own.T, (arrivals @ self.is_own.T)[:, cell]
        features = [  # The constants only centre each feature roughly, and scale it to about 1.
            3 * fill,
            2 * np.sign(fill) - 1,
            np.log(backlog + 0.05) / 1.5,
            backlog.clip(0, 12) / 2 - 0.5,
            np.log(cell_backlog + 0.1)[:, cell] - 1,
            cell_backlog.clip(0, 16)[:, cell] / 2 - 1.5,
            np.log(arrivals + 1e-3) + 1.5,
            np.log(cell_arrivals + 1e-3) + 0.5,
            cell_arrivals.clip(0, 4) - 1,
            1.5 * snr.clip(-2, 2.5) - 1.5,
            1.5 * running.clip(-2, 2.5) - 1.5,
            np.log1p(inr.sum(1)) / 2 - 1.5,
            8 * (snr - running).clip(-0.5, 0.5),  # How deep the fade is,
            15 * (snr - previous).clip(-0.2, 0.2),  # and its trend.
        ]
        stacked = np.stack(features, -1)
        return Frame(gain, inr, backlog, cell_backlog, level, time_to_wake, stacked, snr, running)

    def user_inputs(self, frame: Frame, deciding: ndarray, active: ndarray) -> list[ndarray]:
        """Describe the users of the `deciding` stations (B, M), supposing that the `active` stations send.

        Returns their features (A, C, F), whether each has bits (A, C), and its share of the backlog (A, C).
        """
        rows, cells = np.nonzero(deciding)
        users = rows[:, None], self.users[cells]
        # A station sees only which neighbours are fuller. That breaks ties, so stations can take turns.
        batches = frame.cell_backlog / self.batch_scale
        fuller = active[rows] * np.sign(batches[rows] - batches[rows, cells, None]) / 2 + 0.5
        waking = np.sign(frame.cell_backlog * frame.time_to_wake)
        sleep = [state[rows] for state in (waking, waking * (1 - frame.time_to_wake), frame.level)]
        inr = frame.inr[users[0], :, users[1]]  # (A, C, M)
        sums = inr @ np.stack([active[rows], fuller, *sleep], -1)  # Over a user's interferers, by their INR.
        interference = np.log1p(sums[..., :1]) / 2 - 1
        neighbours = 2 * sums / (1 + np.einsum("acm->ac", inr)[..., None]) - 1
        # The leakage is the station's INR at the active neighbours' users, each over that user's own SNR.
        per_inr = 30 * active[:, self.serving].astype(np.float32) / (1 + linear(frame.snr))
        weights = np.stack([per_inr * np.sign(frame.backlog), per_inr * frame.backlog])[:, rows]
        leakage = np.log1p(np.einsum("ak,fak->af", frame.inr[rows, cells], weights)) - 1
        station = np.concatenate([leakage, self.log_ratios[cells]], -1)[:, None].repeat(inr.shape[1], 1)
        features = np.concatenate([frame.features[users], interference, neighbours, station], -1)
        share = self.is_real_user[cells] * (frame.backlog[users] + 1e-6)
        return [features, frame.backlog[users] > 0, share / share.sum(1, keepdims=True)]

    def slot_inputs(self, frame: Frame, sends: ndarray) -> list[ndarray]:
        """For the stations that send: their slots' features (A, F, N), and each slot's likely user (A, N).

        The env's rule still picks the user whom a slot serves.
        """
        (rows, cells), (n, m, _) = np.nonzero(sends), self.shape
        users, station = (rows[:, None], self.users[cells]), np.arange(len(rows))
        snr = frame.gain[users[0], :, :, users[1]] + self.gain_to_snr[:, 0]  # (A, C, N, M)
        own, others = snr[station, :, :, cells], sends[rows] & (np.arange(m) != cells[:, None])
        inr = linear(snr).reshape(len(rows), own.shape[1] * n, m) @ others[..., None].astype(np.float32)
        inr = np.log1p(inr).reshape(own.shape) / LN_20_DB
        user = (own - inr / 2 + np.log(frame.backlog[users] + 1e-30)[..., None] / 2).argmax(1)
        slots = station[:, None], user, np.arange(n)
        # A slot's leakage is its INR at the other senders' likely users, each over that user's own SNR.
        leakage = np.zeros((len(sends), m, n, m), np.float32)
        leakage[rows, cells] = linear(snr[slots]) / (1 + linear(own[slots]))[..., None]
        leakage = np.log1p(30 * np.einsum("amn,am->an", leakage[rows, :, :, cells], others)) / LN_20_DB
        own, inr = (own - frame.snr[users][..., None])[slots], (inr - inr.mean(2, keepdims=True))[slots]
        position = np.arange(n, dtype=np.float32) / (2 * n) - 0.25  # The env fills the slots in this order.
        return [np.stack([np.ones_like(own), own.clip(-1, 1), inr, leakage, position + 0 * own], 1), user]

    def allocation(self, frame: Frame, sends: ndarray, controls: ndarray) -> dict[str, Any]:
        """The keywords of `action_for` for the stations' controls (B, M, 2 + N)."""
        power_w = (sends[..., None] * self.unit_w * linear(controls[..., POWER:])).mT
        if not self.n_levels:
            return {"power_w": power_w}
        kept_level = np.rint(frame.level * self.n_levels)
        level = np.where(kept_level > 0, kept_level, self.level_at(controls[..., DEPTH]))
        return {"power_w": power_w, "sleep_level": np.where(frame.cell_backlog > 0, 0, level)}

    def level_at(self, depth: ndarray) -> ndarray:
        """The sleep levels take equal parts of the depths from −1 to 1."""
        return np.floor((depth + 1) / 2 * (self.n_levels + 1)).clip(0, self.n_levels)

    def cell_rewards(self, info: dict[str, ndarray]) -> ndarray:
        """(B, M) each cell's part of the env's reward, in units of a station's static cost for a frame."""
        per_watt, per_queued_bit, per_dropped_bit = self.prices
        user_costs = per_queued_bit * info["queued_bits"] + per_dropped_bit * info["dropped_bits"]
        return -(per_watt * np.einsum("bnm->bm", info["slot_consumed_power_w"]) + user_costs @ self.is_own.T)


def linear(value: ndarray) -> ndarray:
    return np.exp(LN_20_DB * value.clip(-4, 4))


def cluster_of(env: Any) -> Cluster:
    if env.unwrapped.arrival_rate_bps is None:
        raise ValueError("this agent needs an env with traffic; for full buffers, take reinforce.py")
    return Cluster(env.unwrapped.problem_from(np.zeros(env.observation_space.shape[-1])), env.unwrapped)


class UserNetwork(nn.Module):
    """A perceptron that all users share, with pooling over each cell's users so that it fits every size."""

    def __init__(self, width: int, initial_bias: list[float]) -> None:
        super().__init__()
        self.embed, self.encode = nn.Linear(USER_FEATURES, width), nn.Linear(width, width)
        self.context, self.hidden = nn.Linear(2 * width, width), nn.Linear(width, width, bias=False)
        self.head = nn.Linear(width, len(initial_bias))
        for layer in (self.embed, self.encode, self.hidden):
            nn.init.orthogonal_(layer.weight, 1.2)
        nn.init.zeros_(self.head.weight)
        self.head.bias.data = torch.tensor(initial_bias)

    def user_outputs(self, features: Tensor, has_bits: Tensor, share: Tensor) -> Tensor:
        users = F.silu(self.encode(F.silu(self.embed(features))))
        cell = torch.cat([(users * has_bits[..., None]).amax(1), (users * share[..., None]).sum(1)], -1)
        return self.head(F.silu(self.hidden(users) + self.context(cell)[:, None]))


class GateNetwork(UserNetwork):
    def forward(self, features: Tensor, has_bits: Tensor, share: Tensor) -> Tensor:
        """(A, 2) the mean gate and depth. Any user with bits can open the gate, and a full queue helps."""
        gate, depth = self.user_outputs(features, has_bits, share).unbind(-1)
        gate = (gate + features[..., 0] / 2).masked_fill(~has_bits, 0)  # That feature is the queue's fill.
        gate = gate.masked_fill(~has_bits & has_bits.any(1, keepdim=True), -math.inf)
        return torch.stack([gate.amax(1), (depth * share).sum(1)], -1)


class PowerNetwork(UserNetwork):
    def forward(
        self, features: Tensor, has_bits: Tensor, share: Tensor, slots: Tensor, user: Tensor
    ) -> Tensor:
        """(A, N) the mean log powers: a level for the band, plus a concave function of each slot's features.

        The slot's likely user supplies that function's coefficients.
        """
        outputs = self.user_outputs(features, has_bits, share)
        index = user + share.shape[1] * torch.arange(len(user))[:, None]
        coefficients = F.embedding(index, outputs[..., 1:].flatten(0, 1)).mT.unflatten(1, (2, SLOT_FEATURES))
        shift, cut = (coefficients * slots[:, None]).sum(2).unbind(1)
        return (outputs[..., 0] * share).sum(1, keepdim=True) + shift - F.softplus(cut, 3)


class Decision(NamedTuple):
    """One network's decisions, in a frame or in a whole rollout."""

    deciding: ndarray  # (B, M) or (T, B, M), with A entries that are true
    inputs: list[Tensor]  # (A, ...) each
    mean: ndarray  # (A, controls)


class Policy(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.gate = GateNetwork(width, [0.1, 0.0])  # It starts by sending at once, and 5 dB below the unit.
        self.power = PowerNetwork(width, [-0.2, *[0] * SLOT_FEATURES, -0.5, *[0] * (SLOT_FEATURES - 1)])

    @torch.no_grad()
    def act(
        self, cluster: Cluster, frame: Frame, noise: ndarray | None = None, coupled: ndarray | None = None
    ) -> tuple[dict[str, Any], list[Decision]]:
        """The keywords of `action_for`, and both networks' decisions. `noise` is (B, M, 2 + N).

        In the `coupled` pairs (B / 2, 1) the second env copies the first's gate and depth where it can.
        """

        def decide(network: nn.Module, deciding: ndarray, arrays: list[ndarray]) -> Decision:
            inputs = [torch.from_numpy(array) for array in arrays]
            return Decision(deciding, inputs, network(*inputs).numpy())

        awake, busy = frame.time_to_wake == 0, frame.cell_backlog > 0
        controls = np.zeros((*awake.shape, POWER + cluster.shape[0])) if noise is None else noise.copy()
        gates = decide(self.gate, awake, cluster.user_inputs(frame, awake, awake & busy))
        controls[awake, :POWER] += gates.mean
        if coupled is not None:
            alike = coupled & awake[::2] & (busy[::2] == busy[1::2])
            controls[1::2][alike, :POWER] = controls[::2][alike, :POWER]
        sends = awake & busy & (controls[..., GATE] > 0)
        inputs = cluster.user_inputs(frame, sends, sends) + cluster.slot_inputs(frame, sends)
        powers = decide(self.power, sends, inputs)
        controls[sends, POWER:] += powers.mean
        return cluster.allocation(frame, sends, controls), [gates, powers]


class Rollout(NamedTuple):
    gates: Decision
    powers: Decision
    noise: ndarray  # (T, B, M, 2 + N)
    busy: ndarray  # (T, B, M) whether a cell has bits
    rewards: ndarray  # (T, B, M)
    apart: ndarray  # (T, B / 2, M) whether a cell's queues or sleep state differ within a pair afterwards


def play_pairs(policy: Policy, envs: Any, std: ndarray, rng: np.random.Generator) -> Rollout:
    """Play whole episodes. The envs 2i and 2i + 1 are a pair, with noise of `std` (B / 2, 1, 2 + N)."""
    cluster, n_pairs, steps = cluster_of(envs), len(std), []
    observations, _ = envs.reset(seed=rng.integers(2**62, size=n_pairs).repeat(2).tolist())
    memory = np.full((2 * n_pairs, 2, len(cluster.serving)), np.nan, np.float32)
    apart = np.zeros((n_pairs, len(cluster.users)), bool)
    for _ in range(envs.unwrapped.episode_frames):
        first = std * rng.standard_normal((*apart.shape, std.shape[-1]), np.float32)
        # While a pair is apart, its gates and depths seldom get noise, so that it can meet again.
        first[apart & (rng.random(apart.shape) > 0.25), :POWER] = 0
        # Envs in different states must choose independently, or neither return is a baseline for the other.
        second = -first
        second[apart & (rng.random(apart.shape) > 0.5), :POWER] *= -1
        noise = np.stack([first, second], 1).reshape(-1, *first.shape[1:])
        frame = cluster.read(observations, memory)
        memory = np.stack([frame.snr, frame.running_snr], 1)
        # With common gates and depths, noise on the power changes a pair's returns only a little.
        allocation, decisions = policy.act(cluster, frame, noise, coupled=std[..., POWER] > 0)
        observations, *_, info = envs.step(envs.action_for(**allocation, observation=observations))
        state = observations[:, -len(cluster.cell_of_state) :]
        apart = (state[::2] != state[1::2]) @ cluster.cell_of_state > 0
        steps.append((*decisions, noise, frame.cell_backlog > 0, cluster.cell_rewards(info), apart))
    gates, powers, *arrays = zip(*steps, strict=True)
    return Rollout(joined(gates), joined(powers), *map(np.stack, arrays))


def joined(decisions: tuple[Decision, ...]) -> Decision:
    deciding, inputs, means = zip(*decisions, strict=True)
    inputs_by_kind = zip(*inputs, strict=True)
    return Decision(np.stack(deciding), [torch.cat(kind) for kind in inputs_by_kind], np.concatenate(means))


def estimate_advantages(rollout: Rollout, control: ndarray) -> ndarray:
    """Return (T, B, M) each cell's return minus its return in the pair's other env, until the two meet again.

    There is no discount, which would reward putting off the cost of sending. `control` (B / 2,) says which
    control has noise in each pair.
    """
    differences = rollout.rewards[:, ::2] - rollout.rewards[:, 1::2]
    for t in reversed(range(len(differences) - 1)):
        differences[t] += rollout.apart[t] * differences[t + 1]
    # A power's advantage includes the cells that send in the same frame. A gate's has only its own cell: if
    # it included the interference of sending now but not of sending later, stations would wait for ever.
    sends = rollout.powers.deciding
    interfering = (sends[:, ::2] | sends[:, 1::2]) & (control == POWER)[:, None]
    differences = np.where(interfering, (differences * interfering).sum(-1, keepdims=True), differences)
    # Unusually noisy episodes are scaled down, or the few cells with long backlogs would dominate the update.
    size = np.sqrt((differences**2).sum(0) / (1 + (differences != 0).sum(0)))
    differences /= size + USUAL_ADVANTAGES[control, None]
    return np.stack([differences, -differences], 2).reshape(sends.shape)


class Trainer:
    def __init__(self, config: Config, rng: np.random.Generator) -> None:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(rng.integers(2**62))
            self.config, self.policy = config, Policy(config.width)
        named = dict(self.policy.named_parameters())
        hidden = [named.pop(name) for name in list(named) if named[name].ndim == 2 and "head" not in name]
        muon = torch.optim.Muon(hidden, momentum=0.8, weight_decay=0.01, adjust_lr_fn="match_rms_adamw")
        self.optimizers = [muon, torch.optim.Adam(named.values(), betas=(0.9, 0.99), fused=True)]

    def update(self, envs: Any, progress: float, rng: np.random.Generator) -> dict[str, float]:
        """Play an episode in each env and learn from it. `progress` runs from 0 to 1. Returns what to log."""
        config, cluster, n_pairs = self.config, cluster_of(envs), envs.num_envs // 2
        ends = 1 - config.power_share - np.array([config.depth_share if cluster.n_levels else 0, 0])
        control = np.searchsorted(ends, (np.arange(n_pairs) + rng.random()) / n_pairs)
        column = np.minimum(np.arange(POWER + cluster.shape[0]), POWER)
        std = (config.std / np.array([1, 1, 4**progress])).astype(np.float32)[column]
        rollout = play_pairs(self.policy, envs, std * (column == control[:, None, None]), rng)
        gates, powers = rollout.gates, rollout.powers

        # REINFORCE's gradient for a mean is advantage × noise / σ², or 0 where both signs of the noise
        # act alike. `ascend` normalizes it, so σ² is left out.
        advantages = estimate_advantages(rollout, control)[..., None]
        mean, noise, busy = gates.mean, rollout.noise[gates.deciding, :POWER], rollout.busy[gates.deciding]
        flips_gate = abs(mean[:, GATE]) < abs(noise[:, GATE])
        changes_level = cluster.level_at(mean + noise)[:, DEPTH] != cluster.level_at(mean - noise)[:, DEPTH]
        matters = np.stack([busy & flips_gate, ~busy & changes_level], -1)
        gate_gradients = advantages[gates.deciding] * noise * matters
        power_gradients = advantages[powers.deciding] * rollout.noise[powers.deciding, POWER:]

        rate = config.learning_rate * min(0.1 + 30 * progress, 1, (1.01 - progress) / 0.7)
        for optimizer, lr in zip(self.optimizers, (rate, rate / 4), strict=True):
            optimizer.param_groups[0]["lr"] = lr
        # The limits keep every choice within 1.5 σ of another, and the powers from −38 to +2 dB.
        gate_limit = 1.5 * config.std + torch.tensor([0, 1 - 2 / (cluster.n_levels + 1)]).relu()
        self.ascend(self.policy.gate, gates, gate_gradients, (-gate_limit, gate_limit), rng)
        self.ascend(self.policy.power, powers, power_gradients, (torch.tensor(-1.9), torch.tensor(0.1)), rng)
        logs = {"reward": rollout.rewards, "share_sending": powers.deciding, "share_apart": rollout.apart}
        return {name: float(values.mean()) for name, values in logs.items()}

    def ascend(
        self,
        network: nn.Module,
        decisions: Decision,
        gradients: ndarray,
        limits: tuple[Tensor, Tensor],
        rng: np.random.Generator,
    ) -> None:
        """Take one epoch of steps that move the network's means along `gradients` (A, controls).

        A tenth of the decisions without a gradient take part too, so that the penalties reach them.
        """
        config, old_mean = self.config, torch.from_numpy(decisions.mean)
        used = rng.permutation(np.flatnonzero(gradients.any(1) | (rng.random(len(gradients)) < 0.1)))
        if not len(used):
            return
        direction = torch.from_numpy(gradients / (abs(gradients[used]).mean(0) + 1e-12)).float()
        for batch in torch.from_numpy(used).chunk(math.ceil(len(used) / config.batch_size)):
            mean = network(*(part[batch] for part in decisions.inputs))
            penalty = config.proximal_coef * (mean - old_mean[batch]) ** 2
            penalty += config.limit_coef * (mean - mean.detach().clamp(*limits)) ** 2
            self.policy.zero_grad()
            (penalty.mean(1) - (direction[batch] * mean).sum(1)).mean().backward()
            nn.utils.clip_grad_norm_(network.parameters(), config.max_grad_norm)
            for optimizer in self.optimizers:
                optimizer.step()


def make_envs(env_id: str, settings: dict, config: Config) -> Any:
    n_cells = len(cluster_of(gym.make(env_id, **settings)).users)
    return gym.make_vec(env_id, 2 * math.ceil(config.n_stations / 2 / n_cells), **settings)


def train(env_id: str, settings: dict, frames: int, seed: int = 0, **hyperparameters: Any) -> Policy:
    config, rng = Config(**hyperparameters), np.random.default_rng(seed)
    training_part = {"channel_part": "training"} if settings.get("channels") is not None else {}
    trainer, envs = Trainer(config, rng), make_envs(env_id, training_part | settings, config)
    rollout_frames = envs.num_envs * envs.episode_frames
    for done in range(0, frames, rollout_frames):
        log = trainer.update(envs, done / frames, rng)
        values = (f"{name} {value:.3f}" for name, value in log.items())
        print(f"{done + rollout_frames:>11,} frames:", ", ".join(values), flush=True)
    return trainer.policy.eval()


class Agent:
    """The deterministic policy with Stable-Baselines3's `predict`, as `compare` takes, in any size of env."""

    def __init__(self, policy: Policy, cluster: Cluster, action_for: Any) -> None:
        self.policy, self.cluster, self.action_for = policy, cluster, action_for

    def predict(
        self, observation: ndarray, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[ndarray, ndarray]:
        """The action for one observation or a batch, and the memory of the fading as the next `state`."""
        observations = observation.reshape(-1, observation.shape[-1])
        memory = np.full((len(observations), 2, len(self.cluster.serving)), np.nan, np.float32)
        if state is not None:
            is_first = False if episode_start is None else np.reshape(episode_start, (-1, 1, 1))
            memory = np.where(is_first, memory, state)
        frame = self.cluster.read(observations, memory)
        actions = self.action_for(**self.policy.act(self.cluster, frame)[0], observation=observations)
        return actions.reshape(*observation.shape[:-1], -1), np.stack([frame.snr, frame.running_snr], 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Train the agent, and score it on validation drops.")
    parser.add_argument("--env", default="EEClusterTraffic-v0")
    parser.add_argument("--settings", type=json.loads, default={}, help="keywords of gym.make, as JSON")
    parser.add_argument("--frames", type=int, default=2_000_000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    torch.set_num_threads(1)  # The networks are too small to gain from more.
    env: Any = gym.make(args.env, **args.settings)
    policy = train(args.env, args.settings, args.frames, args.seed)
    agent = Agent(policy, cluster_of(env), env.unwrapped.action_for)
    print(ee_agents.compare(env, {"reinforce": agent}, drops=50, part="validation"))
