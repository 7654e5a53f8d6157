"""The arguments and the results of the methods of `solve`."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ee_gym.model.kernels import Network
from ee_gym.model.problem import Problem, with_shannon_rate
from ee_gym.support.checks import Floats, Ints

LOCAL_TOL, GLOBAL_TOL, MAX_ITERATIONS = 1e-4, 1e-3, 50


class SolverError(RuntimeError):
    """CVXPY failed on a subproblem of `solve`, or its answer broke a limit or lowered the objective.

    Only `method="cvxpy"` raises it.

    Example:
        >>> import gymnasium as gym
        >>> import ee_baselines
        >>> env = gym.make("EECluster-v0", n_cells=1, n_subcarriers=2)
        >>> observation, info = env.reset(seed=0)
        >>> try:
        ...     solution = ee_baselines.solve(env.unwrapped.problem, "gee", method="cvxpy")
        ... except ee_baselines.SolverError:
        ...     solution = ee_baselines.solve(env.unwrapped.problem, "gee", method="paper")
        >>> solution.converged
        True
    """


@dataclass(frozen=True)
class Solution:
    """The allocation that `solve` found, with its value and the record of its convergence.

    Every field has the problem's batch axes (...) first. For one frame, `value`, `converged`, `iterations`
    and `upper_bound` are Python scalars. N is the number of subcarriers and M the number of cells.

    Attributes:
        power_w: The radiated power of each slot in W, of shape (..., N, M).
        user: The index of the best user of each slot at those powers, of shape (..., N, M).
        value: The true objective of the allocation, interference included, in bit/J or bit/s.
        converged: Whether the method met `tol` before its limit on iterations or work.
        iterations: The number of outer iterations that the method used.
        history: What the method maximizes, at the start and after each iteration, of shape
            (..., most iterations + 1). A frame that stopped early repeats its last value. With a rate table,
            only "search" and "global" maximize `value` itself.
        upper_bound: A proven bound on the value of any feasible allocation, in the unit of `value`. It is
            None except for `method="global"`.

    Example:
        >>> import gymnasium as gym
        >>> import ee_baselines
        >>> envs = gym.make_vec("EECluster-v0", 4)
        >>> observations, info = envs.reset(seed=0)
        >>> solution = ee_baselines.solve(envs.unwrapped.problem, "gee")
        >>> solution.power_w.shape, solution.value.shape, solution.upper_bound
        ((4, 16, 3), (4,), None)
    """

    power_w: Floats
    user: Ints
    value: float | Floats
    converged: bool | NDArray[np.bool_]
    iterations: int | Ints
    history: Floats
    upper_bound: float | Floats | None = None


@dataclass(frozen=True)
class Request:
    """The checked arguments of `solve`."""

    problem: Problem
    net: Network
    objective: int
    method: str
    tol: float
    max_iterations: int
    monotone: bool
    max_boxes: int | None

    def for_shannon_rate(self, method: str) -> "Request":
        """Return this request for a method that knows only Shannon's rate, without any rate table."""
        problem, net = with_shannon_rate(self.problem), self.net._replace(staircase=None)
        return replace(self, problem=problem, net=net, method=method)


class Trace(NamedTuple):
    """A method's record of F frames. The powers themselves are improved in place."""

    history: Floats  # (F, max_iterations + 1)
    iterations: Ints  # (F,)
    converged: np.ndarray  # (F,)
    upper_bound: Floats  # (F,), infinite where none is proven


def trace_of(histories: list[list[float]], converged: list[bool], bounds: Any, max_iterations: int) -> Trace:
    padded = [values + values[-1:] * (max_iterations + 1 - len(values)) for values in histories]
    iterations = np.array([len(values) - 1 for values in histories])
    return Trace(np.array(padded), iterations, np.array(converged), np.full(len(histories), bounds))
