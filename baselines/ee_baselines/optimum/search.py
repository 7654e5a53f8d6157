"""`method="search"`: the paper's answer, improved subcarrier by subcarrier at the prices that couple them."""

import dataclasses
import math

import numpy as np

from ee_baselines.optimum.search_moves import search_subcarrier
from ee_baselines.paper.batches import solve_locally
from ee_baselines.solution import Request, Trace
from ee_gym.model.kernels import GEE, Network, assess, assess_frames, station_total
from ee_gym.model.links import links_of, score_of, watt_price
from ee_gym.support.checks import Floats
from ee_gym.support.jit import compiled, helper

ROUNDS = 18
"""Each move is made twice at every station, for its two strongest users."""
BUDGET_ROUNDS = 3
"""Under the per-BS limit a better allocation changes the budgets' prices, so the search is repeated."""


def solve_by_search(request: Request, gain: Floats, power: Floats) -> Trace:
    net, objective = request.net, request.objective
    paper = dataclasses.replace(request, method="paper")
    start = solve_locally(paper, gain, power)
    values = [start.history[:, 0], assess_frames(net, objective, gain, power)[0]]
    has_budgets = request.problem.constraint == "per_bs"
    polishing = dataclasses.replace(paper, tol=min(request.tol, 1e-5), max_iterations=100, monotone=True)
    for _ in range(BUDGET_ROUNDS if has_budgets else 1):
        trial = power.copy()
        _search_frames(net, objective, gain, values[-1], trial)
        if has_budgets:
            trial /= np.maximum(trial.sum(axis=1, keepdims=True) / net.budget_w, 1)
            solve_locally(polishing, gain, trial)
        value = assess_frames(net, objective, gain, trial)[0]
        is_better = value > values[-1]
        power[is_better] = trial[is_better]
        values.append(np.where(is_better, value, values[-1]))
    # The search's work is fixed, so it always converges in the sense of `Solution`.
    history = np.transpose(values[:1] + values[-1:] * request.max_iterations)
    return Trace(history, np.ones(len(gain), np.int64), np.ones(len(gain), bool), start.upper_bound)


@compiled
def _search_frames(net: Network, objective: int, gain: Floats, value: Floats, power: Floats) -> None:
    cost, user, sinr = (
        np.empty(power.shape[1:]),
        np.empty(power.shape[1:], np.int64),
        np.empty(power.shape[1:]),
    )
    for f in range(len(gain)):
        price = value[f] if objective == GEE else 0.0
        for rounds in (ROUNDS, 0):  # The second time only settles, at Dinkelbach's new price.
            _set_costs(net, objective, gain[f], price, power[f], cost)
            for n in range(len(cost)):
                search_subcarrier(links_of(net, objective, gain[f], cost, n), rounds, power[f, n])
            if objective != GEE or net.budget_w[0] < math.inf:
                break
            price = assess(net, objective, gain[f], power[f], user, sinr)


@helper
def _set_costs(net: Network, objective: int, gain: Floats, price: float, power: Floats, cost: Floats) -> None:
    """A watt costs its bill and, where a budget is spent, what a last watt is worth there."""
    n_subcarriers, n_cells = power.shape
    worth = np.zeros(n_cells)
    for n, m in np.ndindex(power.shape):
        cost[n, m] = price * net.amplifier[n, m]
    for n in range(n_subcarriers if net.budget_w[0] < math.inf else 0):
        links = links_of(net, objective, gain, cost, n)
        score_of(links, power[n])
        for m in range(n_cells):
            spent, k = power[n, m] * watt_price(links, m, power[n]), links.user[m]
            signal = power[n, m] * links.direct[k]
            worth[m] += (links.per_nat[m] * signal / (signal + links.noise[k]) - spent) / net.budget_w[m]
    for m in range(n_cells):
        if worth[m] > 0 and station_total(power, m) > 0.99 * net.budget_w[m]:
            for n in range(n_subcarriers):
                cost[n, m] += worth[m]
