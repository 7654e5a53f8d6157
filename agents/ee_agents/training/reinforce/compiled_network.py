"""The compiled copy of `PolicyNetwork.deterministic_power_w` in reference/reinforce.py, which defines it.

One decision is too small for torch, whose overhead takes nearly all of its time. A test holds the two equal.

Activations are (M, channels, N). A linear layer is then one small matrix product for each station, and every
other inner loop runs along the subcarriers. At usual sizes BLAS keeps such a product on one thread.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy import float32

from ee_agents.reference import reinforce as reference
from ee_agents.training.reinforce.compiled_graph import Constants, graph_of
from ee_agents.training.reinforce.vector_math import exp, log
from ee_gym.support.checks import Floats, Floats32
from ee_gym.support.jit import compiled, helper, in_place, inlined

N_CANDIDATES, MESSAGE_SIZE = reference.N_CANDIDATES, reference.MESSAGE_SIZE
N_MESSAGE_VALUES = (1 + N_CANDIDATES) * MESSAGE_SIZE
MEAN, SWITCH = range(2)  # The head's outputs.
# As float32, or Numba would compute in float64.
MAX_EXPONENT = float32(reference.MAX_EXPONENT)
USER_FLOOR, STATION_FLOOR = float32(reference.USER_FLOOR), float32(reference.STATION_FLOOR)
USER_SCALE, USER_SHIFT = float32(reference.USER_SCALE), float32(reference.USER_SHIFT)
STATION_SCALE = float32(reference.STATION_SCALE)


class Weights(NamedTuple):
    """The network's weights, as (outputs, inputs). The layers' weights are stacked along a first axis."""

    embed: Floats32
    embed_bias: Floats32
    messages: Floats32
    messages_bias: Floats32
    context: Floats32  # transposed, as (inputs, outputs)
    context_bias: Floats32
    hidden: Floats32
    output: Floats32
    head: Floats32
    head_bias: Floats32


def weights_from(arrays: Mapping[str, np.ndarray], depth: int) -> Weights:
    """Arrange the arrays of a `PolicyNetwork`, which have torch's names."""

    def stacked(name: str) -> Floats32:
        if depth == 0:
            return np.empty((0, 0) if name.endswith("bias") else (0, 0, 0), float32)
        return np.array([arrays[f"layers.{layer}.{name}"] for layer in range(depth)], float32, order="C")

    def single(name: str) -> Floats32:
        return np.array(arrays[name], float32, order="C")

    return Weights(
        embed=single("embed.weight"),
        embed_bias=single("embed.bias"),
        messages=stacked("messages.weight"),
        messages_bias=stacked("messages.bias"),
        context=stacked("context.weight").swapaxes(1, 2).copy(),
        context_bias=stacked("context.bias"),
        hidden=stacked("hidden.weight"),
        output=stacked("output.weight"),
        head=single("head.weight"),
        head_bias=single("head.bias"),
    )


def deterministic_power_w(weights: Weights, constants: Constants, report: Floats32) -> Floats:
    """Return (B, N, M) the powers in W, for the reported gains (B, N, M, K) as an observation holds them."""
    power_w = np.empty(report.shape[:-1])
    # Numba dispatches plain tuples faster than named ones. A copy is contiguous and writeable.
    _decide(tuple(weights), tuple(constants), report.copy(), power_w)
    return power_w


@compiled
def _decide(plain_weights: Any, plain_constants: Any, report: Floats32, power_w: Floats) -> None:
    weights, constants = Weights(*plain_weights), Constants(*plain_constants)
    width = len(weights.embed)
    n_frames, n_subcarriers, n_stations = power_w.shape
    state = np.empty((n_stations, width, n_subcarriers), float32)
    hidden = np.empty((width, n_subcarriers), float32)
    residual = np.empty((width, n_subcarriers), float32)
    messages = np.empty((n_stations, N_MESSAGE_VALUES, n_subcarriers), float32)
    at_users = np.empty((n_stations, N_CANDIDATES * MESSAGE_SIZE, n_subcarriers), float32)
    at_stations = np.empty((n_stations, MESSAGE_SIZE, n_subcarriers), float32)
    inputs = np.empty((n_stations, width + N_MESSAGE_VALUES + N_CANDIDATES, n_subcarriers), float32)
    outputs = np.empty((n_stations, 2, n_subcarriers), float32)
    means = np.empty((n_stations, 2 * width), float32)
    context = np.empty((n_stations, width), float32)

    for frame in range(n_frames):
        features, cross_snr = graph_of(constants, report[frame])
        linear(weights.embed, weights.embed_bias, features, state)

        for layer in range(len(weights.hidden)):  # The steps of `MessagePassing.forward`.
            linear(weights.messages[layer], weights.messages_bias[layer], state, messages)
            aggregate_at_users(messages, cross_snr, at_users)
            aggregate_at_stations(messages, at_users, cross_snr, at_stations)
            join_inputs(state, at_users, at_stations, features, inputs)

            pool(state, means)
            np.dot(means, weights.context[layer], context)

            # state += output(silu(hidden(inputs) + context))
            for station in range(n_stations):
                add(weights.context_bias[layer], context[station])
                np.dot(weights.hidden[layer], inputs[station], hidden)
                add_bias(context[station], hidden)
                apply_silu(hidden.reshape(-1))
                np.dot(weights.output[layer], hidden, residual)
                add(residual.reshape(-1), state[station].reshape(-1))

        linear(weights.head, weights.head_bias, state, outputs)
        write_powers(constants, outputs, power_w[frame])


@in_place
def aggregate_at_users(messages: Floats32, cross_snr: Floats32, at_users: Floats32) -> None:
    """Write (M, C × MESSAGE_SIZE, N) what each candidate hears. It overwrites the stations' messages."""
    n_stations, _, n_subcarriers = messages.shape
    for station in range(n_stations):
        for entry in range(MESSAGE_SIZE):
            for n in range(n_subcarriers):
                messages[station, entry, n] = exp(min(messages[station, entry, n], MAX_EXPONENT))

    at_users.fill(USER_FLOOR)
    for sender in range(n_stations):
        for receiver in range(n_stations):
            for candidate in range(N_CANDIDATES):
                snr = cross_snr[sender, receiver, candidate]
                for entry in range(MESSAGE_SIZE):
                    total = at_users[receiver, candidate * MESSAGE_SIZE + entry]
                    add_product(snr, messages[sender, entry], total)
    apply_log(at_users.reshape(-1))


@in_place
def aggregate_at_stations(
    messages: Floats32, at_users: Floats32, cross_snr: Floats32, at_stations: Floats32
) -> None:
    """Write (M, MESSAGE_SIZE, N) what each station hears. It overwrites the candidates' messages."""
    n_stations, n_channels, n_subcarriers = at_users.shape
    for station in range(n_stations):
        replies = messages[station][MESSAGE_SIZE:]
        for channel in range(n_channels):
            for n in range(n_subcarriers):
                replies[channel, n] = exp(
                    min(replies[channel, n] - at_users[station, channel, n], MAX_EXPONENT)
                )

    at_stations.fill(STATION_FLOOR)
    for receiver in range(n_stations):
        for sender in range(n_stations):
            for candidate in range(N_CANDIDATES):
                snr = cross_snr[receiver, sender, candidate]
                for entry in range(MESSAGE_SIZE):
                    reply = messages[sender, (1 + candidate) * MESSAGE_SIZE + entry]
                    add_product(snr, reply, at_stations[receiver, entry])
    apply_log(at_stations.reshape(-1))


@in_place
def join_inputs(
    state: Floats32, at_users: Floats32, at_stations: Floats32, features: Floats32, inputs: Floats32
) -> None:
    """Concatenate the inputs of the hidden layer. The first C features are the candidates' own SNRs."""
    one, zero = float32(1), float32(0)
    for station in range(len(inputs)):
        joined = inputs[station].reshape(-1)
        end = append_scaled(state[station], one, zero, joined, 0)
        end = append_scaled(at_users[station], one / USER_SCALE, USER_SHIFT, joined, end)
        end = append_scaled(at_stations[station], one / STATION_SCALE, zero, joined, end)
        append_scaled(features[station][:N_CANDIDATES], one, zero, joined, end)


@in_place
def append_scaled(values: Floats32, factor: float32, shift: float32, joined: Floats32, start: int) -> int:
    """Write factor × values − shift into `joined` from `start` on, and return where they end."""
    source, target = values.reshape(-1), joined[start:]
    for index in range(len(source)):
        target[index] = factor * source[index] - shift
    return start + len(source)


@in_place
def pool(state: Floats32, means: Floats32) -> None:
    """Write (M, 2 × width) each station's mean state, followed by the cluster's mean state."""
    n_stations, width, n_subcarriers = state.shape
    for channel in range(width):
        cluster_total = float32(0)
        for station in range(n_stations):
            total = float32(0)
            for n in range(n_subcarriers):
                total += state[station, channel, n]
            means[station, channel] = total / float32(n_subcarriers)
            cluster_total += means[station, channel]
        for station in range(n_stations):
            means[station, width + channel] = cluster_total / float32(n_stations)


@in_place
def write_powers(constants: Constants, outputs: Floats32, power_w: Floats) -> None:
    """Write (N, M) the powers for the head's outputs, scaled down to the limits."""
    n_subcarriers, n_stations = power_w.shape
    for station in range(n_stations):
        total_w = 0.0
        for n in range(n_subcarriers):
            logit = reference.LOGIT_SCALE * outputs[station, SWITCH, n] + reference.INITIAL_LOGIT
            is_on = constants.stays_on or logit > 0
            mean = min(outputs[station, MEAN, n], MAX_EXPONENT)
            power_w[n, station] = is_on * constants.reference_w[n, station] * exp(mean)
            total_w += power_w[n, station]
        for n in range(n_subcarriers):
            requested_w = total_w if constants.has_budget else power_w[n, station]
            overload = max(requested_w / constants.limit_w[n, station], 1.0)
            power_w[n, station] /= overload


@helper
def linear(weight: Floats32, bias: Floats32, inputs: Floats32, outputs: Floats32) -> None:
    for station in range(len(inputs)):
        np.dot(weight, inputs[station], outputs[station])
        add_bias(bias, outputs[station])


@in_place
def add_bias(bias: Floats32, values: Floats32) -> None:
    """Add each channel's bias to one station's values (channels, N)."""
    n_channels, n_subcarriers = values.shape
    for channel in range(n_channels):
        shift = bias[channel]
        for n in range(n_subcarriers):
            values[channel, n] += shift


@in_place
def add(values: Floats32, total: Floats32) -> None:
    for index in range(len(total)):
        total[index] += values[index]


@inlined
def add_product(first: Floats32, second: Floats32, total: Floats32) -> None:
    for index in range(len(total)):
        total[index] += first[index] * second[index]


@in_place
def apply_log(values: Floats32) -> None:
    for index in range(len(values)):
        values[index] = log(values[index])


@in_place
def apply_silu(values: Floats32) -> None:
    for index in range(len(values)):
        values[index] /= float32(1) + exp(-values[index])
