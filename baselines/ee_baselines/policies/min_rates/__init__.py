"""The baselines for minimum rates. Each sets prices on the users' bits, and one controller follows them."""

from ee_baselines.policies.min_rates.deficit import Deficit
from ee_baselines.policies.min_rates.planner import Planner

__all__ = ["Deficit", "Planner"]
