"""A model-free policy gradient for ee-gym with full buffers, in one file to run or to copy.

A slot is one subcarrier of one station. The policy π switches each slot on with probability p, at a Gaussian
log power with mean μ and standard deviation σ. A network computes p and μ from the channel gains, and σ
follows a schedule. An action does not change later frames, so the return is the frame's own reward.

There is no critic, because the baseline is counterfactual. The env's `preview` replays the frame with the
slot off, and with the slot on at the antithetic pair μ ± σ. The advantages A₊ and A₋ are the subcarrier's
rewards at that pair, minus its reward with the slot off. The loss is the mean over slots of

    − Σ± (p / 2) A± log π(on, μ ± σ)  −  ent_coef · entropy(p)  +  limit_coef · (x − ln x)

where x ≥ 1 is the requested power over its limit. The weight p / 2 and the points μ ± σ are constants in the
gradient. So μ follows the finite difference p (A₊ − A₋) / 2σ, and p follows the mean advantage of being on.

The file has six parts: the update, the estimator, the network, the features, the optimizer, and how to run
them. Shapes are in B frames (one from each env), N subcarriers, M stations, K users, and C candidate users
for each slot. Logarithms are natural, and a log power of 0 is the slot's reference power.
"""

import argparse
import dataclasses
import json
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from gymnasium.envs.registration import load_env_creator
from torch import Tensor, nn
from torch.nn import functional as F

import ee_agents
from ee_gym import Problem

# 1. The update


@dataclasses.dataclass(frozen=True)
class Config:
    learning_rate: float = 1e-2  # Muon's learning rate at its peak.
    width: int = 48  # The size of a slot's hidden state.
    depth: int = 6  # The rounds of message passing.
    batch_size: int = 900  # The slots in an update, rounded up to whole frames.
    episode_frames: int = 10  # Many short episodes give more varied channels than a few long episodes.
    ent_coef: float = 0.2  # The weight of the entropy bonus, at the start.
    std: float = 0.6  # σ at the start.
    limit_coef: float = 0.1  # The weight of the penalty on powers above their limit.
    max_grad_norm: float = 0.01  # So low that all batches count alike, whatever the scale of their rewards.


STD_DECAY = 6  # Over a run, σ falls exponentially by this factor.
ENT_COEF_DECAY = 100  # The same for the entropy bonus.
MUON_OVER_ADAM = 8  # The ratio of the two optimizers' learning rates.
ADAM_MATRICES = ("embed.weight", "head.weight")  # Adam steps these and the biases, and Muon steps the rest.


class Trainer:
    """The policy and its optimizers."""

    def __init__(self, config: Config, rng: np.random.Generator) -> None:
        check_network_memory(config)
        self.config = config
        with torch.random.fork_rng(devices=[]):  # The caller's random state stays as it was.
            torch.default_generator.manual_seed(int(rng.integers(MAX_SEED)))
            self.policy = PolicyNetwork(config.width, config.depth)

        for_muon, for_adam = [], []
        for name, parameter in self.policy.named_parameters():
            if parameter.ndim == 2 and name not in ADAM_MATRICES:
                for_muon.append(parameter)
            else:
                for_adam.append(parameter)
        self.muon = Muon(for_muon)
        self.adam = torch.optim.Adam(for_adam, betas=(0.9, 0.99), fused=True)

    def update(self, envs: "TrainingEnvs", progress: float, rng: np.random.Generator) -> dict[str, float]:
        """Take one gradient step on one frame of each env, and return what to log.

        `progress` runs from 0 to 1 over the training.
        """
        config = self.config
        std = config.std / STD_DECAY**progress
        ent_coef = config.ent_coef / ENT_COEF_DECAY**progress
        learning_rate = config.learning_rate * learning_rate_scale(progress)

        # Compute the policy, try its options in the current frames, and move on to the next frames.
        constants = constants_of(envs.vector)
        gain = envs.vector.decode(envs.observations)["gain"]
        mean, logit = self.policy(constants, gain)  # (B, N, M) μ, and the logit of p
        advantages, actions = estimate_advantages(envs, constants, mean, logit, std, rng)
        envs.observations, rewards, *_ = envs.vector.step(actions)

        # The entropy of a switch is its cross-entropy with itself. The gradient is all in the target.
        entropy = F.binary_cross_entropy_with_logits(logit, logit.sigmoid())
        # Powers are scaled down to their limits, so no reward opposes a request for more. The penalty does.
        # Its slope grows with the overload until it balances the advantages, like a Lagrange multiplier.
        overload = overload_of(constants, mean, is_on=logit.sigmoid())
        limit_penalty = (overload - overload.log()).mean()
        policy_loss = policy_gradient_loss(mean, logit, std, advantages)
        loss = policy_loss - ent_coef * entropy + config.limit_coef * limit_penalty

        self.policy.zero_grad()
        loss.backward()
        grad_norm = nn.utils.clip_grad_norm_(self.policy.parameters(), config.max_grad_norm)
        set_learning_rate(self.muon, learning_rate)
        set_learning_rate(self.adam, learning_rate / MUON_OVER_ADAM)
        self.muon.step()
        self.adam.step()

        return {
            "reward": rewards.mean().item(),
            "share_on": logit.sigmoid().mean().item(),
            "entropy": entropy.item(),
            "grad_norm": grad_norm.item(),
        }


WARM_UP_START, WARM_UP_SLOPE = 0.05, 50  # The learning rate reaches its peak after 2% of the run.
DECAY_LENGTH, DECAY_END = 0.7, 1.001  # It falls over the last 70%, and would reach 0 just after the end.


def learning_rate_scale(progress: float) -> float:
    """Return the learning rate as a share of its peak: a linear warm-up, a plateau and a linear decay."""
    warm_up = WARM_UP_START + WARM_UP_SLOPE * progress
    decay = (DECAY_END - progress) / DECAY_LENGTH
    return min(warm_up, 1, decay)


def set_learning_rate(optimizer: torch.optim.Optimizer, learning_rate: float) -> None:
    for group in optimizer.param_groups:
        group["lr"] = learning_rate


# 2. The estimator

OFF, LOWER, HIGHER = range(3)  # A slot's options: off, on at μ − σ, and on at μ + σ.
N_OPTIONS = 3


@torch.no_grad()
def estimate_advantages(
    envs: "TrainingEnvs",
    constants: "EnvConstants",
    mean: Tensor,
    logit: Tensor,
    std: float,
    rng: np.random.Generator,
) -> tuple[Tensor, np.ndarray]:
    """Return the advantages (B, 2, N, M) of μ − σ and μ + σ over off, and the sampled actions (B, size).

    One station at a time deviates from the sampled action, in three trials. Subcarriers do not interfere, so
    all of the station's slots try an option in each trial, and a frame takes only 3M + 1 actions. These
    actions share the frame's channel, and such common random numbers remove its variance from an advantage.
    """
    n_frames, n_subcarriers, n_stations = mean.shape

    # Sample the switches. The powers stay at μ, scaled down to the limits.
    is_on = as_tensor(rng.random(mean.shape)) < logit.sigmoid()
    if_on_w = limited_power_w(constants, mean, is_on)
    sampled_w = if_on_w * is_on.numpy()

    # Each slot starts at a random option. If all tried μ + σ at once, their station would exceed its budget,
    # and the env would scale down all of its slots. What remains of that coupling is ignored.
    first_option = rng.integers(N_OPTIONS, size=mean.shape)
    options = [(first_option + trial) % N_OPTIONS for trial in range(N_OPTIONS)]  # (B, N, M) in each trial
    power_factor = np.array([0, math.exp(-std), math.exp(std)])  # by option

    allocations_w = [sampled_w]
    for option in options:
        option_w = if_on_w * power_factor[option]
        for station in range(n_stations):
            deviating_w = sampled_w.astype(np.float64)  # A copy, in which the others keep their sample.
            deviating_w[..., station] = option_w[..., station]
            allocations_w.append(deviating_w)

    # Replay the frames with every allocation.
    power_w = np.stack(allocations_w, axis=1)  # (B, 1 + 3M, N, M)
    actions = envs.vector.action_for(power_w, observation=envs.observations[:, None])
    _, info = envs.vector.preview(actions)
    rewards = subcarrier_rewards(constants, info)  # (B, 1 + 3M, N)

    # A slot's reward for an option is its subcarrier's reward in the trial in which the slot tried it.
    by_trial = rewards[:, 1:].reshape(n_frames, N_OPTIONS, n_stations, n_subcarriers)
    by_trial = by_trial.swapaxes(2, 3)  # (B, 3, N, M)
    trial_of_option = np.stack(options, axis=1).argsort(axis=1)
    by_option = np.take_along_axis(by_trial, trial_of_option, axis=1)

    baseline = by_option[:, [OFF]]
    advantages = by_option[:, [LOWER, HIGHER]] - baseline
    return as_tensor(advantages), actions[:, 0]


def policy_gradient_loss(mean: Tensor, logit: Tensor, std: float, advantages: Tensor) -> Tensor:
    """Return REINFORCE's loss, as an expectation over each slot's options instead of a sample of them.

    The antithetic pair μ ± σ stands for the Gaussian, so each of the two has the probability p / 2. The
    option "off" is the baseline: its advantage is 0, so it has no term.
    """
    mean, logit = mean[:, None], logit[:, None]  # (B, 1, N, M)
    noise = as_tensor([-std, std]).view(2, 1, 1)
    log_power = mean.detach() + noise  # (B, 2, N, M)

    log_prob_on = F.logsigmoid(logit)
    log_prob_power = -0.5 * ((log_power - mean) / std) ** 2  # up to a constant
    log_prob = log_prob_on + log_prob_power

    option_prob = logit.detach().sigmoid() / 2
    return -(option_prob * advantages * log_prob).sum(dim=1).mean()


EFFICIENCY_FLOOR = 1e-9  # In bit/J. It keeps the logarithm finite for a slot that carries nothing.
SCALE_FLOOR = 0.1  # A share of the mean over all actions, for a sampled action with nearly every slot off.
TINY = 1e-30


def subcarrier_rewards(constants: "EnvConstants", info: dict[str, np.ndarray]) -> np.ndarray:
    """Return (B, R, N) each subcarrier's term in the log objective, for the R actions of a preview.

    The logarithm makes frames with weak and strong channels count alike. Log Prod-EE is a sum over slots.
    The other objectives become sums when they are linearized at the sampled action, by d ln y = dy / y.
    """
    rate = info["slot_rate"]  # (B, R, N, M)
    consumed_w = info["slot_consumed_power_w"]
    subcarrier = np.arange(rate.shape[2])[:, None]

    if constants.objective == "sum_rate":
        terms = relative_to_sample(rate)
    elif constants.objective == "gee":  # ln GEE = ln Σ rate − ln Σ consumed power
        terms = relative_to_sample(rate) - relative_to_sample(consumed_w)
    elif constants.objective == "sum_ee":
        weight = constants.weights[subcarrier, info["user"]]
        terms = relative_to_sample(weight * rate / consumed_w)
    else:
        weight = constants.weights[subcarrier, info["user"]]
        # Under a rate table a weak slot carries nothing at both μ ± σ, so no difference would lead it back
        # to a useful power. Its floor therefore rises with its power.
        is_too_weak = (rate == 0) & (info["power_w"] > 0)
        floor = EFFICIENCY_FLOOR * np.where(is_too_weak, info["power_w"] / constants.reference_w.numpy(), 1)
        terms = weight * np.log(rate / consumed_w + floor)
    return terms.sum(axis=-1)


def relative_to_sample(values: np.ndarray) -> np.ndarray:
    """Divide the values (B, R, N, M) by their mean over the slots of the sampled action, which is first."""
    sample_mean = values[:, :1].mean(axis=(2, 3), keepdims=True)
    overall_mean = values.mean(axis=(1, 2, 3), keepdims=True)
    return values / np.maximum(sample_mean, SCALE_FLOOR * overall_mean + TINY)


def overload_of(constants: "EnvConstants", log_power: Tensor, is_on: Tensor) -> Tensor:
    """Return x, the requested power over its limit, but at least 1.

    It is (B, N, M) for each slot, or (B, 1, M) for each station's total under the per-BS limit. Where `is_on`
    holds probabilities, that total is the expected total.
    """
    share = constants.reference_w * log_power.exp() / constants.limit_w
    if constants.has_budget:
        share = (share * is_on).sum(dim=1, keepdim=True)
    return share.clamp(min=1)


def limited_power_w(constants: "EnvConstants", log_power: Tensor, is_on: Tensor) -> np.ndarray:
    """Return (B, N, M) what each slot radiates if it is on, scaled down to the limits."""
    requested_w = constants.reference_w * log_power.exp()
    return (requested_w / overload_of(constants, log_power, is_on)).numpy()


# 3. The network

N_CANDIDATES = 3  # C, the users of its cell that a slot sees.
N_FEATURES = 2 * N_CANDIDATES + 6  # Two features of each candidate, and six of the settings.
MESSAGE_SIZE = 4
MAX_EXPONENT = 15  # Messages and log powers are capped, so that their exponentials cannot overflow.
LOGIT_SCALE, INITIAL_LOGIT = 4, 1.5  # The switches learn faster than the powers, and start at p = 0.82.
ALWAYS_ON_LOGIT = 30
USER_FLOOR, STATION_FLOOR = 1, 0.02  # What a receiver has without any message. For a user it is the noise.
USER_SCALE, USER_SHIFT, STATION_SCALE = 3, 0.5, 2  # They bring the aggregated messages to about ±1.


class PolicyNetwork(nn.Module):
    """A graph neural network with a node for each slot, so that one set of weights fits every size."""

    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        self.embed = nn.Linear(N_FEATURES, width)
        self.head = nn.Linear(width, 2)
        self.layers = nn.ModuleList(MessagePassing(width) for _ in range(depth))
        nn.init.zeros_(self.head.weight)  # Every slot starts at its reference power.
        nn.init.zeros_(self.head.bias)

    def forward(self, constants: "EnvConstants", gain: np.ndarray) -> tuple[Tensor, Tensor]:
        """Return (B, N, M) each slot's mean log power μ and its logit of p, for the gains (B, N, M, K)."""
        graph = graph_of(constants, gain)
        state = self.embed(graph.features)  # (B, N, M, width)
        for layer in self.layers:
            state = layer(state, graph)
        mean, switch = self.head(state).unbind(dim=-1)

        mean = mean.clamp(max=MAX_EXPONENT)
        if constants.objective == "prod_ee":  # One slot that is off would make the product 0.
            return mean, torch.full_like(switch, ALWAYS_ON_LOGIT)
        return mean, LOGIT_SCALE * switch + INITIAL_LOGIT

    @torch.inference_mode()
    def deterministic_power_w(self, constants: "EnvConstants", gain: np.ndarray) -> np.ndarray:
        """Return (B, N, M) the powers without exploration: a slot is on if p > 1/2, and then at μ."""
        mean, logit = self(constants, gain)
        is_on = logit > 0
        return limited_power_w(constants, mean, is_on) * is_on.numpy()


class MessagePassing(nn.Module):
    """A residual layer that passes messages along each subcarrier's interfering links, and back."""

    def __init__(self, width: int) -> None:
        super().__init__()
        n_message_values = (1 + N_CANDIDATES) * MESSAGE_SIZE  # A slot's own message, and its candidates'.
        self.messages = nn.Linear(width, n_message_values)
        self.context = nn.Linear(2 * width, width)
        self.hidden = nn.Linear(width + n_message_values + N_CANDIDATES, width, bias=False)
        self.output = nn.Linear(width, width, bias=False)
        # A station's message starts as several guesses of its log power, from weak to strong.
        self.messages.bias.data[:MESSAGE_SIZE] = torch.linspace(-4, 2, MESSAGE_SIZE)

    def forward(self, state: Tensor, graph: "Graph") -> Tensor:
        from_stations, from_users = self.messages(state).tensor_split([MESSAGE_SIZE], dim=-1)

        # Each user hears the other cells' stations, as it hears interference.
        at_users = aggregate(from_stations, graph.cross_snr, USER_FLOOR)  # (B, N, MC, MESSAGE_SIZE)
        # Each station hears the users that it disturbs. A user that already hears much counts for less.
        replies = from_users.reshape_as(at_users) - at_users
        at_stations = aggregate(replies, graph.cross_snr.mT, STATION_FLOOR)  # (B, N, M, MESSAGE_SIZE)

        user_inputs = at_users.view_as(from_users) / USER_SCALE - USER_SHIFT
        station_inputs = at_stations / STATION_SCALE
        inputs = torch.cat([state, user_inputs, station_inputs, graph.own_snr], dim=-1)

        # A station's subcarriers share its budget and all slots share the GEE, so a slot sees both means.
        station_mean = state.mean(dim=1, keepdim=True)
        cluster_mean = station_mean.mean(dim=2, keepdim=True).expand_as(station_mean)
        context = self.context(torch.cat([station_mean, cluster_mean], dim=-1))

        hidden = F.silu(self.hidden(inputs) + context)
        return state + self.output(hidden)


def aggregate(messages: Tensor, snr: Tensor, floor: float) -> Tensor:
    """Return ln(floor + Σ snr · exp(message)) at each receiver, where the sum is over the senders.

    `messages` is (..., senders, size), `snr` (..., senders, receivers) and the result (..., receivers, size).
    This log-sum-exp has the form of noise plus interference. What the messages mean is learned.
    """
    sent = messages.clamp(max=MAX_EXPONENT).exp()
    received = sent.mT @ snr + floor  # (..., size, receivers)
    return received.log().mT.contiguous()


# 4. The features

NO_LINK, MAX_LOG_SNR = -30.0, 30.0  # The range of a log SNR. Its lower end stands for a missing link.
MIN_OWN_LOG_SNR, OWN_SNR_CENTRE, OWN_SNR_SCALE = -8, 4, 3  # They bring a candidate's log SNR to about ±1.
INTERFERER_IN_RANKING = 0.5  # The factor of a user's strongest log INR in its rank.
# The factor of its log weight. It is roughly the rate in nats for Sum-EE, and far more for Prod-EE, where
# the weight is an exponent.
WEIGHT_IN_RANKING = {"gee": 0, "sum_rate": 0, "sum_ee": 5, "prod_ee": 50}
PADDING_IN_RANKING = 1e3  # It ranks the padding of a small cell below the real users.


class Graph(NamedTuple):
    """The network's input. An SNR is a link's gain over the noise, times its station's reference power."""

    features: Tensor  # (B, N, M, N_FEATURES) for each slot
    own_snr: Tensor  # (B, N, M, C) the scaled log SNRs of the slot's candidates, which are also features
    cross_snr: Tensor  # (B, N, M, MC) linear, from each station to every candidate, and about 0 in its cell


def graph_of(constants: "EnvConstants", gain: np.ndarray) -> Graph:
    """Describe each slot by its most promising users, for the gains (B, N, M, K) in 1/W.

    These candidates are only what the network sees. The env's rule picks the user whom a slot serves.
    """
    n_frames, n_subcarriers, n_stations, n_users = gain.shape
    subcarrier = torch.arange(n_subcarriers).view(-1, 1, 1)
    station = torch.arange(n_stations).view(-1, 1)
    cell_users = constants.cell_users  # (M, U), padded with the index K

    log_gain = torch.from_numpy(gain).log().float()
    log_snr = log_gain + constants.reference_w.log()[..., None]
    log_snr = log_snr.clamp(NO_LINK, MAX_LOG_SNR)
    log_snr = F.pad(log_snr, (0, 1), value=NO_LINK)  # The padding user K has no links.

    # Separate the serving links from the interfering links.
    own_log_snr = log_snr[:, :, station, cell_users]  # (B, N, M, U)
    log_inr = log_snr.clone()  # (B, N, M, K + 1)
    log_inr[:, :, station, cell_users] = NO_LINK

    # A user is promising if its own link is strong, its strongest interferer is weak, and its weight is high.
    strongest_log_inr = log_inr.amax(dim=2).clamp(min=0)  # Interference below the noise does not count.
    rank = own_log_snr - INTERFERER_IN_RANKING * strongest_log_inr[:, :, cell_users]
    rank -= PADDING_IN_RANKING * (cell_users == n_users)
    rank += WEIGHT_IN_RANKING[constants.objective] * constants.log_weights[:, cell_users]
    place_in_cell = rank.topk(N_CANDIDATES).indices  # (B, N, M, C)
    candidates = cell_users[station, place_in_cell]

    # The nodes.
    own_snr = own_log_snr.gather(3, place_in_cell).clamp(min=MIN_OWN_LOG_SNR)
    own_snr = (own_snr - OWN_SNR_CENTRE) / OWN_SNR_SCALE
    log_weights = constants.log_weights[subcarrier, candidates]
    setting_features = constants.setting_features.expand(n_frames, -1, -1, -1)
    features = torch.cat([own_snr, log_weights, setting_features], dim=-1)

    # The edges.
    all_candidates = candidates.flatten(2)  # (B, N, MC)
    for_each_station = all_candidates[:, :, None].expand(-1, -1, n_stations, -1)
    cross_snr = log_inr.gather(3, for_each_station).exp()
    return Graph(features, own_snr, cross_snr)


REFERENCE_SHARE = 0.1  # At the reference power, the amplifier draws this share of the static power.
SUM_RATE_STATIC_POWER = 1e3  # In full powers. With a huge static power, the GEE ranks as the sum rate does.
MIN_WEIGHT = 0.01  # Over the mean weight. It keeps the logarithm of a weight finite.
MAX_LOG_RATIO, LOG_RATIO_SCALE = 4, 2


class EnvConstants:
    """What the agent knows of an env's settings.

    Attributes:
        objective: "gee", "sum_ee", "prod_ee" or "sum_rate".
        has_budget: Whether the limit is on a station's total power, and not on each slot's power.
        limit_w: (N, M) The slot's limit, or its station's budget.
        reference_w: (N, M) The power at a log power of 0.
        cell_users: (M, U) The users of each cell, padded with the index K to at least C.
        weights: (N, K) The users' weights over their mean.
        log_weights: (N, K + 1) Their logarithms, or 0 if the objective has no weights.
        setting_features: (N, M, 6) The settings as ratios and flags, which are free of units and sizes.
    """

    def __init__(self, problem: Problem, objective: str) -> None:
        n_subcarriers, n_stations, n_users = problem.gain.shape
        self.objective = objective
        self.has_budget = problem.constraint == "per_bs"
        self.limit_w = as_tensor(problem.limit_w)

        largest_cell = np.bincount(problem.serving).max()
        cell_users = np.full((n_stations, max(largest_cell, N_CANDIDATES)), n_users)
        for station in range(n_stations):
            users = np.flatnonzero(problem.serving == station)
            cell_users[station, : len(users)] = users
        self.cell_users = torch.from_numpy(cell_users)

        self.weights = problem.weights / problem.weights.mean()
        self.log_weights = torch.zeros(n_subcarriers, n_users + 1, dtype=torch.float32)
        if objective in ("sum_ee", "prod_ee"):
            self.log_weights[:, :n_users] = as_tensor(self.weights).clamp(min=MIN_WEIGHT).log()

        # A slot consumes θ + γ p, so θ / γ sets the scale of an efficient power.
        full_w = self.limit_w / n_subcarriers if self.has_budget else self.limit_w
        static_w = as_tensor(problem.static_power_w / problem.amplifier_factor)
        if objective == "gee":  # Only the cluster's total counts.
            static_w = static_w.mean().expand(n_subcarriers, n_stations)
        elif objective == "sum_rate":
            static_w = SUM_RATE_STATIC_POWER * full_w
        self.reference_w = torch.minimum(REFERENCE_SHARE * static_w, full_w)

        ratios = [
            (1 / REFERENCE_SHARE) * self.reference_w / static_w,  # below 1 if the limit is tight
            full_w / self.reference_w,  # above 1 if the limit is loose
            static_w / static_w.mean(),
        ]
        log_ratios = torch.stack(ratios, dim=-1).log().clamp(-MAX_LOG_RATIO, MAX_LOG_RATIO)
        flags = as_tensor([self.has_budget, objective == "sum_ee", objective == "prod_ee"])
        flags = flags.expand(n_subcarriers, n_stations, -1)
        self.setting_features = torch.cat([log_ratios / LOG_RATIO_SCALE, flags], dim=-1)


def constants_of(env: Any) -> EnvConstants:
    """Read a single or vector env's present settings, which `reset(options=...)` can change at any time."""
    return EnvConstants(blank_problem(env), env.unwrapped.objective)


def blank_problem(env: Any) -> Problem:
    """Return a `Problem` with the env's constants. Its gains mean nothing, so it needs no frame."""
    blank_observation = np.zeros(env.unwrapped.observation_space.shape[-1])
    return env.unwrapped.problem_from(blank_observation)


def as_tensor(values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.float32)


# 5. The optimizer

MOMENTUM, WEIGHT_DECAY = 0.8, 0.01
ADAM_STEP_RMS = 0.2  # The usual root mean square of Adam's step, over its learning rate.
NEWTON_SCHULZ_STEPS, NEWTON_SCHULZ_COEFFICIENTS = 5, (3.4445, -4.775, 2.0315)


class Muon(torch.optim.Optimizer):
    """Nesterov momentum, with each matrix's step made nearly orthogonal.

    Unlike `torch.optim.Muon`, it steps all matrices of one shape as a batch, which suits small matrices.
    """

    def __init__(self, matrices: Iterable[Tensor]) -> None:
        by_shape: dict[torch.Size, list[Tensor]] = {}
        for matrix in matrices:
            by_shape.setdefault(matrix.shape, []).append(matrix)
        super().__init__([{"params": group} for group in by_shape.values()], {"lr": 0.0})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            matrices, learning_rate = group["params"], group["lr"]
            grads = torch.stack([torch.zeros_like(one) if one.grad is None else one.grad for one in matrices])
            momentum = self.state[matrices[0]].setdefault("momentum", torch.zeros_like(grads))

            momentum.lerp_(grads, 1 - MOMENTUM)  # momentum = β momentum + (1 − β) grad
            nesterov = grads.lerp(momentum, MOMENTUM)  # nesterov = β momentum + (1 − β) grad
            directions = orthogonalized(nesterov)

            for matrix, direction in zip(matrices, directions, strict=True):
                # An orthogonal matrix has entries of about 1 / √(its longer side).
                step_size = ADAM_STEP_RMS * learning_rate * max(matrix.shape) ** 0.5
                matrix.mul_(1 - WEIGHT_DECAY * learning_rate)
                matrix.sub_(direction, alpha=step_size)


def orthogonalized(matrices: Tensor) -> Tensor:
    """Bring the singular values of each matrix in a batch near 1, by Newton-Schulz iterations."""
    a, b, c = NEWTON_SCHULZ_COEFFICIENTS
    x = F.normalize(matrices.flatten(1)).view_as(matrices)  # Every singular value is now at most 1.
    for _ in range(NEWTON_SCHULZ_STEPS):
        gram = x @ x.mT
        polynomial = torch.baddbmm(gram, gram, gram, beta=b, alpha=c)  # b G + c G²
        x = torch.baddbmm(x, polynomial, x, beta=a)  # a X + (b G + c G²) X
    return x


# 6. Training and acting

MAX_SEED = 2**62
LOG_INTERVAL = 100  # In updates.


def train(env_id: str, settings: dict, frames: int, seed: int = 0, **hyperparameters: Any) -> PolicyNetwork:
    """Train on `gym.make(env_id, **settings)`. The hyperparameters are the fields of `Config`."""
    config = Config(**hyperparameters)
    rng = np.random.default_rng(seed)
    given = gym.make(env_id, **settings).unwrapped.spec.kwargs  # type: ignore[union-attr]
    if given.get("channels") is not None and "channel_part" not in given:
        settings = settings | {"channel_part": "training"}  # `compare` scores another part of them.
    trainer = Trainer(config, rng)
    envs = TrainingEnvs(env_id, settings, config, rng)

    frames_per_update = envs.vector.num_envs
    n_updates = math.ceil(frames / frames_per_update)
    logs = []
    for update in range(n_updates):
        logs.append(trainer.update(envs, update / n_updates, rng))
        if len(logs) == LOG_INTERVAL or update == n_updates - 1:
            means = [f"{name} {np.mean([log[name] for log in logs]):.3f}" for name in logs[0]]
            print(f"{(update + 1) * frames_per_update:>9,} frames:", ", ".join(means), flush=True)
            logs.clear()
    return trainer.policy.eval()


def as_agent(policy: PolicyNetwork, env: Any) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function from an observation of `env` to an action, as `ee_agents.compare` takes.

    The env may have any size. The function belongs to this env, and follows changes in its settings.
    """

    def act(observation: np.ndarray) -> np.ndarray:
        gain = env.unwrapped.decode(observation)["gain"]
        frames = gain.reshape(-1, *gain.shape[-3:])  # One observation becomes a batch of one.
        power_w = policy.deterministic_power_w(constants_of(env), frames)
        return env.unwrapped.action_for(power_w.reshape(gain.shape[:-1]), observation=observation)

    return act


class TrainingEnvs:
    """A vector env with `config.batch_size` slots in all, and its current observations."""

    def __init__(self, env_id: str, settings: dict, config: Config, rng: np.random.Generator) -> None:
        env = gym.make(env_id, **settings)
        n_envs = envs_in_batch(config, blank_problem(env).gain.shape)
        settings = settings | {"episode_frames": config.episode_frames}
        self.vector: Any = gym.make_vec(vector_spec(env), n_envs, autoreset_mode="SameStep", **settings)
        self.observations, _ = self.vector.reset(seed=int(rng.integers(MAX_SEED)))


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
MAX_BYTES, MAX_ENVS = 2**31, 2**16
BYTES_PER_WEIGHT = 40  # With its gradient, its momentum and Muon's temporary copies.
BYTES_PER_UNIT = 32  # For one hidden unit of one slot in one layer, kept for the backward pass.
BYTES_PER_TRIAL = 100  # For one slot in one previewed action.
BYTES_PER_GAIN = 100  # In the envs and in the features.


def check_network_memory(config: Config) -> None:
    n_weights = config.depth * 4 * config.width**2  # `context` has two squares, `hidden` and `output` one.
    check_memory(f"a network of width {config.width} and depth {config.depth}", BYTES_PER_WEIGHT * n_weights)


def envs_in_batch(config: Config, shape: tuple[int, ...]) -> int:
    """Return how many envs with gains of this shape make a batch, which must fit in memory."""
    n_subcarriers, n_stations, n_users = shape
    n_envs = math.ceil(config.batch_size / (n_subcarriers * n_stations))
    if n_envs > MAX_ENVS:
        raise ValueError(f"batch_size={config.batch_size} needs {n_envs:,} envs; the limit is {MAX_ENVS:,}")
    bytes_per_slot = (
        BYTES_PER_UNIT * config.width * config.depth
        + BYTES_PER_TRIAL * (1 + N_OPTIONS * n_stations)
        + BYTES_PER_GAIN * n_users
    )
    check_memory(
        f"batch_size={config.batch_size}, with {config.depth} layers of width {config.width} and frames of "
        f"{n_subcarriers} subcarriers, {n_stations} cells and {n_users} users,",
        n_envs * n_subcarriers * n_stations * bytes_per_slot,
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
    parser.add_argument("--env", default="EECluster-v0")
    parser.add_argument("--settings", type=json.loads, default={}, help="keywords of gym.make, as JSON")
    parser.add_argument("--frames", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()

    torch.set_num_threads(1)  # The network is too small to gain from more.
    policy = train(args.env, args.settings, args.frames, args.seed)
    env = gym.make(args.env, **args.settings)
    print(ee_agents.compare(env, {"reinforce": as_agent(policy, env)}, frames=2, part="validation"))


# A notebook's cell is also "__main__", but it has no file and no command line. There, call `train` yourself.
if __name__ == "__main__" and "__file__" in globals():
    main()
