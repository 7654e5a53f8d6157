"""What a method is asked, and what `solve` answers."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ee_gym.model.kernels import Network
from ee_gym.model.problem import Problem
from ee_gym.support.checks import Floats, Ints

LOCAL_TOL, GLOBAL_TOL, MAX_ITERATIONS = 1e-4, 1e-3, 50


class SolverError(RuntimeError):
    """CVXPY failed on a subproblem, or gave an answer that cannot be right."""


@dataclass(frozen=True)
class Solution:
    """An allocation and how it was found. Every field has the problem's batch axes first.

    For one frame `value`, `converged`, `iterations` and `upper_bound` are Python scalars.
    """

    power_w: Floats
    """(..., N, M)"""
    user: Ints
    """(..., N, M) the best users at those powers"""
    value: Any
    """The true objective of the allocation, interference included, in bit/J or bit/s."""
    converged: Any
    """Whether the method met `tol` before its limit on iterations or work."""
    iterations: Any
    history: Floats
    """(..., most iterations + 1) what the method maximizes, from its start on; the last value repeats."""
    upper_bound: Any = None
    """A proven bound on the value of any feasible allocation; None except for `method="global"`."""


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
