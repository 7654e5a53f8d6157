"""`solve`: one entry to every method, for one frame or a batch."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
from numpy.typing import ArrayLike

from ee_baselines.global_optimum import SMALL_CLUSTER, solve_globally
from ee_baselines.local import solve_locally
from ee_baselines.solution import GLOBAL_TOL, LOCAL_TOL, MAX_ITERATIONS, Solution, Task, Trace
from ee_gym import checks, metrics
from ee_gym.checks import Floats
from ee_gym.kernels import SUM_EE, assess_frames, network_of
from ee_gym.problem import OBJECTIVES, Problem, full_power_w

METHODS = ("paper", "global", "noise_limited", "cvxpy", "wmmse")
NEARLY_OFF = 1e-6
SLICE_SLOTS = 48 * 128
"""Slots that a thread takes at a time with a local method: some milliseconds of work."""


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
            "noise_limited", "global" (with a proven bound) or "wmmse" (which maximizes the
            sum rate, whatever objective it is scored on).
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
    default_tol = GLOBAL_TOL if method == "global" else LOCAL_TOL
    task = Task(
        problem=problem,
        net=network_of(problem),
        objective=OBJECTIVES.index(objective),
        method=method,
        tol=default_tol
        if tol is None
        else checks.number("tol", tol, 1e-8 if method == "global" else 1e-14, 1),
        max_iterations=checks.integer("max_iterations", max_iterations, 1, 10**5),
        monotone=bool(monotone),
        max_boxes=None if max_boxes is None else checks.integer("max_boxes", max_boxes, 1, 10**7),
    )
    threads = numba.config.NUMBA_NUM_THREADS if threads is None else checks.integer("threads", threads, 1)  # type: ignore[attr-defined]
    return _solve_batch(task, _starting_powers(task, start_w), threads)


def survey_boxes(n_cells: int) -> int | None:
    """`max_boxes` for thousands of frames: small where they could not be certified in good time anyway."""
    return None if n_cells <= SMALL_CLUSTER else 2000


def ceiling_of(solution: Solution) -> Floats:
    """What to measure others against: the optimum where it is certified, and else its bound."""
    return np.where(solution.converged, solution.value, solution.upper_bound)


def _starting_powers(task: Task, start_w: ArrayLike | None) -> Floats:
    problem, slots = task.problem, task.problem.gain.shape[:-1]
    if start_w is None:
        return np.full(slots, full_power_w(problem))
    power = checks.broadcast("start_w", metrics.check_power(problem, start_w, "start_w"), slots, "the slots")
    if task.objective != SUM_EE or task.method == "wmmse":  # These multiply the powers, so 0 would stay 0.
        power = np.where(power > 0, power, NEARLY_OFF * full_power_w(problem))
    used = power.sum(axis=-2, keepdims=True) if problem.constraint == "per_bs" else power
    share = used / problem.limit_w
    if share.max() > 1 + 2 * NEARLY_OFF:
        raise ValueError(
            f"start_w must be feasible, but uses {share.max():.4g} times the {problem.constraint} limit"
        )
    return power / np.maximum(share, 1)


def _solve_batch(task: Task, power: Floats, threads: int) -> Solution:
    batch, (n, m, k) = task.problem.gain.shape[:-3], task.problem.gain.shape[-3:]
    gain, flat_power = task.problem.gain.reshape(-1, n, m, k), power.reshape(-1, n, m)
    improve, slice_frames = _implementation(task.method, len(gain), n * m, threads)

    def solve_slice(first: int) -> tuple[np.ndarray, ...]:
        frames = slice(first, first + slice_frames)
        slice_gain = gain[frames].copy()  # Numba would compile everything again for a read-only array.
        trace = improve(task, slice_gain, flat_power[frames])
        return *trace, *assess_frames(task.net, task.objective, slice_gain, flat_power[frames])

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
        upper_bound=per_frame(bound) if task.method == "global" else None,
    )


def _implementation(
    method: str, n_frames: int, n_slots: int, threads: int
) -> tuple[Callable[[Task, Floats, Floats], Trace], int]:
    """A method's function, and the frames that a thread should hand it at a time."""
    if method == "cvxpy":
        from ee_baselines.cvxpy_reference import solve_with_cvxpy  # CVXPY is slow to import.

        return solve_with_cvxpy, n_frames  # It holds the GIL, so threads would not help.
    if method == "global":
        return solve_globally, 1
    even_share = max(16, math.ceil(n_frames / threads))
    return solve_locally, min(even_share, math.ceil(SLICE_SLOTS / n_slots))
