"""The best episode with hindsight for minimum rates, and an upper bound that docs/optimum.md proves.

A Lagrange multiplier on each user's bits, its price, splits the episode into subcarriers. Any prices give a
bound. The allocations at prices near the optimal prices can be mixed into an allocation that meets the rates.
"""

import math
from typing import NamedTuple

import numpy as np

from ee_baselines.optimum.branch_and_bound import search_frame
from ee_baselines.optimum.certification import default_max_boxes
from ee_baselines.optimum.scores import ROUNDING
from ee_baselines.optimum.search_moves import ROUNDS
from ee_baselines.optimum.watt_costs import watt_costs
from ee_baselines.optimum.weighted_rates import WeightedRates
from ee_gym.model import metrics
from ee_gym.model.cluster import Cluster
from ee_gym.model.kernels import SUM_EE, within_budgets
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.jit import compiled
from ee_gym.tasks.min_rates.task import MinRates

MAX_EVALUATIONS, NEARBY_PRICES, MAX_MIXINGS = 60, 10, 4
SLACK = 2e-4
"""Branch and bound stops this near to a subcarrier's best score, as a share of its static cost."""
PENALTY_SCHEDULE = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, math.inf, math.inf)


class Hindsight(NamedTuple):
    power_w: Floats  # (F, N, M)
    user: Ints
    upper_bound: float  # on the score of any policy, in Mbit


def solve_episode(cluster: Cluster, task: MinRates, gain: Floats, max_boxes: int | None = None) -> Hindsight:
    """Find the best allocation and the bound, given the true frames (F, N, M, K) of one episode."""
    return _Episode(cluster, task, gain).solve(max_boxes)


class _Episode:
    """The Lagrangian dual problem of one episode. Its values are in bit/s, summed over the frames."""

    def __init__(self, cluster: Cluster, task: MinRates, gain: Floats) -> None:
        self._cluster, self._gain, self._problem = cluster, gain, cluster.problem_template.with_gain(gain)
        self._owed, self._max_price = task.required_bits(cluster) / cluster.frame_s, task.shortfall_price
        self._static = task.joule_price(cluster) * cluster.problem_template.static_power_w.sum() * len(gain)
        self._solver = WeightedRates(cluster, task.joule_price(cluster))
        self._unit = cluster.bandwidth_hz * math.prod(gain.shape[:-1])

    def solve(self, max_boxes: int | None) -> Hindsight:
        price = self._best_prices()
        power_w, user = self._allocate(price, ROUNDS)
        bound = self._bound(price, power_w.copy(), max_boxes)
        return Hindsight(*self._mixed(price, power_w, user), bound * self._cluster.frame_s / 1e6)

    def _allocate(self, price: Floats, n_rounds: int, start_w: Floats | None = None) -> tuple[Floats, Ints]:
        return self._solver.allocate(self._gain, np.tile(1 + price, (len(self._gain), 1)), n_rounds, start_w)

    def _rates(self, power_w: Floats, user: Ints) -> Floats:
        return metrics.evaluate(self._problem, power_w, user).slot_rate

    def _best_prices(self) -> Floats:
        """Minimize the bound by L-BFGS. It is convex in the prices, and with many slots nearly smooth."""
        from scipy.optimize import minimize

        seen = [(math.inf, np.zeros(len(self._owed)))]

        def bound_and_slope(log_weight: Floats) -> tuple[float, Floats]:
            price = np.expm1(log_weight)
            power_w, user = self._allocate(price, 2)
            rate = self._rates(power_w, user)
            surplus = np.bincount(user.ravel(), rate.ravel(), len(price)) - self._owed
            value = rate.sum() - (self._solver.watt_cost * power_w).sum() + price @ surplus
            seen.append((value, log_weight.copy()))
            return 2 * value / self._unit, 2 * surplus * (1 + price) / self._unit

        def best() -> Floats:
            return min(seen, key=lambda pair: pair[0])[1]

        bounds = [(0, math.log1p(self._max_price))] * len(self._owed)
        options = {"maxfun": MAX_EVALUATIONS, "ftol": 1e-6, "gtol": 0.01, "maxls": 8}
        while len(seen) < MAX_EVALUATIONS:  # A line search may fail at a kink, and yet have come further.
            start = best()
            result = minimize(
                bound_and_slope, start, jac=True, bounds=bounds, method="L-BFGS-B", options=options
            )
            if result.success or np.abs(best() - start).max() < 0.01:
                break
        return np.expm1(best()).clip(0, self._max_price)

    def _bound(self, price: Floats, power_w: Floats, max_boxes: int | None) -> float:
        net = self._solver.net._replace(weights=np.tile(1 + price, (self._gain.shape[1], 1)))
        slack = SLACK * max(self._static, self._unit) / math.prod(self._gain.shape[:2])
        total = 0.0
        boxes = max_boxes or default_max_boxes(net)
        for gain, power in zip(self._gain, power_w, strict=True):
            cost = watt_costs(net, SUM_EE, gain, self._solver.watt_cost, power)
            total += search_frame(net, SUM_EE, gain, cost, slack, boxes, power)[0]
            if self._cluster.constraint == "per_bs":
                total += float((cost - self._solver.watt_cost).max(axis=0) @ net.budget_w)
        return total * (1 + ROUNDING) - self._static - float(price @ self._owed)

    def _mixed(self, price: Floats, power_w: Floats, user: Ints) -> tuple[Floats, Ints]:
        """Mix the allocations of nearby prices over the subcarriers, raising the prices of short users."""
        spread = np.geomspace(0.03, 0.4, NEARBY_PRICES)[:, None]
        weights = (1 + price) * np.random.default_rng(0).lognormal(0, spread, (NEARBY_PRICES, len(price)))
        options = [self._option(power_w, user)]
        target = self._owed.copy()
        for attempt in range(MAX_MIXINGS):
            n_rounds = 2 if attempt > 0 else 0
            options += [self._option(*self._allocate(one - 1, n_rounds, power_w)) for one in weights]
            mixed_w, mixed_user = self._best_mix(options, target, price)
            rates = metrics.user_rates(self._rates(mixed_w, mixed_user), mixed_user, len(price)).sum(axis=0)
            shortfall = np.where(price < self._max_price, np.maximum(self._owed - rates, 0), 0.0)
            if not (shortfall > 1e-4 * self._owed).any():
                break
            target += 1.5 * shortfall  # Keeping to the budgets takes a little from what the mix had met.
            weights = (1 + price) * np.where(shortfall > 0, np.outer([1.1, 1.4], 1.3**attempt), 1.0)
        return mixed_w, mixed_user

    def _best_mix(
        self, options: list[tuple[Floats, Ints, Floats]], target: Floats, price: Floats
    ) -> tuple[Floats, Ints]:
        powers, users, rate = (np.stack(arrays, axis=2) for arrays in zip(*options, strict=True))
        net_rate = (rate - self._solver.watt_cost[:, None] * powers).sum(axis=-1)  # (F, N, option)
        net_rate, rate, flat_users = (
            array.reshape(-1, *array.shape[2:]) for array in (net_rate, rate, users)
        )
        chosen = _mix(net_rate, rate, flat_users, target, price, self._max_price).reshape(
            *users.shape[:2], 1, 1
        )
        power_w, user = (np.take_along_axis(array, chosen, axis=2)[:, :, 0] for array in (powers, users))
        return within_budgets(self._solver.net, power_w), user

    def _option(self, power_w: Floats, user: Ints) -> tuple[Floats, Ints, Floats]:
        return power_w, user, self._rates(power_w, user)


@compiled
def _mix(net_rate: Floats, rate: Floats, user: Ints, owed: Floats, price: Floats, max_price: float) -> Ints:
    """Choose an option for each subcarrier, by coordinate ascent on the episode's score.

    At first a user's bits are valued at its price, both below and above its minimum rate. From pass to pass a
    growing penalty raises the value of missing bits and lowers the value of surplus bits, until both are as
    in the score. So the cheapest changes come first.
    """
    choice, surplus = np.zeros(len(net_rate), np.int64), -owed
    for n, m in np.ndindex(len(net_rate), user.shape[2]):
        surplus[user[n, 0, m]] += rate[n, 0, m]
    for penalty in PENALTY_SCHEDULE:
        for n in range(len(net_rate)):
            for m in range(user.shape[2]):
                surplus[user[n, choice[n], m]] -= rate[n, choice[n], m]
            best = -math.inf
            for option in range(net_rate.shape[1]):
                value = net_rate[n, option]
                for m in range(user.shape[2]):
                    k, bits = user[n, option, m], rate[n, option, m]
                    needed, step = min(max(-surplus[k], 0.0), bits), penalty * (1 + price[k])
                    value += needed * min(price[k] + step, max_price) + (bits - needed) * max(
                        price[k] - step, 0.0
                    )
                if value > best:
                    best, choice[n] = value, option
            for m in range(user.shape[2]):
                surplus[user[n, choice[n], m]] += rate[n, choice[n], m]
    return choice
