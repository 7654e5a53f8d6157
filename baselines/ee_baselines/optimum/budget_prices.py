"""Choosing the prices of the stations' budgets, by cutting planes (Dantzig and Wolfe's master problem)."""

import numpy as np

from ee_gym.model import metrics
from ee_gym.model.problem import Problem
from ee_gym.support.checks import Floats


def price_budgets(
    frame: Problem, objective: str, price: float, scale: float, seen: Floats
) -> tuple[Floats, Floats] | None:
    """Let each subcarrier mix the allocations `seen` (C, N, M) as best the budgets allow.

    Returns that linear program's (M,) prices of a watt, and the (N, M) powers that weigh most in
    its mix; or None if it cannot be solved. `price` is Dinkelbach's, and `scale` a typical score.
    """
    from scipy import optimize, sparse  # Slow to import, and most searches never need it.

    n_seen, n_subcarriers, _ = seen.shape
    score = _scores(frame, objective, price, seen) / scale
    is_usable = np.isfinite(score).ravel()
    result = optimize.linprog(
        -np.where(is_usable, score.ravel(), 0),
        A_ub=(seen / frame.p_max_w).reshape(n_seen * n_subcarriers, -1).T,
        b_ub=np.ones(len(frame.p_max_w)),
        A_eq=sparse.hstack([sparse.eye(n_subcarriers)] * n_seen),
        b_eq=np.ones(n_subcarriers),
        bounds=np.outer(is_usable, [0, 1]),
    )
    if not result.success:
        return None
    largest_share = result.x.reshape(n_seen, n_subcarriers).argmax(axis=0)
    prices = np.maximum(-result.ineqlin.marginals, 0) * scale / frame.p_max_w
    return prices, seen[largest_share, np.arange(n_subcarriers)]


def _scores(frame: Problem, objective: str, price: float, power: Floats) -> Floats:
    """Return what each subcarrier adds to the objective (C, N), for each of the allocations `power`."""
    user = metrics.schedule(frame, power, objective)
    slots, weight = metrics.evaluate(frame, power, user), metrics.pick(frame.weights, user)
    efficiency = slots.slot_rate / slots.slot_consumed_power_w
    if objective == "sum_ee":
        return (weight * efficiency).sum(axis=-1)
    if objective == "prod_ee":
        return metrics.weighted_log(weight, efficiency).sum(axis=-1)
    return (slots.slot_rate - price * slots.slot_consumed_power_w).sum(axis=-1)
