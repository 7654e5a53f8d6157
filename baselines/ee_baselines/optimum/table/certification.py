"""`method="global"` with a rate table: price what couples the subcarriers, and search each one globally."""

import dataclasses
import math

import numpy as np

from ee_baselines.optimum.certification import MAX_ROUNDS, default_max_boxes
from ee_baselines.optimum.scores import subcarrier_slack, target_price, upper_bound_from
from ee_baselines.optimum.table.branch_and_bound import bound_frame
from ee_baselines.optimum.table.margins import with_rounding_allowance
from ee_baselines.optimum.table.search import FrameSearch, searched_frames
from ee_baselines.solution import LOCAL_TOL, MAX_ITERATIONS, Request, Trace, trace_of
from ee_gym.support.checks import Floats

SMALL_OVERUSE = 0.03
"""Nearer to the budgets than this share, the excess is mostly the duality gap, so the step stops growing."""


def certify_on_table(request: Request, gain: Floats, power: Floats) -> Trace:
    local = dataclasses.replace(request, tol=LOCAL_TOL, max_iterations=MAX_ITERATIONS)
    histories, bounds = [], []
    for search in searched_frames(local, gain, power):
        history, bound = _certify(request, search)
        histories.append(history)
        bounds.append(bound)
    converged = [
        bound <= history[-1] * (1 + request.tol) for history, bound in zip(histories, bounds, strict=True)
    ]
    return trace_of(histories, converged, bounds, request.max_iterations)


def _certify(request: Request, search: FrameSearch) -> tuple[list[float], float]:
    """Improve the search's allocation. Return its value after each round, and the least bound proven."""
    net, objective, tol = request.net, request.objective, request.tol
    easier = with_rounding_allowance(net)
    max_nodes = request.max_boxes or default_max_boxes(net)
    history, least_bound, multipliers, step = [search.value], math.inf, search.multipliers, 1.0
    for _ in range(min(MAX_ROUNDS, request.max_iterations)):
        price, relaxed = target_price(objective, search.value, tol), search.best.copy()
        slack = subcarrier_slack(search.score_scale(), tol, len(search.gain), multipliers)
        cost = price * net.amplifier + multipliers
        score, n_cut = bound_frame(easier, objective, search.gain, cost, slack, max_nodes, *relaxed)
        bound = upper_bound_from(net, objective, score, price, multipliers)
        used_w = relaxed.least_w.sum(axis=0)
        if ((relaxed.level != search.best.level) | (relaxed.user != search.best.user)).any():
            search.fill_budgets(relaxed, multipliers)
        history.append(search.value)
        step /= 2 if bound >= least_bound else 1
        least_bound = min(least_bound, bound)
        if least_bound <= search.value * (1 + tol) or n_cut:
            break
        moved = _moved_multipliers(multipliers, used_w, net.budget_w, step * _excess_score(search, bound))
        if search.value == history[-2] and np.array_equal(moved, multipliers):
            break
        multipliers = moved
    return history, least_bound


def _excess_score(search: FrameSearch, bound: float) -> float:
    """Return roughly how far the sum of the scores must fall for `bound` to meet the search's value."""
    return search.score_scale() * math.log(bound / search.value) if search.value else 0.0


def _moved_multipliers(multipliers: Floats, used_w: Floats, budget_w: Floats, excess: float) -> Floats:
    """Take Polyak's subgradient step, which would lower the bound on the scores by `excess`."""
    overuse = used_w / budget_w - 1
    overuse[(multipliers == 0) & (overuse < 0)] = 0
    step = excess / max(float(overuse @ overuse), SMALL_OVERUSE**2)
    return np.maximum(multipliers + step * overuse / budget_w, 0)
