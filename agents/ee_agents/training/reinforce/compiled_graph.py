"""The compiled copy of `graph_of` in reference/reinforce.py, for one frame.

Its arrays have the stations first and the subcarriers last, so that inner loops run along the subcarriers.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import float32

from ee_agents.reference import reinforce as reference
from ee_agents.training.reinforce.vector_math import exp
from ee_gym.model.problem import Problem
from ee_gym.simulation.spaces import BOUND, CENTRE_DB, UNIT_DB
from ee_gym.support.checks import Floats32, Ints
from ee_gym.support.jit import helper, in_place, inlined

N_CANDIDATES = reference.N_CANDIDATES
# As float32, or Numba would compute in float64.
NO_LINK, MAX_LOG_SNR = float32(reference.NO_LINK), float32(reference.MAX_LOG_SNR)
MIN_OWN_LOG_SNR = float32(reference.MIN_OWN_LOG_SNR)
OWN_SNR_CENTRE, OWN_SNR_SCALE = float32(reference.OWN_SNR_CENTRE), float32(reference.OWN_SNR_SCALE)
INTERFERER_IN_RANKING = float32(reference.INTERFERER_IN_RANKING)


class Constants(NamedTuple):
    """The reference's `EnvConstants`, as the arrays that the kernel reads."""

    serving: Ints  # (K,)
    cell_users: Ints  # (M, U) padded with the index K
    log_weights: Floats32  # (N, K + 1)
    rank_bonus: Floats32  # (N, K + 1) the term of a user's weight in its rank
    setting_features: Floats32  # (N, M, 6)
    log_reference: Floats32  # (N, M)
    reference_w: Floats32  # (N, M)
    limit_w: Floats32  # (N, M)
    has_budget: bool
    stays_on: bool


def constants_from(problem: Problem, objective: str) -> Constants:
    constants = reference.EnvConstants(problem, objective)
    tensors = {
        "cell_users": constants.cell_users,
        "log_weights": constants.log_weights,
        "rank_bonus": reference.WEIGHT_IN_RANKING[objective] * constants.log_weights,
        "setting_features": constants.setting_features,
        "log_reference": constants.reference_w.log(),
        "reference_w": constants.reference_w,
        "limit_w": constants.limit_w,
    }
    # Copies are contiguous and writeable. Numba would compile again for an array that is not.
    return Constants(
        serving=problem.serving.copy(),
        has_budget=constants.has_budget,
        stays_on=objective == "prod_ee",
        **{name: tensor.numpy().copy() for name, tensor in tensors.items()},
    )


@helper
def graph_of(constants: Constants, report: Floats32) -> tuple[Floats32, Floats32]:
    """Return the slots' features (M, N_FEATURES, N) and the edges, for the encoded gains (N, M, K).

    The edges (M, M, C, N) are the linear SNRs from each station to each station's candidates.
    """
    n_subcarriers, n_stations, n_users = report.shape
    features = np.empty((n_stations, reference.N_FEATURES, n_subcarriers), float32)
    cross_snr = np.empty((n_stations, n_stations, N_CANDIDATES, n_subcarriers), float32)
    own_log_snr, rank = np.empty(n_users + 1, float32), np.empty(n_users + 1, float32)
    log_inr = np.empty((n_stations, n_users + 1), float32)

    for n in range(n_subcarriers):
        separate_links(constants, n, report[n], own_log_snr, log_inr)
        rank_users(constants, n, own_log_snr, log_inr, rank)
        for station in range(n_stations):
            for candidate in range(N_CANDIDATES):
                user = take_best(constants.cell_users[station], rank)
                own_snr = (max(own_log_snr[user], MIN_OWN_LOG_SNR) - OWN_SNR_CENTRE) / OWN_SNR_SCALE
                features[station, candidate, n] = own_snr
                features[station, N_CANDIDATES + candidate, n] = constants.log_weights[n, user]
                for sender in range(n_stations):
                    cross_snr[sender, station, candidate, n] = log_inr[sender, user]
            settings = constants.setting_features[n, station]
            for index in range(len(settings)):
                features[station, 2 * N_CANDIDATES + index, n] = settings[index]

    exponentiate(cross_snr.reshape(-1))
    return features, cross_snr


@in_place
def separate_links(
    constants: Constants, n: int, report: Floats32, own_log_snr: Floats32, log_inr: Floats32
) -> None:
    """Write subcarrier n's serving links (K + 1,) and interfering links (M, K + 1). User K is the padding."""
    n_stations, n_users = report.shape
    for station in range(n_stations):
        log_reference = constants.log_reference[n, station]
        for user in range(n_users):
            log_snr = log_gain_of(report[station, user]) + log_reference
            log_inr[station, user] = min(max(log_snr, NO_LINK), MAX_LOG_SNR)
        log_inr[station, n_users] = NO_LINK
    for user in range(n_users):
        station = constants.serving[user]
        own_log_snr[user] = log_inr[station, user]
        log_inr[station, user] = NO_LINK
    own_log_snr[n_users] = NO_LINK


@inlined
def log_gain_of(encoded: float32) -> float32:
    """Return the logarithm of the gain that the env's `decode` gives, without the detour over exp and log."""
    decibels = np.float64(encoded) * UNIT_DB + CENTRE_DB
    return float32(decibels * (math.log(10) / 10) if encoded > -BOUND else -math.inf)


@in_place
def rank_users(
    constants: Constants, n: int, own_log_snr: Floats32, log_inr: Floats32, rank: Floats32
) -> None:
    """Write (K + 1,) how promising each user is on subcarrier n."""
    for user in range(len(rank)):
        strongest_log_inr = float32(0)
        for station in range(len(log_inr)):
            strongest_log_inr = max(strongest_log_inr, log_inr[station, user])
        rank[user] = own_log_snr[user] - INTERFERER_IN_RANKING * strongest_log_inr
        rank[user] += constants.rank_bonus[n, user]
    rank[-1] = -np.inf


@in_place
def take_best(users: Ints, rank: Floats32) -> int:
    """Return the user of the highest rank, or the padding if none is left, and strike it from `rank`.

    A tie goes to the first user. The reference's `topk` leaves that choice open.
    """
    best = len(rank) - 1
    for user in users:
        if rank[user] > rank[best]:
            best = user
    rank[best] = -np.inf
    return best


@in_place
def exponentiate(values: Floats32) -> None:
    for index in range(len(values)):
        values[index] = exp(values[index])
