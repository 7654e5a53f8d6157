"""Between a frame's objective and the sum of its subcarriers' scores. docs/optimum.md has the proofs."""

import math

from ee_gym.model.kernels import GEE, PROD_EE, Network
from ee_gym.support.checks import Floats

ROUNDING = 1e-10
"""A bound is raised by this share, which is far more than floating point can lose."""
LARGEST_EXPONENT = 700
"""Poor prices can give a larger logarithm of Prod-EE, which no allocation has and no float64 holds."""


def score_scale(net: Network, objective: int, value: float, power: Floats) -> float:
    """Return the change in the sum of the subcarriers' scores for a unit relative change in value."""
    if objective == GEE:
        return value * float((net.static_w + net.amplifier * power).sum())
    return net.total_weight if objective == PROD_EE else value


def target_price(objective: int, value: float, tol: float) -> float:
    """Return Dinkelbach's price, just under the target. If no allocation reaches it, GEE is certified."""
    return value * (1 + 0.99 * tol) if objective == GEE else 0.0


def subcarrier_slack(scale: float, tol: float, n_subcarriers: int, multipliers: Floats) -> float:
    """Return how far each subcarrier's bound may lie above its best score, for a frame's gap of `tol`."""
    slack = 0.85 * math.log1p(tol) * scale / n_subcarriers
    return slack / 2 if multipliers.any() else slack  # Leave room for the duality gap.


def upper_bound_from(net: Network, objective: int, score: float, price: float, multipliers: Floats) -> float:
    """Return the bound on the objective that follows from a bound on the scores at these prices."""
    if math.isfinite(net.budget_w[0]):
        score += float(multipliers @ net.budget_w)
    if objective == GEE:
        score = max(price, score / net.static_w.sum())
    elif objective == PROD_EE:
        score = math.exp(min(score / net.total_weight, LARGEST_EXPONENT))
    return score * (1 + ROUNDING)
