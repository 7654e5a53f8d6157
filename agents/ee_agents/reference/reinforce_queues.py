"""A model-free policy gradient for ee-gym with traffic and sleep levels, in one file to run or to copy.

A station has three controls, and the policy is a Gaussian over each, with a mean μ from a network:

- The gate. A station with bits in its queues sends if its gate is positive.
- The depth. A station without bits sleeps at the level that its depth names. Any packet wakes it.
- The power. A station that sends has a log power for each slot, which is one of its subcarriers.

One network gives the gate and the depth. A second network, which knows who sends, then gives the powers.

There is no critic. Episodes come in pairs with the same channels and arrivals (common random numbers), and
with antithetic noise +ε and −ε on one control. Each episode's return is the baseline of the other, so an
advantage A is the difference between the two. REINFORCE's gradient for a mean is A ε / σ². An update plays
all pairs, normalizes that gradient to g, and takes one epoch of steps on the mean over decisions of

    − g μ  +  proximal_coef · (μ − μ in the rollout)²  +  limit_coef · (μ − μ clipped to its limits)²

The file has five parts: the update, the estimator, the networks, the features, and how to run them. Shapes
are in T frames, B envs, P = B / 2 pairs, N subcarriers, M stations, K users, D decisions (each by one station
in one frame), and C users of a cell. Log powers and log SNRs are in units of 20 dB. Backlogs and arrivals are
in bit/s/Hz, as the spectral efficiency that would send them in one frame.
"""

import argparse
import dataclasses
import json
import math
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from gymnasium.envs.registration import load_env_creator
from numpy import ndarray
from torch import Tensor, nn
from torch.nn import functional as F

import ee_agents
from ee_gym import Problem

GATE, DEPTH, POWER = range(3)  # Indices into a station's 2 + N controls. The N powers start at POWER.
FIRST, SECOND = slice(0, None, 2), slice(1, None, 2)  # The envs 2i and 2i + 1 are a pair.

# 1. The update


@dataclasses.dataclass(frozen=True)
class Config:
    learning_rate: float = 1e-2  # Muon's learning rate at its peak.
    width: int = 32  # The size of a hidden layer.
    n_stations: int = 384  # The stations in all envs of a rollout together.
    batch_size: int = 1200  # The decisions in a gradient step.
    power_share: float = 0.5  # The share of the pairs that have noise on the power.
    depth_share: float = 0.125  # The share for the depth, if there are sleep levels. The gate has the rest.
    std: float = 0.2  # σ of every control, at the start.
    proximal_coef: float = 4.0  # The weight of the penalty on a mean's move from its value in the rollout.
    limit_coef: float = 2.0  # The weight of the penalty on a mean beyond its limits.
    max_grad_norm: float = 0.1


MUON_OVER_ADAM = 4  # The ratio of the two optimizers' learning rates.
LOG_POWER_LIMITS = -1.9, 0.1  # From −38 dB to +2 dB.
MARGIN_IN_STD = 1.5  # A gate or depth stays this near to another choice, so that the noise still explores.
SHARE_WITHOUT_GRADIENT = 0.1  # This share of the decisions with g = 0 is used, for the sake of the penalties.


class Trainer:
    """The policy and its optimizers."""

    def __init__(self, config: Config, rng: np.random.Generator) -> None:
        check_network_memory(config)
        self.config = config
        with torch.random.fork_rng(devices=[]):  # The caller's random state stays as it was.
            torch.default_generator.manual_seed(int(rng.integers(MAX_SEED)))
            self.policy = QueuePolicy(config.width)

        for_muon, for_adam = [], []
        for name, parameter in self.policy.named_parameters():
            if parameter.ndim == 2 and "head" not in name:
                for_muon.append(parameter)
            else:
                for_adam.append(parameter)
        self.muon = torch.optim.Muon(
            for_muon, momentum=0.8, weight_decay=0.01, adjust_lr_fn="match_rms_adamw"
        )
        self.adam = torch.optim.Adam(for_adam, betas=(0.9, 0.99), fused=True)

    def update(self, envs: Any, progress: float, rng: np.random.Generator) -> dict[str, float]:
        """Play an episode in each env, learn from it, and return what to log.

        `progress` runs from 0 to 1 over the training.
        """
        config, constants = self.config, constants_of(envs)
        learning_rate = config.learning_rate * learning_rate_scale(progress)
        self.muon.param_groups[0]["lr"] = learning_rate
        self.adam.param_groups[0]["lr"] = learning_rate / MUON_OVER_ADAM

        # Each pair explores one control.
        noisy_control = assign_controls(config, constants, envs.num_envs // 2, rng)
        std = noise_std(config, constants, noisy_control, progress)
        rollout = play_pairs(self.policy, envs, std, rng)

        advantages = estimate_advantages(rollout, noisy_control)
        gate_gradients, power_gradients = estimate_gradients(constants, rollout, advantages)

        # The gate's only boundary is at 0. The depth's outermost boundaries are one level from ±1.
        depth_boundary = max(1 - 2 / (constants.n_levels + 1), 0)
        gate_limit = torch.tensor([0.0, depth_boundary]) + MARGIN_IN_STD * config.std
        self.train_epoch(self.policy.gate, rollout.gates, gate_gradients, (-gate_limit, gate_limit), rng)
        self.train_epoch(self.policy.power, rollout.powers, power_gradients, LOG_POWER_LIMITS, rng)

        return {
            "reward": float(rollout.rewards.mean()),
            "share_sending": float(rollout.powers.deciding.mean()),
            "share_apart": float(rollout.apart.mean()),
        }

    def train_epoch(
        self,
        network: nn.Module,
        decisions: "Decisions",
        gradients: ndarray,
        limits: tuple[Any, Any],
        rng: np.random.Generator,
    ) -> None:
        """Move the network's means along `gradients` (D, controls), in one pass over shuffled minibatches.

        The gradients hold only near the policy that played. The proximal penalty keeps the means there, as
        the KL penalty of PPO does.
        """
        config = self.config
        has_gradient = gradients.any(axis=1)
        is_drawn = rng.random(len(gradients)) < SHARE_WITHOUT_GRADIENT
        used = rng.permutation(np.flatnonzero(has_gradient | is_drawn))
        if len(used) == 0:
            return

        mean_size = abs(gradients[used]).mean(axis=0)
        normalized = torch.from_numpy(gradients / (mean_size + 1e-12)).float()  # g
        old_mean = torch.from_numpy(decisions.mean)

        n_batches = math.ceil(len(used) / config.batch_size)
        for batch in torch.from_numpy(used).chunk(n_batches):
            mean = network(*(part[batch] for part in decisions.inputs))
            proximal_penalty = config.proximal_coef * (mean - old_mean[batch]) ** 2
            limit_penalty = config.limit_coef * (mean - mean.detach().clamp(*limits)) ** 2
            penalty = (proximal_penalty + limit_penalty).mean(dim=1)
            surrogate = (normalized[batch] * mean).sum(dim=1)  # Its gradient for μ is g.
            loss = (penalty - surrogate).mean()

            self.policy.zero_grad()  # The other network then has no gradients, so the optimizers skip it.
            loss.backward()
            nn.utils.clip_grad_norm_(network.parameters(), config.max_grad_norm)
            self.muon.step()
            self.adam.step()


WARM_UP_START, WARM_UP_SLOPE = 0.1, 30  # The learning rate reaches its peak after 3% of the run.
DECAY_LENGTH, DECAY_END = 0.7, 1.01  # It falls over the last 70%, and would reach 0 just after the end.


def learning_rate_scale(progress: float) -> float:
    """Return the learning rate as a share of its peak: a linear warm-up, a plateau and a linear decay."""
    warm_up = WARM_UP_START + WARM_UP_SLOPE * progress
    decay = (DECAY_END - progress) / DECAY_LENGTH
    return min(warm_up, 1, decay)


# 2. The estimator

POWER_STD_DECAY = 4  # Over a run, σ of the power falls exponentially by this factor.
NOISE_SHARE_WHILE_APART = 0.25
USUAL_ADVANTAGES = np.array([3, 10, 0.5])  # By control, in a station's static costs for a frame.


class Decisions(NamedTuple):
    """One network's D decisions, in a frame or in a whole rollout."""

    deciding: ndarray  # (B, M) or (T, B, M), in which D entries are true
    inputs: list[Tensor]  # (D, ...) each
    mean: ndarray  # (D, 2) the gate and the depth, or (D, N) the log powers


class Rollout(NamedTuple):
    gates: Decisions  # by the stations that are awake
    powers: Decisions  # by the stations that send
    noise: ndarray  # (T, B, M, 2 + N)
    busy: ndarray  # (T, B, M) whether a cell has bits
    rewards: ndarray  # (T, B, M) for each cell
    apart: ndarray  # (T, P, M) whether a cell's queues or sleep state differ within a pair after the frame


def assign_controls(
    config: Config, constants: "EnvConstants", n_pairs: int, rng: np.random.Generator
) -> ndarray:
    """Return (P,) the control that has noise in each pair, by systematic sampling of the config's shares."""
    depth_share = config.depth_share if constants.n_levels else 0
    depth_end = 1 - config.power_share
    gate_end = depth_end - depth_share
    positions = (np.arange(n_pairs) + rng.random()) / n_pairs  # evenly spaced in [0, 1)
    return np.searchsorted([gate_end, depth_end], positions)


def noise_std(config: Config, constants: "EnvConstants", noisy_control: ndarray, progress: float) -> ndarray:
    """Return (P, 1, 2 + N) σ of each pair's controls, which is 0 for all but its noisy control."""
    std = np.zeros((len(noisy_control), 1, POWER + constants.n_subcarriers), np.float32)
    std[noisy_control == GATE, :, GATE] = config.std
    std[noisy_control == DEPTH, :, DEPTH] = config.std
    std[noisy_control == POWER, :, POWER:] = config.std / POWER_STD_DECAY**progress
    return std


def play_pairs(policy: "QueuePolicy", envs: Any, std: ndarray, rng: np.random.Generator) -> Rollout:
    """Play a whole episode in each env, with noise of `std` (P, 1, 2 + N)."""
    constants, n_pairs = constants_of(envs), len(std)
    explores_power = std[..., POWER] > 0

    seeds = rng.integers(MAX_SEED, size=n_pairs)
    observations, _ = envs.reset(seed=seeds.repeat(2).tolist())  # One seed gives one channel and traffic.
    frame = frame_of(constants, envs.decode(observations), blank_memory(constants, envs.num_envs))
    apart = np.zeros((n_pairs, constants.n_stations), bool)

    most_decisions = envs.episode_frames * envs.num_envs * constants.n_stations
    gates, powers = DecisionBuffer(most_decisions), DecisionBuffer(most_decisions)
    steps = []
    for _ in range(envs.episode_frames):
        noise = paired_noise(std, apart, rng)
        allocation, gate_decisions, power_decisions = policy.act(constants, frame, noise, explores_power)
        actions = envs.action_for(**allocation, observation=observations)
        observations, *_, info = envs.step(actions)
        next_frame = frame_of(constants, envs.decode(observations), frame.memory)
        apart = cells_apart(constants, next_frame)

        gates.add(gate_decisions)
        powers.add(power_decisions)
        steps.append((noise, frame.busy, cell_rewards(constants, info), apart))
        frame = next_frame

    noise, busy, rewards, apart = map(np.stack, zip(*steps, strict=True))
    return Rollout(gates.decisions(), powers.decisions(), noise, busy, rewards, apart)


def paired_noise(std: ndarray, apart: ndarray, rng: np.random.Generator) -> ndarray:
    """Return (B, M, 2 + N) one frame's noise, which is antithetic in the cells (P, M) that are not apart."""
    n_pairs, n_stations = apart.shape
    n_controls = std.shape[-1]
    first = std * rng.standard_normal((n_pairs, n_stations, n_controls), np.float32)

    # While a pair is apart, its gates and depths seldom get noise, so that it can meet again.
    is_quiet = apart & (rng.random(apart.shape) > NOISE_SHARE_WHILE_APART)
    first[is_quiet, :POWER] = 0
    second = -first

    # Envs in different states must choose independently, or neither return is a baseline for the other.
    flips_sign = apart & (rng.random(apart.shape) > 0.5)
    second[flips_sign, :POWER] *= -1

    noise = np.empty((2 * n_pairs, n_stations, n_controls), np.float32)
    noise[FIRST], noise[SECOND] = first, second
    return noise


def cells_apart(constants: "EnvConstants", frame: "Frame") -> ndarray:
    """Return (P, M) whether a cell's queues or its station's sleep state differ within a pair."""
    queue_differs = frame.queued_bits[FIRST] != frame.queued_bits[SECOND]
    level_differs = frame.sleep_level[FIRST] != frame.sleep_level[SECOND]
    waking_differs = frame.time_to_wake[FIRST] != frame.time_to_wake[SECOND]
    return (constants.cell_totals(queue_differs) > 0) | level_differs | waking_differs


def cell_rewards(constants: "EnvConstants", info: dict[str, ndarray]) -> ndarray:
    """Return (B, M) each cell's part of the env's reward, in units of a station's static cost for a frame."""
    consumed_w = np.einsum("bnm->bm", info["slot_consumed_power_w"])
    energy_cost = constants.cost_per_watt * consumed_w
    backlog_cost = constants.cost_per_queued_bit * info["queued_bits"]
    drop_cost = constants.cost_per_dropped_bit * info["dropped_bits"]
    return -(energy_cost + constants.cell_totals(backlog_cost + drop_cost))


def estimate_advantages(rollout: Rollout, noisy_control: ndarray) -> ndarray:
    """Return (T, B, M) each cell's return minus its return in the pair's other env, until the two meet again.

    Once the two are in the same state, what follows no longer depends on the earlier noise. That is
    judged cell by cell, which neglects the interference of neighbours that still differ. There is no
    discount, which would reward putting off the cost of sending.
    """
    difference = rollout.rewards[:, FIRST] - rollout.rewards[:, SECOND]  # (T, P, M)
    for t in reversed(range(len(difference) - 1)):
        difference[t] += rollout.apart[t] * difference[t + 1]

    # A power's advantage is the sum over all cells that send in the frame, since they interfere. A gate's has
    # only its own cell: if it paid for interfering now but not for interfering later, it would wait for ever.
    sends = rollout.powers.deciding
    shares_credit = (sends[:, FIRST] | sends[:, SECOND]) & (noisy_control == POWER)[:, None]
    senders_total = (difference * shares_credit).sum(axis=-1, keepdims=True)
    difference = np.where(shares_credit, senders_total, difference)

    # Unusually noisy episodes are scaled down, or the few cells with long backlogs would dominate the update.
    n_nonzero = (difference != 0).sum(axis=0)
    root_mean_square = np.sqrt((difference**2).sum(axis=0) / (1 + n_nonzero))  # (P, M)
    difference /= root_mean_square + USUAL_ADVANTAGES[noisy_control, None]

    advantages = np.empty(sends.shape)
    advantages[:, FIRST], advantages[:, SECOND] = difference, -difference
    return advantages


def estimate_gradients(
    constants: "EnvConstants", rollout: Rollout, advantages: ndarray
) -> tuple[ndarray, ndarray]:
    """Return REINFORCE's gradients for the means of the gate network (D, 2) and the power network (D, N).

    Each is advantage × noise. The factor 1 / σ² is left out, because `train_epoch` normalizes them.
    """
    sends = rollout.powers.deciding
    power_gradients = advantages[sends, None] * rollout.noise[sends, POWER:]

    awake = rollout.gates.deciding
    mean, noise, busy = rollout.gates.mean, rollout.noise[awake, :POWER], rollout.busy[awake]
    # Where +ε and −ε lead to the same choice, the gradient's expectation is 0 and a sample is only variance.
    flips_gate = abs(noise[:, GATE]) > abs(mean[:, GATE])
    one_level = level_at(constants, mean[:, DEPTH] + noise[:, DEPTH])
    other_level = level_at(constants, mean[:, DEPTH] - noise[:, DEPTH])
    matters = np.stack([busy & flips_gate, ~busy & (one_level != other_level)], axis=-1)
    gate_gradients = advantages[awake, None] * noise * matters
    return gate_gradients, power_gradients


class DecisionBuffer:
    """Collects one network's decisions over a rollout. Joining lists instead would hold the inputs twice."""

    def __init__(self, capacity: int) -> None:
        self.capacity, self.size = capacity, 0
        self.deciding: list[ndarray] = []
        self.means: list[ndarray] = []
        self.inputs: list[Tensor] = []

    def add(self, decisions: Decisions) -> None:
        if not self.inputs:
            self.inputs = [part.new_empty((self.capacity, *part.shape[1:])) for part in decisions.inputs]
        end = self.size + len(decisions.mean)
        for stored, part in zip(self.inputs, decisions.inputs, strict=True):
            stored[self.size : end] = part
        self.size = end
        self.deciding.append(decisions.deciding)
        self.means.append(decisions.mean)

    def decisions(self) -> Decisions:
        inputs = [stored[: self.size] for stored in self.inputs]
        return Decisions(np.stack(self.deciding), inputs, np.concatenate(self.means))


# 3. The networks

N_USER_FEATURES, N_SLOT_FEATURES = 26, 5
FILL_FEATURE = 0  # The index of the queue's fill among a user's features.
INITIAL_GATE, INITIAL_DEPTH = 0.1, 0.0  # A station starts by sending at once.
INITIAL_LOG_POWER, INITIAL_CUT = -0.2, -0.5  # Together they start it 5 dB below the reference power.
INITIAL_WEIGHT_GAIN = 1.2
CUT_SHARPNESS = 3  # β of the softplus


class QueuePolicy(nn.Module):
    """The two networks, and how their outputs become an allocation."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.gate = GateNetwork(width)
        self.power = PowerNetwork(width)

    @torch.no_grad()
    def act(
        self,
        constants: "EnvConstants",
        frame: "Frame",
        noise: ndarray | None = None,
        explores_power: ndarray | None = None,
    ) -> tuple[dict[str, Any], Decisions, Decisions]:
        """Return the keywords of `action_for`, and the decisions of the gate network and the power network.

        Training passes the `noise` (B, M, 2 + N), and (P, 1) whether each pair `explores_power`.
        """
        awake, busy = frame.time_to_wake == 0, frame.busy
        controls = (
            np.zeros((*awake.shape, POWER + constants.n_subcarriers)) if noise is None else noise.copy()
        )

        # The stations that are awake set their gates and depths, as if all that can send did.
        gates = decide(self.gate, awake, user_inputs(constants, frame, awake, active=awake & busy))
        controls[awake, :POWER] += gates.mean
        if explores_power is not None:
            # The second env copies the first's gate and depth where it can, so that only the powers differ.
            copies = explores_power & awake[FIRST] & (busy[FIRST] == busy[SECOND])
            controls[SECOND][copies, :POWER] = controls[FIRST][copies, :POWER]

        # The stations that send set their powers.
        sends = awake & busy & (controls[..., GATE] > 0)
        inputs = user_inputs(constants, frame, sends, active=sends) + slot_inputs(constants, frame, sends)
        powers = decide(self.power, sends, inputs)
        controls[sends, POWER:] += powers.mean
        return allocation_of(constants, frame, sends, controls), gates, powers


def decide(network: nn.Module, deciding: ndarray, arrays: list[ndarray]) -> Decisions:
    inputs = [torch.from_numpy(array) for array in arrays]
    return Decisions(deciding, inputs, network(*inputs).numpy())


def allocation_of(
    constants: "EnvConstants", frame: "Frame", sends: ndarray, controls: ndarray
) -> dict[str, Any]:
    """Return the keywords of `action_for` for the stations' controls (B, M, 2 + N)."""
    power_w = sends[..., None] * constants.reference_w[:, None] * linear(controls[..., POWER:])
    allocation = {"power_w": power_w.swapaxes(1, 2)}  # (B, N, M)
    if constants.n_levels:
        is_asleep = frame.sleep_level > 0
        level = np.where(is_asleep, frame.sleep_level, level_at(constants, controls[..., DEPTH]))
        allocation["sleep_level"] = np.where(frame.busy, 0, level)
    return allocation


def level_at(constants: "EnvConstants", depth: ndarray) -> ndarray:
    """Return the sleep level for a depth. The levels, with 0 for awake, take equal parts of [−1, 1]."""
    share = (depth + 1) / 2
    return np.floor(share * (constants.n_levels + 1)).clip(0, constants.n_levels)


class UserNetwork(nn.Module):
    """A perceptron that all users share, with pooling over each cell's users so that it fits every size."""

    def __init__(self, width: int, initial_outputs: list[float]) -> None:
        super().__init__()
        self.embed = nn.Linear(N_USER_FEATURES, width)
        self.encode = nn.Linear(width, width)
        self.context = nn.Linear(2 * width, width)
        self.hidden = nn.Linear(width, width, bias=False)
        self.head = nn.Linear(width, len(initial_outputs))
        for layer in (self.embed, self.encode, self.hidden):
            nn.init.orthogonal_(layer.weight, INITIAL_WEIGHT_GAIN)
        nn.init.zeros_(self.head.weight)
        self.head.bias.data = torch.tensor(initial_outputs)

    def user_outputs(self, features: Tensor, has_bits: Tensor, backlog_share: Tensor) -> Tensor:
        """Return (D, C, outputs), from the arrays that `user_inputs` describes."""
        users = F.silu(self.embed(features))
        users = F.silu(self.encode(users))  # (D, C, width)

        cell_max = (users * has_bits[..., None]).amax(dim=1)
        cell_mean = (users * backlog_share[..., None]).sum(dim=1)
        cell = torch.cat([cell_max, cell_mean], dim=-1)

        hidden = F.silu(self.hidden(users) + self.context(cell)[:, None])
        return self.head(hidden)


class GateNetwork(UserNetwork):
    def __init__(self, width: int) -> None:
        super().__init__(width, [INITIAL_GATE, INITIAL_DEPTH])

    def forward(self, features: Tensor, has_bits: Tensor, backlog_share: Tensor) -> Tensor:
        """Return (D, 2) the mean gate and depth."""
        user_gate, user_depth = self.user_outputs(features, has_bits, backlog_share).unbind(dim=-1)

        # Any user with bits can open the gate, and a filling queue pushes it open. An empty cell's gate is 0.
        user_gate = user_gate + features[..., FILL_FEATURE] / 2
        cell_has_bits = has_bits.any(dim=1, keepdim=True)
        user_gate = user_gate.masked_fill(~has_bits, 0)
        user_gate = user_gate.masked_fill(~has_bits & cell_has_bits, -math.inf)
        gate = user_gate.amax(dim=1)

        depth = (user_depth * backlog_share).sum(dim=1)
        return torch.stack([gate, depth], dim=-1)


class PowerNetwork(UserNetwork):
    """A slot's log power is its station's level + shift − softplus(cut), which is concave in its features.

    The shift and the cut are linear in the slot's features. A user's outputs are its vote on the level and
    the coefficients of both, and a slot takes the coefficients of the user whom it is likely to serve.
    """

    def __init__(self, width: int) -> None:
        shift = [0.0] * N_SLOT_FEATURES
        cut = [INITIAL_CUT] + [0.0] * (N_SLOT_FEATURES - 1)  # A slot's first feature is the constant 1.
        super().__init__(width, [INITIAL_LOG_POWER, *shift, *cut])

    def forward(
        self,
        features: Tensor,
        has_bits: Tensor,
        backlog_share: Tensor,
        slot_features: Tensor,
        likely_user: Tensor,
    ) -> Tensor:
        """Return (D, N) the mean log powers."""
        outputs = self.user_outputs(features, has_bits, backlog_share)
        n_decisions, cell_size = backlog_share.shape

        # Look up each slot's coefficients in a table with a row for each user of each decision.
        table = outputs[..., 1:].flatten(0, 1)
        row = cell_size * torch.arange(n_decisions)[:, None] + likely_user
        coefficients = F.embedding(row, table).mT  # (D, 2 × N_SLOT_FEATURES, N)
        coefficients = coefficients.unflatten(1, (2, N_SLOT_FEATURES))
        shift, cut = (coefficients * slot_features[:, None]).sum(dim=2).unbind(dim=1)

        level = (outputs[..., 0] * backlog_share).sum(dim=1, keepdim=True)
        return level + shift - F.softplus(cut, CUT_SHARPNESS)


# 4. The features

LN_20_DB = math.log(100)
MIN_GAIN = 1e-17  # In 1/W. It stands for a missing link.
MAX_LOG_VALUE = 4  # 80 dB
RUNNING_MEAN_FRAMES = 50
LEAKAGE_SCALE = 30  # It lifts a leakage to where log1p bends.


class Frame(NamedTuple):
    """What the agent reads from a batch of observations. An SNR or INR is at the reference power."""

    log_gain: ndarray  # (B, N, M, K)
    inr: ndarray  # (B, M, K) linear, each interfering link's geometric mean over the band
    log_snr: ndarray  # (B, K) each user's mean over the band
    queued_bits: ndarray  # (B, K)
    backlog: ndarray  # (B, K)
    cell_backlog: ndarray  # (B, M)
    busy: ndarray  # (B, M) whether a cell has bits
    sleep_level: ndarray  # (B, M)
    time_to_wake: ndarray  # (B, M) over the longest possible
    features: ndarray  # (B, K, 14) a user's own features, which do not depend on who sends
    memory: ndarray  # (B, 2, K) `log_snr` and its running mean, for the next frame


def blank_memory(constants: "EnvConstants", n_envs: int) -> ndarray:
    """Return the memory before an episode's first frame, which is all NaN."""
    return np.full((n_envs, 2, len(constants.serving)), np.nan, np.float32)


def frame_of(constants: "EnvConstants", parts: dict[str, ndarray], memory: ndarray) -> Frame:
    """Read the `parts` that the env's `decode` returns, with the `memory` of the previous frame."""
    cell = constants.serving  # of each user

    # The channel.
    log_gain = np.log(parts["gain"].astype(np.float32).clip(min=MIN_GAIN)) / LN_20_DB
    mean_log_gain = np.einsum("bnmk->bmk", log_gain) / constants.n_subcarriers
    link_log_snr = mean_log_gain + constants.log_reference[:, None]  # (B, M, K)
    log_snr = link_log_snr[:, cell, np.arange(len(cell))]
    inr = linear(link_log_snr) * (1 - constants.is_own_user)

    # Its history.
    memory = np.where(np.isnan(memory), log_snr[:, None], memory)
    previous_log_snr, running_log_snr = memory[:, 0], memory[:, 1]
    running_log_snr = running_log_snr + (log_snr - running_log_snr) / RUNNING_MEAN_FRAMES

    # The queues.
    fill = (parts["queued_bits"] / constants.capacity_bits).astype(np.float32)
    backlog = fill * constants.capacity
    arrivals = parts["arrival_rate_bps"].astype(np.float32) * constants.frame_s / constants.symbols_per_frame
    cell_backlog = constants.cell_totals(backlog)
    cell_arrivals = constants.cell_totals(arrivals)

    # The stations. Without sleep levels they are always awake.
    zeros = np.zeros(cell_backlog.shape, np.int64)
    sleep_level = parts.get("sleep_level", zeros)
    time_to_wake = parts.get("frames_to_wake", zeros) / max(constants.most_frames_to_wake, 1)

    # These numbers only centre each feature roughly, and scale it to about 1.
    features = {
        "fill": 3 * fill,
        "has bits": 2 * np.sign(fill) - 1,
        "log backlog": np.log(backlog + 0.05) / 1.5,
        "backlog": backlog.clip(0, 12) / 2 - 0.5,
        "the cell's log backlog": np.log(cell_backlog[:, cell] + 0.1) - 1,
        "the cell's backlog": cell_backlog[:, cell].clip(0, 16) / 2 - 1.5,
        "log arrivals": np.log(arrivals + 1e-3) + 1.5,
        "the cell's log arrivals": np.log(cell_arrivals[:, cell] + 1e-3) + 0.5,
        "the cell's arrivals": cell_arrivals[:, cell].clip(0, 4) - 1,
        "SNR": 1.5 * log_snr.clip(-2, 2.5) - 1.5,
        "running mean of the SNR": 1.5 * running_log_snr.clip(-2, 2.5) - 1.5,
        "INR if all stations send": np.log1p(inr.sum(axis=1)) / 2 - 1.5,
        "depth of the fade": 8 * (log_snr - running_log_snr).clip(-0.5, 0.5),
        "trend of the fade": 15 * (log_snr - previous_log_snr).clip(-0.2, 0.2),
    }
    return Frame(
        log_gain=log_gain,
        inr=inr,
        log_snr=log_snr,
        queued_bits=parts["queued_bits"],
        backlog=backlog,
        cell_backlog=cell_backlog,
        busy=cell_backlog > 0,
        sleep_level=sleep_level,
        time_to_wake=time_to_wake.astype(np.float32),
        features=np.stack(list(features.values()), axis=-1),
        memory=np.stack([log_snr, running_log_snr], axis=1),
    )


def user_inputs(constants: "EnvConstants", frame: Frame, deciding: ndarray, active: ndarray) -> list[ndarray]:
    """Describe the users of the `deciding` stations (B, M), supposing that the `active` stations send.

    Returns their features (D, C, N_USER_FEATURES), whether each has bits (D, C), and each user's share of its
    cell's backlog (D, C).
    """
    env, station = np.nonzero(deciding)  # (D,) each
    user = constants.cell_users[station]  # (D, C)

    # The states of a user's interferers are summed, each weighted by its INR. The first state is "active".
    inr = frame.inr[env[:, None], :, user]  # (D, C, M)
    weighted_states = inr @ neighbour_states(constants, frame, active, env, station)
    interference = np.log1p(weighted_states[..., :1]) / 2 - 1
    total_inr = np.einsum("dcm->dc", inr)[..., None]
    mean_states = 2 * weighted_states / (1 + total_inr) - 1

    # A station's leakage is its INR at the active neighbours' users, each over that user's own SNR.
    is_served = active[:, constants.serving].astype(np.float32)
    sensitivity = LEAKAGE_SCALE * is_served / (1 + linear(frame.log_snr))  # (B, K)
    # One sum counts each user with bits once, and a second counts it by its backlog.
    victim_weights = np.stack([sensitivity * np.sign(frame.backlog), sensitivity * frame.backlog])
    leakage = np.einsum("dk,wdk->dw", frame.inr[env, station], victim_weights[:, env])
    station_features = np.concatenate([np.log1p(leakage) - 1, constants.setting_features[station]], axis=-1)
    station_features = station_features[:, None].repeat(user.shape[1], axis=1)

    own_features = frame.features[env[:, None], user]
    features = np.concatenate([own_features, interference, mean_states, station_features], axis=-1)
    backlog = frame.backlog[env[:, None], user]
    weight = constants.is_real_user[station] * (backlog + 1e-6)  # An empty cell's users share equally.
    return [features, backlog > 0, weight / weight.sum(axis=1, keepdims=True)]


def neighbour_states(
    constants: "EnvConstants", frame: Frame, active: ndarray, env: ndarray, station: ndarray
) -> ndarray:
    """Return (D, M, 5) what each deciding station knows of every station, as values from 0 to 1."""
    # A station sees only which neighbours are fuller. That breaks ties, so stations can take turns.
    fullness = frame.cell_backlog / constants.backlog_scale
    comparison = np.sign(fullness[env] - fullness[env, station, None])
    is_fuller = active[env] * comparison / 2 + 0.5

    is_waking = np.sign(frame.cell_backlog * frame.time_to_wake)
    waking_progress = is_waking * (1 - frame.time_to_wake)
    sleep_depth = (frame.sleep_level / max(constants.n_levels, 1)).astype(np.float32)
    return np.stack([active[env], is_fuller, is_waking[env], waking_progress[env], sleep_depth[env]], axis=-1)


def slot_inputs(constants: "EnvConstants", frame: Frame, sends: ndarray) -> list[ndarray]:
    """Describe the slots of the stations that send (B, M).

    Returns their features (D, N_SLOT_FEATURES, N), and (D, N) the place in its cell of each slot's likely
    user. That user is only what the network sees. The env's rule picks the user whom a slot serves.
    """
    n_subcarriers, n_stations = constants.n_subcarriers, constants.n_stations
    env, station = np.nonzero(sends)  # (D,) each
    user = constants.cell_users[station]  # (D, C)
    n_decisions, cell_size = user.shape
    decision = np.arange(n_decisions)
    is_other_sender = sends[env] & (np.arange(n_stations) != station[:, None])  # (D, M)

    # Each user's SNR and INR on each subcarrier.
    link_log_snr = frame.log_gain[env[:, None], :, :, user] + constants.log_reference  # (D, C, N, M)
    log_snr = link_log_snr[decision, :, :, station]  # (D, C, N)
    link_snr = linear(link_log_snr).reshape(n_decisions, cell_size * n_subcarriers, n_stations)
    inr = link_snr @ is_other_sender[..., None].astype(np.float32)
    log_inr = np.log1p(inr).reshape(log_snr.shape) / LN_20_DB

    # The likely user has a strong link, little interference and a long queue. The mix is a heuristic.
    log_backlog = np.log(frame.backlog[env[:, None], user] + 1e-30)
    rank = log_snr - log_inr / 2 + log_backlog[..., None] / 2
    likely_user = rank.argmax(axis=1)  # (D, N)
    at_likely_user = decision[:, None], likely_user, np.arange(n_subcarriers)

    # A slot's leakage is its INR at the other senders' likely users, each over that user's own SNR.
    suffered = np.zeros((*sends.shape, n_subcarriers, n_stations), np.float32)  # (B, victim, N, interferer)
    own_snr = linear(log_snr[at_likely_user])
    suffered[env, station] = linear(link_log_snr[at_likely_user]) / (1 + own_snr[..., None])
    caused = suffered[env, :, :, station]  # (D, victim, N)
    leakage = np.einsum("dmn,dm->dn", caused, is_other_sender)

    snr_over_mean = log_snr - frame.log_snr[env[:, None], user][..., None]
    inr_over_mean = log_inr - log_inr.mean(axis=2, keepdims=True)
    position = np.arange(n_subcarriers, dtype=np.float32) / (2 * n_subcarriers) - 0.25
    features = {
        "constant": np.ones_like(leakage),
        "SNR over the band's mean": snr_over_mean[at_likely_user].clip(-1, 1),
        "INR over the band's mean": inr_over_mean[at_likely_user],
        "leakage": np.log1p(LEAKAGE_SCALE * leakage) / LN_20_DB,
        "position, since the env fills the slots in order": np.broadcast_to(position, leakage.shape),
    }
    return [np.stack(list(features.values()), axis=1), likely_user]


def linear(log_value: ndarray) -> ndarray:
    """Convert from units of 20 dB."""
    return np.exp(LN_20_DB * log_value.clip(-MAX_LOG_VALUE, MAX_LOG_VALUE))


REFERENCE_OVER_STATIC = 2  # At the reference power, the amplifier draws this multiple of the static power.
USUAL_STATIC_OVER_BACKLOG_COST, USUAL_CAPACITY = 15, 20
RATIO_LIMITS = 0.05, 20
BITS_PER_MBIT = 1e6


class EnvConstants:
    """What the agent knows of an env's settings.

    Args:
        problem: The env's constants. Its gains are not used.
        settings: An object with the env's settings as attributes, such as the env itself.
        largest: What `decode` returns for the upper bound of the observation space.
    """

    def __init__(self, problem: Problem, settings: Any, largest: dict[str, ndarray]) -> None:
        self.n_subcarriers, self.n_stations, _ = problem.gain.shape
        self.n_levels = int(np.max(largest.get("sleep_level", 0)))
        self.most_frames_to_wake = int(np.max(largest.get("frames_to_wake", 0)))

        # The cells. Smaller cells repeat their users up to C, and a repeated user gets no share.
        self.serving = problem.serving  # (K,)
        self.is_own_user = (self.serving == np.arange(self.n_stations)[:, None]).astype(np.float32)  # (M, K)
        cell_sizes = np.bincount(self.serving)
        users_by_cell = [np.flatnonzero(is_own) for is_own in self.is_own_user]
        self.cell_users = np.stack([np.resize(users, cell_sizes.max()) for users in users_by_cell])  # (M, C)
        self.is_real_user = np.arange(cell_sizes.max()) < cell_sizes[:, None]  # (M, C)

        # The powers (M,). A slot consumes θ + γ p, so θ / γ sets the scale of an efficient power.
        slots_per_limit = self.n_subcarriers if problem.constraint == "per_bs" else 1
        full_w = (problem.limit_w / slots_per_limit).mean(axis=0)
        static_w = (problem.static_power_w / problem.amplifier_factor).mean(axis=0)
        self.reference_w = np.minimum(full_w, REFERENCE_OVER_STATIC * static_w)  # at a log power of 0
        self.log_reference = (np.log(self.reference_w) / LN_20_DB).astype(np.float32)

        # The queues.
        self.frame_s = settings.frame_s
        self.symbols_per_frame = self.n_subcarriers * problem.bandwidth_hz * self.frame_s
        self.capacity_bits = settings.queue_packets * settings.packet_bits
        self.capacity = self.capacity_bits / self.symbols_per_frame

        # The costs of a frame. Their unit is the mean cost of keeping a station awake.
        per_watt = settings.energy_price * self.frame_s
        per_queued_bit = settings.backlog_price / BITS_PER_MBIT
        per_dropped_bit = settings.drop_price / BITS_PER_MBIT
        static_cost = per_watt * problem.static_power_w.sum(axis=0) + 1e-9  # (M,) above 0 if energy is free
        self.cost_per_watt = per_watt / static_cost.mean()
        self.cost_per_queued_bit = per_queued_bit / static_cost.mean()
        self.cost_per_dropped_bit = per_dropped_bit / static_cost.mean()
        # The best backlog to send at once grows with the square root of the static cost.
        self.backlog_scale = np.sqrt(static_cost / static_cost.mean()).astype(np.float32)

        # The networks see the settings only as ratios, each near 1 in the usual envs.
        ratios = [
            self.reference_w / static_w,
            full_w / self.reference_w,
            USUAL_STATIC_OVER_BACKLOG_COST * per_queued_bit * self.symbols_per_frame / static_cost,
            np.full(self.n_stations, self.capacity / USUAL_CAPACITY),
        ]
        clipped_ratios = np.stack(ratios, axis=-1).clip(*RATIO_LIMITS)
        self.setting_features = np.log(clipped_ratios, dtype=np.float32)  # (M, 4)

    def cell_totals(self, values: ndarray) -> ndarray:
        """Sum the users' values (..., K) over each cell, to (..., M)."""
        return values @ self.is_own_user.T


def constants_of(env: Any) -> EnvConstants:
    """Read a single or vector env's present settings, which `reset(options=...)` can change at any time."""
    env = env.unwrapped
    if env.arrival_rate_bps is None:
        raise ValueError("this agent needs an env with traffic; for full buffers, take reinforce.py")
    highest = getattr(env, "single_observation_space", env.observation_space).high
    return EnvConstants(env.problem_from(highest), env, env.decode(highest))


# 5. Training and acting

MAX_SEED = 2**62


def train(env_id: str, settings: dict, frames: int, seed: int = 0, **hyperparameters: Any) -> QueuePolicy:
    """Train on `gym.make(env_id, **settings)`. The hyperparameters are the fields of `Config`."""
    config = Config(**hyperparameters)
    rng = np.random.default_rng(seed)
    given = gym.make(env_id, **settings).unwrapped.spec.kwargs  # type: ignore[union-attr]
    if given.get("channels") is not None and "channel_part" not in given:
        settings = settings | {"channel_part": "training"}  # `compare` scores another part of them.
    trainer = Trainer(config, rng)
    envs = make_envs(env_id, settings, config)

    frames_per_update = envs.num_envs * envs.episode_frames
    for frames_done in range(0, frames, frames_per_update):
        log = trainer.update(envs, frames_done / frames, rng)
        values = [f"{name} {value:.3f}" for name, value in log.items()]
        print(f"{frames_done + frames_per_update:>11,} frames:", ", ".join(values), flush=True)
    return trainer.policy.eval()


def as_agent(policy: QueuePolicy, env: Any) -> "DeterministicAgent":
    """Return an agent for `env` with Stable-Baselines3's `predict`, as `ee_agents.compare` takes.

    The env may have any size. The agent belongs to this env, and follows changes in its settings.
    """
    return DeterministicAgent(policy, env)


class DeterministicAgent:
    def __init__(self, policy: QueuePolicy, env: Any) -> None:
        self.policy, self.env = policy, env.unwrapped

    def predict(
        self, observation: ndarray, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[ndarray, ndarray]:
        """Return the action for one observation or a batch, and the memory of the fading as the `state`."""
        observations = observation.reshape(-1, observation.shape[-1])
        constants, parts = constants_of(self.env), self.env.decode(observations)
        allocation, memory = deterministic_allocation(self.policy, constants, parts, state, episode_start)
        actions = self.env.action_for(**allocation, observation=observations)
        return actions.reshape(*observation.shape[:-1], -1), memory


def deterministic_allocation(
    policy: QueuePolicy, constants: EnvConstants, parts: dict[str, ndarray], state: Any, episode_start: Any
) -> tuple[dict[str, Any], ndarray]:
    """Return the keywords of `action_for` for a batch of decoded observations, and the next memory."""
    memory = blank_memory(constants, len(parts["gain"]))
    if state is not None:
        is_first_frame = False if episode_start is None else np.reshape(episode_start, (-1, 1, 1))
        memory = np.where(is_first_frame, memory, state)
    frame = frame_of(constants, parts, memory)
    allocation, _, _ = policy.act(constants, frame)
    return allocation, frame.memory


def make_envs(env_id: str, settings: dict, config: Config) -> Any:
    """Return a vector env of whole pairs, with `config.n_stations` stations in all."""
    env: Any = gym.make(env_id, **settings)
    n_envs = envs_in_rollout(config, constants_of(env), env.unwrapped.episode_frames)
    return gym.make_vec(vector_spec(env), n_envs, **settings)


def vector_spec(env: Any) -> Any:
    """Return the spec of the env's id, with ee-gym's vector env if the id names only ee-gym's single env."""
    spec, stock = gym.spec(env.unwrapped.spec.id), gym.spec("EECluster-v0")
    if spec.vector_entry_point is not None:
        return spec
    is_stock = spec.entry_point in (stock.entry_point, load_env_creator(str(stock.entry_point)))
    if not is_stock or spec.additional_wrappers:
        raise ValueError(
            f"this agent trains on ee-gym's vector env, which would leave out the class or the wrappers of "
            f"{spec.id}; use an id with entry_point={stock.entry_point!r} and no wrappers"
        )
    return dataclasses.replace(spec, vector_entry_point=stock.vector_entry_point)


# Sizes are checked before they are allocated. The numbers of bytes are rough measurements.
MAX_BYTES = 2**31
BYTES_PER_WEIGHT = 24  # With its gradient, its momentum and Muon's temporary copies.
BYTES_PER_UNIT = 48  # For one hidden unit of one user in a gradient step, over all layers.
BYTES_PER_USER, BYTES_PER_SLOT = 220, 70  # For a station's decisions in one frame, kept in the rollout.
BYTES_PER_GAIN = 100  # In the envs and in the features.


def check_network_memory(config: Config) -> None:
    n_weights = 2 * 4 * config.width**2  # In each network `context` has two squares, and two layers one.
    check_memory(f"a pair of networks of width {config.width}", BYTES_PER_WEIGHT * n_weights)


def envs_in_rollout(config: Config, constants: EnvConstants, episode_frames: int) -> int:
    """Return how many envs make a rollout, which must fit in memory with its gradient steps."""
    n_subcarriers, n_stations, n_users = constants.n_subcarriers, constants.n_stations, len(constants.serving)
    cell_size = constants.cell_users.shape[1]
    n_envs = 2 * math.ceil(config.n_stations / 2 / n_stations)
    n_decisions = episode_frames * n_envs * n_stations

    rollout_bytes = n_decisions * (BYTES_PER_USER * cell_size + BYTES_PER_SLOT * n_subcarriers)
    gain_bytes = BYTES_PER_GAIN * n_envs * n_subcarriers * n_stations * n_users
    check_memory(
        f"a rollout of {n_envs:,} envs with episode_frames={episode_frames}, users_per_cell={cell_size}, "
        f"n_cells={n_stations} and n_subcarriers={n_subcarriers}",
        rollout_bytes + gain_bytes,
    )
    check_memory(
        f"batch_size={config.batch_size}, with a width of {config.width} and users_per_cell={cell_size},",
        BYTES_PER_UNIT * min(config.batch_size, n_decisions) * cell_size * config.width,
    )
    return n_envs


def check_memory(what: str, n_bytes: int) -> None:
    if n_bytes > MAX_BYTES:
        raise ValueError(
            f"{what} is too large: training needs about {n_bytes / 2**30:,.1f} GiB, "
            f"and the limit is {MAX_BYTES / 2**30:g} GiB"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description="Train the agent, and score it on validation drops.")
    parser.add_argument("--env", default="EEClusterTraffic-v0")
    parser.add_argument("--settings", type=json.loads, default={}, help="keywords of gym.make, as JSON")
    parser.add_argument("--frames", type=int, default=2_000_000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()

    torch.set_num_threads(1)  # The networks are too small to gain from more.
    policy = train(args.env, args.settings, args.frames, args.seed)
    env = gym.make(args.env, **args.settings)
    print(ee_agents.compare(env, {"reinforce": as_agent(policy, env)}, drops=50, part="validation"))


# A notebook's cell is also "__main__", but it has no file and no command line. There, call `train` yourself.
if __name__ == "__main__" and "__file__" in globals():
    main()
