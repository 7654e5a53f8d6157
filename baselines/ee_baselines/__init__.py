"""The paper's optimizers, the certified optimum, and simple baselines, as solvers and as policies.

The names in `__all__` are public; submodules are not.
"""

from ee_baselines.base_policy import Policy
from ee_baselines.policies import policy
from ee_baselines.solution import Solution, SolverError
from ee_baselines.solving import solve

__all__ = ["Policy", "Solution", "SolverError", "policy", "solve"]
