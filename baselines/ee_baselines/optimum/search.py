"""`method="search"`: the paper's answer, improved subcarrier by subcarrier at the prices that couple them."""

import dataclasses
import math

import numpy as np

from ee_baselines.optimum.search_moves import ROUNDS, search_subcarrier
from ee_baselines.optimum.watt_costs import watt_costs
from ee_baselines.paper.batches import solve_locally
from ee_baselines.solution import Request, Trace
from ee_gym.model.kernels import GEE, Network, assess, assess_frames, within_budgets
from ee_gym.model.links import links_of
from ee_gym.support.checks import Floats
from ee_gym.support.jit import compiled

BUDGET_ROUNDS = 3
"""Under the per-BS limit a better allocation changes the budgets' prices, so the search is repeated."""


def solve_by_search(request: Request, gain: Floats, power: Floats) -> Trace:
    net, objective = request.net, request.objective
    paper = dataclasses.replace(request, method="paper")
    start = solve_locally(paper, gain, power)
    best = assess_frames(net, objective, gain, power)[0]
    has_budgets = request.problem.constraint == "per_bs"
    polishing = dataclasses.replace(paper, tol=min(request.tol, 1e-5), max_iterations=100, monotone=True)
    for _ in range(BUDGET_ROUNDS if has_budgets else 1):
        trial = power.copy()
        _search_frames(net, objective, gain, best, trial)
        if has_budgets:
            trial = within_budgets(net, trial)
            solve_locally(polishing, gain, trial)
        value = assess_frames(net, objective, gain, trial)[0]
        is_better = value > best
        power[is_better], best[is_better] = trial[is_better], value[is_better]
    # The search's work is fixed, so it always converges in the sense of `Solution`.
    history = np.column_stack([start.history[:, 0], np.repeat(best[:, None], request.max_iterations, axis=1)])
    return Trace(history, np.ones(len(gain), np.int64), np.ones(len(gain), bool), start.upper_bound)


@compiled
def _search_frames(net: Network, objective: int, gain: Floats, value: Floats, power: Floats) -> None:
    user, sinr = np.empty(power.shape[1:], np.int64), np.empty(power.shape[1:])
    for f in range(len(gain)):
        price = value[f] if objective == GEE else 0.0
        for rounds in (ROUNDS, 0):  # The second pass only water-fills, at Dinkelbach's new price.
            cost = watt_costs(net, objective, gain[f], price * net.amplifier, power[f])
            for n in range(len(cost)):
                search_subcarrier(links_of(net, objective, gain[f], cost, n), rounds, power[f, n])
            if objective != GEE or net.budget_w[0] < math.inf:
                break
            price = assess(net, objective, gain[f], power[f], user, sinr)
