"""`method="search"` with a rate table: the paper's answer, rounded to the table and improved on it."""

import math
from typing import NamedTuple

import numpy as np

from ee_baselines.optimum.scores import score_scale
from ee_baselines.optimum.table.best_responses import N_NEIGHBOURS, improve_frame
from ee_baselines.optimum.table.margins import Margins
from ee_baselines.optimum.table.rounding import round_frames
from ee_baselines.paper.batches import solve_locally
from ee_baselines.solution import Request, Trace, trace_of
from ee_gym.model.kernels import GEE, PROD_EE, RATE, assess_frames
from ee_gym.support.checks import Floats, Ints

PRICING_ROUNDS, FIRST_PRICE_STEP, PRICE_STEP_DECAY = 16, 1.0, 0.85
"""A budget's multiplier is multiplied by (used / budget) ** step in each round, and the step shrinks."""
FIRST_ELASTICITY = 0.05
"""The first guess of a multiplier is that 1% more of all budgets would raise the value by 0.05%."""
FILLING_FACTORS = (1.0, 0.8, 0.6, 0.3, 0.0)
"""What is left of the budgets is then spent at multipliers that fall by these factors, best uses first."""


class Allocation(NamedTuple):
    """The users, levels and least powers of a frame's slots, each (N, M)."""

    user: Ints
    level: Ints
    least_w: Floats

    def copy(self) -> "Allocation":
        return Allocation(self.user.copy(), self.level.copy(), self.least_w.copy())


class FrameSearch:
    """One frame's best feasible allocation so far, whose powers to radiate are kept in `power` (N, M)."""

    def __init__(self, request: Request, margins: Margins, gain: Floats, power: Floats) -> None:
        self.request, self.gain, self.power = request, gain, power
        self._margins, self._harder_gain = margins, margins.gain(gain)
        self._paper_w, self.paper_value = power.copy(), self._value_of(power)
        self.multipliers = np.zeros(power.shape[1])  # (M,) The price of a watt of each station's budget.
        least_w = margins.within_limits(power[None])
        user, level = round_frames(margins.net, request.objective, self._harder_gain[None], 1.0, least_w)
        self.best, self.value = Allocation(user[0], level[0], least_w[0]), -math.inf
        self.offer(self.best)

    def run(self) -> None:
        # Best responses alone are quick, and bring the prices near their final values.
        for n_neighbours in (0, N_NEIGHBOURS):
            relaxed = self.best.copy()
            self.improve(relaxed, self.multipliers, n_neighbours, keeps_budgets=False)
            if not self.offer(relaxed) or self.multipliers.any():
                self._price_budgets(relaxed)
        if self.multipliers.any() and self.value == 0:
            self._start_from_first_levels()
        if self.multipliers.any():
            polished = self.best.copy()
            self.improve(polished, 0 * self.multipliers, N_NEIGHBOURS, keeps_budgets=True)
            self.offer(polished)
        if self.paper_value > self.value:  # It may reach a threshold that the margins put out of reach.
            self.value, self.power[:] = self.paper_value, self._paper_w

    def improve(
        self, allocation: Allocation, multipliers: Floats, n_neighbours: int, keeps_budgets: bool
    ) -> None:
        net, objective = self._margins.net, self.request.objective
        cost = (self.value if objective == GEE else 0.0) * net.amplifier + multipliers
        improve_frame(net, objective, self._harder_gain, cost, n_neighbours, keeps_budgets, *allocation)

    def offer(self, allocation: Allocation) -> bool:
        """Keep an allocation if it is the best so far. Return whether it is within the budgets."""
        radiated_w = self._margins.radiated_w(allocation.least_w, allocation.level)
        if (radiated_w.sum(axis=0) > self.request.net.budget_w * (1 + 1e-13)).any():
            return False
        if (value := self._value_of(radiated_w)) >= self.value:
            self.best, self.value, self.power[:] = allocation.copy(), value, radiated_w
        return True

    def fill_budgets(self, allocation: Allocation, multipliers: Floats) -> None:
        """Make any allocation feasible, spend what it leaves of the budgets, and offer each step."""
        for factor in FILLING_FACTORS if multipliers.any() else (0.0,):
            self.improve(allocation, factor * multipliers, 0, keeps_budgets=True)
            self.offer(allocation)

    def score_scale(self) -> float:
        """Return the change in the sum of the subcarriers' scores for a unit relative change in value."""
        return score_scale(self.request.net, self.request.objective, self.value, self.power)

    def _price_budgets(self, relaxed: Allocation) -> None:
        """Move each multiplier until its station just meets its budget, and fill the budgets from there."""
        budget_w, step = self._margins.net.budget_w, FIRST_PRICE_STEP
        first_guess = FIRST_ELASTICITY * self.score_scale() / (len(budget_w) * budget_w)
        for _ in range(PRICING_ROUNDS):
            used = np.clip(relaxed.least_w.sum(axis=0) / budget_w, 0.25, 4)
            self.multipliers = np.where((self.multipliers == 0) & (used > 1), first_guess, self.multipliers)
            self.multipliers *= used**step
            step *= PRICE_STEP_DECAY
            self.improve(relaxed, self.multipliers, 0, keeps_budgets=False)
            self.offer(relaxed)
        self.fill_budgets(relaxed, self.multipliers)

    def _start_from_first_levels(self) -> None:
        """Serve every slot before any gets a higher level, since one idle slot makes Prod-EE 0."""
        net, frugal = self._margins.net, self.best.copy()
        frugal.level[:], frugal.least_w[:] = 0, 0
        first_useful = np.flatnonzero(self.request.net.staircase[RATE])[0]
        first_levels = net._replace(staircase=net.staircase[:, : first_useful + 1].copy())
        cost = net.weights.max() / net.limit_w  # Any price will do that is small beside an idle slot's loss.
        improve_frame(first_levels, PROD_EE, self._harder_gain, cost, N_NEIGHBOURS, True, *frugal)
        self.offer(frugal)

    def _value_of(self, power: Floats) -> float:
        values, _ = assess_frames(self.request.net, self.request.objective, self.gain[None], power[None])
        return values.item()


def searched_frames(request: Request, gain: Floats, power: Floats) -> list[FrameSearch]:
    """Run the search on frames (F, N, M, K), from the paper's answer at the starting `power` (F, N, M)."""
    solve_locally(request.for_shannon_rate("paper"), gain, power)
    margins = Margins(request.net)
    searches = [FrameSearch(request, margins, *frame) for frame in zip(gain, power, strict=True)]
    for search in searches:
        search.run()
    return searches


def search_on_table(request: Request, gain: Floats, power: Floats) -> Trace:
    histories = [[search.paper_value, search.value] for search in searched_frames(request, gain, power)]
    # The search's work is fixed, so it always converges in the sense of `Solution`.
    return trace_of(histories, [True] * len(gain), math.inf, request.max_iterations)
