"""The certified optimum: price what couples the subcarriers, and search each one globally.

Two things couple them: GEE's ratio, which gets Dinkelbach's price, and the stations' budgets,
which get Lagrange multipliers. Any prices give a valid bound; docs/optimum.md has the proofs.
"""

import dataclasses
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ee_baselines.optimum.branch_and_bound import search_frame
from ee_baselines.optimum.budget_prices import price_budgets
from ee_baselines.optimum.scores import score_scale, subcarrier_slack, target_price, upper_bound_from
from ee_baselines.optimum.search import solve_by_search
from ee_baselines.paper.batches import solve_locally
from ee_baselines.solution import LOCAL_TOL, MAX_ITERATIONS, Request, Trace, trace_of
from ee_gym.model.kernels import Network, assess_frames, within_budgets
from ee_gym.model.problem import OBJECTIVES
from ee_gym.support.checks import Floats

SMALL_CLUSTER, SMALL_CLUSTER_BOXES = 5, 5_000_000
"""Up to this many cells the default work limit is only a safeguard, far above what a search needs."""
WORK_LIMIT = 2**29
"""In larger clusters, one search of one subcarrier gets about this many arithmetic steps, or a second."""
MAX_ROUNDS = 15


def solve_globally(request: Request, gain: Floats, power: Floats) -> Trace:
    return _trace(request, _first_searches(request, gain, power))


def solve_sharing_work(threads: int, request: Request, gain: Floats, power: Floats) -> Trace:
    """Solve a batch in which `max_boxes` is the mean work limit of a subcarrier.

    Searches that the limit cuts short divide the work that the others leave. Work is counted in boxes and
    divided between rounds, so neither threads nor timing change the result.
    """
    assert request.max_boxes
    limit, left = request.max_boxes, request.max_boxes * len(gain) * gain.shape[1]
    with ThreadPoolExecutor(threads) as pool:
        parts = pool.map(_first_searches, [request] * len(gain), gain[:, None], power[:, None])
        searches = [search for part in parts for search in part]
        while unfinished := [search for search in searches if search.n_cut and not search.is_certified]:
            share = (left - sum(search.boxes for search in searches)) // sum(
                search.n_cut for search in unfinished
            )
            share = min(share, default_max_boxes(request.net))
            if share < 2 * limit:  # A search starts over, so a slightly higher limit would be wasted.
                break
            limit = share
            list(pool.map(_Search.run, unfinished, [limit] * len(unfinished)))
    return _trace(request, searches)


def _first_searches(request: Request, gain: Floats, power: Floats) -> list["_Search"]:
    start = dataclasses.replace(request, tol=LOCAL_TOL, max_iterations=MAX_ITERATIONS)
    values = solve_by_search(start, gain, power).history[:, -1].tolist()
    searches = [_Search(request, *frame) for frame in zip(gain, power, values, strict=True)]
    for search in searches:
        search.run(request.max_boxes or default_max_boxes(request.net))
    return searches


def _trace(request: Request, searches: list["_Search"]) -> Trace:
    histories, converged = [one.history for one in searches], [one.is_certified for one in searches]
    return trace_of(histories, converged, [search.bound for search in searches], request.max_iterations)


def default_max_boxes(net: Network) -> int:
    n_cells = len(net.cell_users)
    if n_cells <= SMALL_CLUSTER:
        return SMALL_CLUSTER_BOXES
    return max(1000, WORK_LIMIT // (256 + 8 * net.cell_users.size * n_cells))


class _Search:
    """One frame's best allocation so far, kept in `power`, with its `value` and the least `bound`."""

    def __init__(self, request: Request, gain: Floats, power: Floats, value: float) -> None:
        self.request, self.net, self.gain, self.power = request, request.net, gain, power
        self.value, self.bound = value, math.inf
        self.history: list[float] = []  # The best value after each round of the last run.
        self.boxes = self.n_cut = 0  # The boxes used, and the subcarriers that the last round cut short.
        self._has_budgets = request.problem.constraint == "per_bs"
        self._seen: list[Floats] = []
        self._last_prices: list[float] = []
        self._polishing = dataclasses.replace(request, method="paper", tol=1e-6, max_iterations=300)

    @property
    def is_certified(self) -> bool:
        return self.bound <= self.value * (1 + self.request.tol)

    @property
    def _price(self) -> float:
        return target_price(self.request.objective, self.value, self.request.tol)

    def run(self, max_boxes: int) -> None:
        """Search until the gap closes or the work runs out."""
        if self._has_budgets:  # Their first prices need an accurate KKT point.
            self._try_candidate(self.power, self._polishing)
        self.history = [self.value]
        multipliers = self._kkt_multipliers()
        for _ in range(min(MAX_ROUNDS, self.request.max_iterations)):
            self._try_prices(multipliers, max_boxes)
            if self._has_budgets and not self.is_certified:
                multipliers = self._next_multipliers()
            self.history.append(self.value)
            if (
                self.is_certified
                or self.n_cut
                or np.array_equal(self._last_prices, [*multipliers, self._price])
            ):
                break

    def _try_prices(self, multipliers: Floats, max_boxes: int) -> None:
        """Search every subcarrier once at these multipliers, and update the bound and the allocation."""
        relaxed, self._last_prices = self.power.copy(), [*multipliers, self._price]
        self.bound = min(self.bound, self._bound(multipliers, max_boxes, relaxed))
        self._seen.append(relaxed)
        if not np.array_equal(relaxed, self.power):
            self._try_candidate(relaxed, self._polishing)

    def _try_candidate(self, candidate: Floats, local: Request) -> None:
        """Keep a candidate, scaled to the budgets and improved by a local method, if it is the best yet."""
        pair = np.stack([within_budgets(self.net, candidate)] * 2)
        history = solve_locally(local, self.gain[None], pair[1:]).history[0]
        for power, value in zip(pair, history[[0, -1]].tolist(), strict=True):
            if value > self.value:
                self.power[:], self.value = power, value

    def _bound(self, multipliers: Floats, max_boxes: int, relaxed: Floats) -> float:
        """Return the bound that these prices prove, and set `relaxed` to the powers that are best at them."""
        net, request = self.net, self.request
        price = self._price
        slack = subcarrier_slack(self._score_scale(), request.tol, len(relaxed), multipliers)
        cost = price * net.amplifier + multipliers
        score, self.n_cut, used = search_frame(
            net, request.objective, self.gain, cost, slack, max_boxes, relaxed
        )
        self.boxes += used
        return upper_bound_from(net, request.objective, score, price, multipliers)

    def _score_scale(self) -> float:
        return score_scale(self.net, self.request.objective, self.value, self.power)

    def _kkt_multipliers(self) -> Floats:
        """Return the marginal value (M,) of each station's budget; 0 where the budget does not bind."""
        n_cells, step = len(self.net.budget_w), 1e-5
        if not self._has_budgets or self.value == 0:
            return np.zeros(n_cells)
        lowered = self.power * (1 - step * np.eye(n_cells))[:, None]
        values, _ = assess_frames(self.net, self.request.objective, np.stack([self.gain] * n_cells), lowered)
        marginal_value = (1 - values / self.value) / step * self._score_scale() / self.net.budget_w
        return np.where(self.power.sum(axis=0) > 0.99 * self.net.budget_w, np.maximum(marginal_value, 0), 0.0)

    def _next_multipliers(self) -> Floats:
        # Neighbours of the best allocation keep the prices near its KKT multipliers.
        each_station = np.eye(len(self.net.budget_w))[:, None]
        near = [self.power * (1 + change * each_station) for change in (-0.9, -0.3, 0.4, 3.0)]
        seen = np.minimum(np.concatenate([[self.power], self._seen, *near]), self.net.limit_w)
        frame, objective = self.request.problem.with_gain(self.gain), OBJECTIVES[self.request.objective]
        master = price_budgets(frame, objective, self._price, self._score_scale() or 1, seen)
        if master is None:
            return self._kkt_multipliers()
        self._try_candidate(master[1], self._polishing)
        return master[0]
