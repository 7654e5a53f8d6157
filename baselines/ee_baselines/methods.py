"""`solve`: one entry to every method, for one frame or a batch."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numba
import numpy as np
from numpy.typing import ArrayLike

from ee_baselines.optimum.box_bound import count_corners
from ee_baselines.optimum.certification import SMALL_CLUSTER, solve_globally
from ee_baselines.optimum.search import solve_by_search
from ee_baselines.paper.batches import solve_locally
from ee_baselines.solution import GLOBAL_TOL, LOCAL_TOL, MAX_ITERATIONS, Request, Solution, Trace
from ee_gym.model import metrics
from ee_gym.model.kernels import SUM_EE, assess_frames, network_of
from ee_gym.model.problem import OBJECTIVES, Problem, full_power_w
from ee_gym.support import checks
from ee_gym.support.checks import Floats


class Method(NamedTuple):
    improve: Callable[[Request, Floats, Floats], Trace]
    """Improves the powers (F, N, M) in place, on the frames (F, N, M, K)."""
    slots_at_a_time: float
    """What a thread takes at a time: some milliseconds of work, or everything if it holds the GIL."""
    tol: float = LOCAL_TOL
    least_tol: float = 1e-14


def _with_cvxpy(request: Request, gain: Floats, power: Floats) -> Trace:
    from ee_baselines.paper.cvxpy_reference import solve_with_cvxpy  # CVXPY is slow to import.

    return solve_with_cvxpy(request, gain, power)


METHODS = {
    "paper": Method(solve_locally, 6144),
    "global": Method(solve_globally, 1, GLOBAL_TOL, least_tol=1e-8),
    "search": Method(solve_by_search, 512),
    "noise_limited": Method(solve_locally, 6144),
    "cvxpy": Method(_with_cvxpy, math.inf),
    "wmmse": Method(solve_locally, 6144),
}
NEARLY_OFF = 1e-6
SURVEY_WORK = 600_000


def solve(
    problem: Problem,
    objective: str,
    method: str = "paper",
    *,
    tol: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    start_w: ArrayLike | None = None,
    monotone: bool = False,
    max_boxes: int | None = None,
    threads: int | None = None,
) -> Solution:
    """Maximize an objective over powers and users.

    Args:
        problem: one frame or a batch.
        objective: "gee", "sum_ee", "prod_ee" or "sum_rate".
        method: "paper" (Algorithms 1, 5 and 6), "cvxpy" (the same, written in CVXPY),
            "search" (a local search from the paper's answer), "noise_limited", "global" (with a proven
            bound) or "wmmse" (which maximizes the sum rate, whatever objective it is scored on).
        tol: the relative change at which to stop, by default 1e-4. For "global" it is the
            relative gap to the bound, by default 1e-3.
        max_iterations: of the outer loop.
        start_w: (..., N, M) feasible powers to start from, by default full power.
        monotone: use the variant of Algorithm 5 that never lowers Sum-EE.
        max_boxes: the work limit of "global" for one search of one subcarrier.
        threads: for a batch; by default every core. The answers do not depend on it.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an ee_gym.Problem, such as env.unwrapped.problem, got {problem!r}")
    objective = checks.choice("objective", objective, OBJECTIVES)
    method = checks.choice("method", method, METHODS)
    if max_boxes is not None and method != "global":
        raise ValueError(f"max_boxes is the work limit of method='global', but the method is {method!r}")
    if monotone and (objective != "sum_ee" or method not in ("paper", "cvxpy")):
        raise ValueError(f"monotone is a variant of Algorithm 5, for sum_ee; got {objective} by {method!r}")
    request = Request(
        problem=problem,
        net=network_of(problem),
        objective=OBJECTIVES.index(objective),
        method=method,
        tol=METHODS[method].tol if tol is None else checks.number("tol", tol, METHODS[method].least_tol, 1),
        max_iterations=checks.integer("max_iterations", max_iterations, 1, 10**5),
        monotone=bool(monotone),
        max_boxes=None if max_boxes is None else checks.integer("max_boxes", max_boxes, 1, 10**7),
    )
    threads = available_threads() if threads is None else checks.integer("threads", threads, 1)
    return _solve_batch(request, _starting_powers(request, start_w), threads)


def available_threads() -> int:
    return numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]


def survey_boxes(n_cells: int) -> int | None:
    """`max_boxes` for thousands of frames: small where they could not be certified in good time anyway."""
    return (
        None
        if n_cells <= SMALL_CLUSTER
        else max(2, SURVEY_WORK // (n_cells * (count_corners(n_cells) + 8 * n_cells)))
    )


def ceiling_of(solution: Solution) -> Floats:
    """What to measure others against: the optimum where it is certified, and else its bound."""
    return np.where(solution.converged, solution.value, solution.upper_bound)


def _starting_powers(request: Request, start_w: ArrayLike | None) -> Floats:
    problem, slots = request.problem, request.problem.gain.shape[:-1]
    if start_w is None:
        return np.full(slots, full_power_w(problem))
    power = checks.broadcast("start_w", metrics.check_power(problem, start_w, "start_w"), slots, "the slots")
    if (
        request.objective != SUM_EE or request.method == "wmmse"
    ):  # These multiply the powers, so 0 would stay 0.
        power = np.where(power > 0, power, NEARLY_OFF * full_power_w(problem))
    used = power.sum(axis=-2, keepdims=True) if problem.constraint == "per_bs" else power
    share = used / problem.limit_w
    if share.max() > 1 + 2 * NEARLY_OFF:
        raise ValueError(
            f"start_w must be feasible, but uses {share.max():.4g} times the {problem.constraint} limit"
        )
    return power / np.maximum(share, 1)


def _solve_batch(request: Request, power: Floats, threads: int) -> Solution:
    batch, (n, m, k) = request.problem.gain.shape[:-3], request.problem.gain.shape[-3:]
    gain, flat_power = request.problem.gain.reshape(-1, n, m, k), power.reshape(-1, n, m)
    method, slice_frames = METHODS[request.method], len(gain)
    if method.slots_at_a_time < math.inf:
        slice_frames = min(
            max(16, math.ceil(len(gain) / threads)), math.ceil(method.slots_at_a_time / (n * m))
        )

    def solve_slice(first: int) -> tuple[np.ndarray, ...]:
        frames = slice(first, first + slice_frames)
        slice_gain = gain[frames].copy()  # Numba would compile everything again for a read-only array.
        trace = method.improve(request, slice_gain, flat_power[frames])
        return *trace, *assess_frames(request.net, request.objective, slice_gain, flat_power[frames])

    firsts = range(0, len(gain), slice_frames)
    if threads == 1 or len(firsts) == 1:
        slices = [solve_slice(first) for first in firsts]
    else:
        with ThreadPoolExecutor(threads) as pool:
            slices = list(pool.map(solve_slice, firsts))
    history, iterations, converged, bound, value, user = map(np.concatenate, zip(*slices, strict=True))

    def per_frame(values: np.ndarray) -> object:
        return values.reshape(batch) if batch else values.item()

    return Solution(
        power_w=power,
        user=user.reshape(power.shape),
        value=per_frame(value),
        converged=per_frame(converged),
        iterations=per_frame(iterations),
        history=history[:, : iterations.max() + 1].reshape(*batch, -1),
        upper_bound=per_frame(bound) if request.method == "global" else None,
    )
