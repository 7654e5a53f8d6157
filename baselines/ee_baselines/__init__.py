"""The paper's optimizers, the certified optimum, and simple baselines, as solvers and as policies.

The names in `__all__` are public; submodules are not.
"""

from ee_baselines.by_name import policy
from ee_baselines.methods import solve
from ee_baselines.policies.base import Policy
from ee_baselines.solution import Solution, SolverError
from ee_baselines.user_prices import UserPrices

__all__ = ["Policy", "Solution", "SolverError", "UserPrices", "policy", "solve"]
