"""`solve`: one entry to every method, for one frame or a batch."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.typing import ArrayLike

from ee_baselines.optimum.certification import SMALL_CLUSTER, solve_globally, solve_sharing_work
from ee_baselines.optimum.search import solve_by_search
from ee_baselines.optimum.table.certification import certify_on_table
from ee_baselines.optimum.table.search import search_on_table
from ee_baselines.paper.batches import solve_locally
from ee_baselines.solution import GLOBAL_TOL, LOCAL_TOL, MAX_ITERATIONS, Request, Solution, Trace
from ee_gym.model import metrics
from ee_gym.model.kernels import SUM_EE, assess_frames, network_of
from ee_gym.model.problem import OBJECTIVES, Problem, full_power_w
from ee_gym.support import checks
from ee_gym.support.checks import Floats, Ints


class Method(NamedTuple):
    improve: Callable[[Request, Floats, Floats], Trace]
    """It improves the powers (F, N, M) in place, on the frames (F, N, M, K)."""
    slots_at_a_time: float
    """The size of a thread's task: some milliseconds of work, or everything if the method holds the GIL."""
    tol: float = LOCAL_TOL
    min_tol: float = 1e-14


def _with_cvxpy(request: Request, gain: Floats, power: Floats) -> Trace:
    from ee_baselines.paper.cvxpy_reference import solve_with_cvxpy  # CVXPY is slow to import.

    return solve_with_cvxpy(request, gain, power)


METHODS = {
    "paper": Method(solve_locally, 6144),
    "global": Method(solve_globally, 192, GLOBAL_TOL, min_tol=1e-8),
    "search": Method(solve_by_search, 512),
    "noise_limited": Method(solve_locally, 6144),
    "cvxpy": Method(_with_cvxpy, math.inf),
    "wmmse": Method(solve_locally, 6144),
}
TABLE_METHODS = {"global": certify_on_table, "search": search_on_table}
"""These methods work on a rate table itself. The others assume Shannon's rate, and are only scored on it."""
NEARLY_OFF = 1e-6
BATCH_WORK, BATCH_SUBCARRIERS = 70_000, 16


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
    """Maximize an objective over the powers and the scheduled users, for one frame or a batch.

    N is the number of subcarriers, M the number of cells and K the number of users. Every method takes every
    objective, both power constraints and any weights. If the problem has a `rate_table`, "search" and
    "global" work on the table. The other methods choose their powers for Shannon's rate, and are scored on
    the table.

    Args:
        problem: An `ee_gym.Problem` with gains of shape (..., N, M, K), such as `env.unwrapped.problem`.
        objective: "gee", "sum_ee", "prod_ee" or "sum_rate".
        method: The solver.

            - "paper": the paper's Algorithm 1 for GEE and the sum rate, 5 for Sum-EE and 6 for Prod-EE.
              They find a local optimum. Algorithm 5 can oscillate, and the others never decrease.
            - "cvxpy": the same algorithms, with each concave subproblem stated in CVXPY.
            - "search": a local search that starts from the answer of "paper", and is never below it.
            - "global": branch and bound, which also proves an upper bound.
            - "noise_limited": Algorithms 3 and 4 and their counterparts, which ignore interference.
            - "wmmse": scalar WMMSE, which maximizes the sum rate whatever `objective` it is scored on.
        tol: The relative change of the objective at which to stop, by default 1e-4. For "global" it is the
            relative gap to the upper bound, by default 1e-3.
        max_iterations: The limit on iterations of the outer loop.
        start_w: Feasible powers (..., N, M) in W to start from, by default full power. Where the updates
            multiply the powers, a 0 is raised to a millionth of full power.
        monotone: Whether to use the variant of Algorithm 5 that never lowers Sum-EE. It may stop short of a
            KKT point.
        max_boxes: The most branch-and-bound nodes that "global" spends on one search of one subcarrier. The
            default depends on the cluster's size.
        threads: The number of threads for a batch, by default one for each core. The answers do not depend
            on it.

    Returns:
        A `Solution` with the powers (..., N, M) in W, the users (..., N, M), and the objective's value in
        bit/J, or for the sum rate in bit/s.

    Raises:
        SolverError: The method "cvxpy" failed on a subproblem.

    Example:
        >>> import gymnasium as gym
        >>> import ee_baselines
        >>> env = gym.make("EECluster-v0")
        >>> observation, info = env.reset(seed=0)
        >>> local = ee_baselines.solve(env.unwrapped.problem, "gee")
        >>> best = ee_baselines.solve(env.unwrapped.problem, "gee", method="global")
        >>> local.value <= best.value <= best.upper_bound
        True
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an ee_gym.Problem, such as env.unwrapped.problem, got {problem!r}")
    solver = Solver(problem, objective, method, tol, max_iterations, start_w, monotone, max_boxes, threads)
    return solver.solve(problem.gain)


class Solver:
    """The arguments of `solve`, checked once, for any frames of the problem's network."""

    def __init__(
        self,
        problem: Problem,
        objective: str,
        method: str,
        tol: float | None,
        max_iterations: int,
        start_w: ArrayLike | None,
        monotone: bool,
        max_boxes: int | None,
        threads: int | None,
    ) -> None:
        objective = checks.choice("objective", objective, OBJECTIVES)
        method = checks.choice("method", method, METHODS)
        self._method = METHODS[method]
        if max_boxes is not None and method != "global":
            raise ValueError(f"max_boxes is the work limit of method='global', but the method is {method!r}")
        if monotone and (objective != "sum_ee" or method not in ("paper", "cvxpy")):
            raise ValueError(
                f"monotone is a variant of Algorithm 5, for sum_ee; got {objective} by {method!r}"
            )
        self._request = Request(
            problem=problem,
            net=network_of(problem),
            objective=OBJECTIVES.index(objective),
            method=method,
            tol=self._method.tol if tol is None else checks.number("tol", tol, self._method.min_tol, 1),
            max_iterations=checks.integer("max_iterations", max_iterations, 1, 10**5),
            monotone=bool(monotone),
            max_boxes=None if max_boxes is None else checks.integer("max_boxes", max_boxes, 1, 10**7),
        )
        self._improve = _bind(self._method, self._request)
        self._threads = None if threads is None else checks.integer("threads", threads, 1)
        self._start_w = _starting_powers(self._request, start_w)

    def powers(self, gain: Floats) -> Floats:
        """Return only the powers (F, N, M) for frames (F, N, M, K), which is much faster for one frame."""
        return self._in_slices(self._improve, gain)[0]

    def users(self, gain: Floats, power_w: Floats) -> Ints:
        return assess_frames(self._request.net, self._request.objective, gain, power_w)[1]

    def solve(self, gain: Floats) -> Solution:
        request, batch = self._request, gain.shape[:-3]

        def improve_and_assess(frames: Floats, power: Floats) -> tuple[np.ndarray, ...]:
            trace = self._improve(frames, power)
            return *trace, *assess_frames(request.net, request.objective, frames, power)

        power, slices = self._in_slices(improve_and_assess, gain.reshape(-1, *gain.shape[-3:]))
        history, iterations, converged, bound, value, user = map(np.concatenate, zip(*slices, strict=True))

        def per_frame(values: np.ndarray) -> Any:
            return values.reshape(batch) if batch else values.item()

        return Solution(
            power_w=power.reshape(gain.shape[:-1]),
            user=user.reshape(gain.shape[:-1]),
            value=per_frame(value),
            converged=per_frame(converged),
            iterations=per_frame(iterations),
            history=history[:, : iterations.max() + 1].reshape(*batch, -1),
            upper_bound=per_frame(bound) if request.method == "global" else None,
        )

    def _in_slices(
        self, improve: Callable[[Floats, Floats], tuple[np.ndarray, ...]], gain: Floats
    ) -> tuple[Floats, list[tuple[np.ndarray, ...]]]:
        """Apply `improve` to slices of the frames, in threads. Return the powers and each slice's result."""
        method, threads = self._method, self._threads or available_threads()
        power, size = np.empty(gain.shape[:-1]), len(gain)
        power[:] = self._start_w
        if method.slots_at_a_time < math.inf:
            size = min(max(16, math.ceil(size / threads)), math.ceil(method.slots_at_a_time / power[0].size))

        def improve_slice(first: int) -> tuple[np.ndarray, ...]:
            # A copy, since Numba would compile everything again for a read-only array.
            return improve(gain[first : first + size].copy(), power[first : first + size])

        firsts = range(0, len(gain), size)
        if threads == 1 or len(firsts) == 1:
            return power, [improve_slice(first) for first in firsts]
        with ThreadPoolExecutor(threads) as pool:
            return power, list(pool.map(improve_slice, firsts))


def _bind(method: Method, request: Request) -> Callable[[Floats, Floats], Trace]:
    if request.problem.rate_table is None:
        return partial(method.improve, request)
    if request.method in TABLE_METHODS:
        return partial(TABLE_METHODS[request.method], request)
    return partial(method.improve, request.for_shannon_rate(request.method))


def available_threads() -> int:
    return numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]


def batch_max_boxes(n_cells: int, n_subcarriers: int = BATCH_SUBCARRIERS) -> int | None:
    """Return `max_boxes` for thousands of frames: a few milliseconds for a subcarrier of a large cluster.

    A frame with few subcarriers gets as much work as a frame with `BATCH_SUBCARRIERS`.
    """
    work = BATCH_WORK * BATCH_SUBCARRIERS // min(n_subcarriers, BATCH_SUBCARRIERS)
    return None if n_cells <= SMALL_CLUSTER else max(2, work // n_cells**2)


def batch_optimum(problem: Problem, objective: str) -> Solution:
    """Solve a batch by "global" with a work limit, which under Shannon's rate the frames share."""
    n_subcarriers, n_cells, _ = problem.gain.shape[-3:]
    boxes = batch_max_boxes(n_cells, n_subcarriers)
    solver = Solver(problem, objective, "global", None, MAX_ITERATIONS, None, False, boxes, None)
    if boxes and problem.rate_table is None:  # In one slice, since slices depend on the number of threads.
        solver._method = Method(partial(solve_sharing_work, available_threads()), math.inf)
        solver._improve = _bind(solver._method, solver._request)
    return solver.solve(problem.gain)


def upper_bound_of(solution: Solution) -> Floats:
    """Return the reference for scores: the optimum where it is certified, and otherwise its upper bound."""
    assert solution.upper_bound is not None
    return np.where(solution.converged, solution.value, solution.upper_bound)


def _starting_powers(request: Request, start_w: ArrayLike | None) -> Floats:
    """Return feasible powers (1 or F, N, M) to start from."""
    problem, slots = request.problem, request.problem.gain.shape[:-1]
    if start_w is None:
        return full_power_w(problem)[None]
    power = checks.broadcast("start_w", metrics.check_power(problem, start_w, "start_w"), slots, "the slots")
    # These methods have multiplicative updates, so a power of 0 would stay 0.
    if request.objective != SUM_EE or request.method == "wmmse":
        power = np.where(power > 0, power, NEARLY_OFF * full_power_w(problem))
    used = power.sum(axis=-2, keepdims=True) if problem.constraint == "per_bs" else power
    share = used / problem.limit_w
    if share.max() > 1 + 2 * NEARLY_OFF:
        raise ValueError(
            f"start_w must be feasible, but uses {share.max():.4g} times the {problem.constraint} limit"
        )
    return (power / np.maximum(share, 1)).reshape(-1, *slots[-2:])
