"""Shrinking a box to the powers at which the score could peak. docs/optimum.md has the proof.

At a peak every station stands at its water level, which falls as noise and leakage rise. Their range over
a box thus gives a range for each power, that a narrower range for them, and so on.
"""

import math

from ee_baselines.optimum.boxes import Subcarrier, consumed_w, survey
from ee_gym.model.kernels import PROD_EE, SUM_EE, nats
from ee_gym.support.checks import Floats
from ee_gym.support.jit import in_place, inlined

MOST_SWEEPS, WORTH_ANOTHER = 8, 0.7
"""A sweep is followed by another if it cut some side to this share."""
MARGIN = 1e-9
"""Each range is widened by this share, which is far more than floating point can lose."""


@in_place
def shrink(sub: Subcarrier, low: Floats, high: Floats) -> bool:
    """False if no peak lies in the box. Otherwise `sub` is left surveyed for what remains of it."""
    survey(sub, low, high)
    for _ in range(MOST_SWEEPS):
        _bound_leakage(sub, low, high)
        has_shrunk = is_worth_another = False
        for m in range(len(low)):
            least_w, most_w = _water_levels(sub, m, low, high)
            if least_w > high[m] or most_w < low[m]:
                return False
            width = high[m] - low[m]
            low[m], high[m] = max(low[m], least_w), min(high[m], most_w)
            has_shrunk |= high[m] - low[m] < width
            is_worth_another |= high[m] - low[m] < WORTH_ANOTHER * width and width > 0.02 * high[m]
        if has_shrunk:
            survey(sub, low, high)
        if not is_worth_another:
            break
    return True


@inlined
def _bound_leakage(sub: Subcarrier, low: Floats, high: Floats) -> None:
    for j in range(len(low)):
        sub.leakage[0, j] = sub.leakage[1, j] = 0.0
    for m in range(len(low)):
        for place in range(sub.n_contenders[m]):
            seat = sub.contenders[m, place]
            least, most = _elasticities(sub, m, seat, low, high)
            least, most = least / sub.noise[1, m, seat], most / sub.noise[0, m, seat]
            for j in range(len(low)):
                lower, upper = least * sub.cross[m, seat, j], most * sub.cross[m, seat, j]
                sub.by_axis[0, j] = min(sub.by_axis[0, j], lower) if place else lower
                sub.by_axis[1, j] = max(sub.by_axis[1, j], upper) if place else upper
        for j in range(len(low)):
            sub.leakage[0, j] += sub.by_axis[0, j]
            sub.leakage[1, j] += sub.by_axis[1, j]


@inlined
def _sinrs(sub: Subcarrier, m: int, seat: int, low: Floats, high: Floats) -> tuple[float, float]:
    gain = sub.direct[m, seat]
    return low[m] * gain / sub.noise[1, m, seat], high[m] * gain / sub.noise[0, m, seat]


@inlined
def _worth_of_a_nat(sub: Subcarrier, m: int, seat: int, power: Floats) -> float:
    """Not for Prod-EE."""
    is_ratio = sub.objective == SUM_EE
    return sub.rate_per_nat * (sub.weight[m, seat] / consumed_w(sub, m, power) if is_ratio else 1.0)


@inlined
def _elasticities(sub: Subcarrier, m: int, seat: int, low: Floats, high: Floats) -> tuple[float, float]:
    """The least and the most by which a user's term grows with ln(SINR)."""
    least, most = _sinrs(sub, m, seat, low, high)
    if sub.objective == PROD_EE:  # There it falls with the SINR, from the weight at 0.
        return sub.weight[m, seat] * _log_rate_slope(most), sub.weight[m, seat] * _log_rate_slope(least)
    return (
        _worth_of_a_nat(sub, m, seat, high) * least / (1 + least),
        _worth_of_a_nat(sub, m, seat, low) * most / (1 + most),
    )


@inlined
def _log_rate_slope(sinr: float) -> float:
    return sinr / (1 + sinr) / nats(sinr) if sinr > 1e-12 else 1.0


@inlined
def _water_levels(sub: Subcarrier, m: int, low: Floats, high: Floats) -> tuple[float, float]:
    """The least and the most power that station m could want, for any of its contenders."""
    least_w, most_w = math.inf, 0.0
    for place in range(sub.n_contenders[m]):
        seat = sub.contenders[m, place]
        cheapest, dearest = sub.cost[m] + sub.leakage[0, m], sub.cost[m] + sub.leakage[1, m]
        by_bill = sub.amplifier[m] / consumed_w(sub, m, high), sub.amplifier[m] / consumed_w(sub, m, low)
        if sub.objective == PROD_EE:
            weight, (least, most) = sub.weight[m, seat], _elasticities(sub, m, seat, low, high)
            cheapest, dearest, floors_w = (
                cheapest + weight * by_bill[0],
                dearest + weight * by_bill[1],
                (0.0, 0.0),
            )
        else:
            least, most = _worth_of_a_nat(sub, m, seat, high), _worth_of_a_nat(sub, m, seat, low)
            floors_w = (
                sub.noise[0, m, seat] / sub.direct[m, seat],
                sub.noise[1, m, seat] / sub.direct[m, seat],
            )
            if sub.objective == SUM_EE:
                sinrs = _sinrs(sub, m, seat, low, high)
                cheapest += least * nats(sinrs[0]) * by_bill[0]
                dearest += most * nats(sinrs[1]) * by_bill[1]
        lower_w = least / dearest * (1 - MARGIN) - floors_w[1]
        upper_w = most / cheapest * (1 + MARGIN) - floors_w[0]
        # NaN means that the score may not depend on this power at all, and then nothing is cut.
        least_w = min(least_w, lower_w if lower_w > 0 else 0.0)
        most_w = math.inf if math.isnan(upper_w) else max(most_w, upper_w)
    return min(least_w, sub.limit_w[m]), most_w
