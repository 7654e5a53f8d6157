"""Runs the compiled local methods over a batch of frames."""

import numpy as np

from ee_baselines.paper.algorithm1_gee import maximize_gee
from ee_baselines.paper.algorithm5_sum_ee import maximize_sum_ee
from ee_baselines.paper.algorithm6_prod_ee import maximize_prod_ee
from ee_baselines.paper.noise_limited import maximize_without_interference
from ee_baselines.paper.shared_kernels import has_settled
from ee_baselines.paper.wmmse import maximize_sum_rate
from ee_baselines.solution import Request, Trace
from ee_gym.model.kernels import PROD_EE, SUM_EE, SUM_RATE, Network
from ee_gym.model.metrics import membership
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.jit import compiled


def solve_locally(request: Request, gain: Floats, power: Floats) -> Trace:
    """Improve `power` (F, N, M) in place on the frames `gain` (F, N, M, K)."""
    history, iterations = np.empty((len(gain), request.max_iterations + 1)), np.empty(len(gain), np.int64)
    net, objective, work = request.net, request.objective, (power, request.tol, history, iterations)
    if request.method == "noise_limited":
        _run_noise_limited(net, objective, gain * membership(request.problem.serving), *work)
    elif request.method == "wmmse":
        _run_wmmse(net, SUM_RATE, gain, *work)
    elif objective == SUM_EE:
        _run_algorithm_5(net, objective, gain, *work, request.monotone)
    else:
        (_run_algorithm_6 if objective == PROD_EE else _run_algorithm_1)(net, objective, gain, *work)
    return Trace(
        history, iterations, _pad_histories(history, iterations, request.tol), np.full(len(gain), np.inf)
    )


# Each algorithm has its own kernel, so that only the algorithm in use is compiled.
@compiled
def _run_algorithm_1(
    net: Network, objective: int, gain: Floats, power: Floats, tol: float, history: Floats, used: Ints
) -> None:
    for f in range(len(gain)):
        used[f] = maximize_gee(net, objective, gain[f], power[f], tol, history[f])


@compiled
def _run_algorithm_5(
    net: Network,
    objective: int,
    gain: Floats,
    power: Floats,
    tol: float,
    history: Floats,
    used: Ints,
    monotone: bool,
) -> None:
    for f in range(len(gain)):
        used[f] = maximize_sum_ee(net, objective, gain[f], power[f], tol, history[f], monotone)


@compiled
def _run_algorithm_6(
    net: Network, objective: int, gain: Floats, power: Floats, tol: float, history: Floats, used: Ints
) -> None:
    for f in range(len(gain)):
        used[f] = maximize_prod_ee(net, objective, gain[f], power[f], tol, history[f])


@compiled
def _run_noise_limited(
    net: Network, objective: int, gain: Floats, power: Floats, tol: float, history: Floats, used: Ints
) -> None:
    for f in range(len(gain)):
        used[f] = maximize_without_interference(net, objective, gain[f], power[f], tol, history[f])


@compiled
def _run_wmmse(
    net: Network, objective: int, gain: Floats, power: Floats, tol: float, history: Floats, used: Ints
) -> None:
    for f in range(len(gain)):
        used[f] = maximize_sum_rate(net, objective, gain[f], power[f], tol, history[f])


@compiled
def _pad_histories(history: Floats, iterations: Ints, tol: float) -> np.ndarray:
    """Repeat each frame's last value to the end of its history, and return whether it converged."""
    converged = np.empty(len(history), np.bool_)
    for frame, last in enumerate(iterations):
        converged[frame] = has_settled(history[frame, last - 1], history[frame, last], tol)
        for later in range(last + 1, history.shape[1]):
            history[frame, later] = history[frame, last]
    return converged
