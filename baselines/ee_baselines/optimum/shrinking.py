"""Shrinking a box to the powers at which the score could peak. docs/optimum.md has the proof.

At a maximum every station's power is its water-filling solution, which falls as noise and leakage rise. The
ranges of noise and leakage over a box thus give a range for each power. That narrows the box and so those
ranges, and the step repeats.
"""

import math

from ee_baselines.optimum.boxes import HIGH, LOW, Subcarrier, consumed_w, prune_candidates
from ee_gym.model.kernels import PROD_EE, SUM_EE, nats
from ee_gym.support.checks import Floats
from ee_gym.support.jit import in_place, inlined

MAX_SWEEPS, REPEAT_BELOW = 8, 0.7
"""Another sweep follows if a sweep cut some side of the box to under `REPEAT_BELOW` of its width."""
MARGIN = 1e-9
"""Each range is widened by this share, which is far more than floating point can lose."""


@in_place
def shrink(sub: Subcarrier, low: Floats, high: Floats) -> bool:
    """Shrink the box in place, and prune the candidates for it. Return False if it holds no maximum."""
    prune_candidates(sub, low, high)
    for _ in range(MAX_SWEEPS):
        _bound_leakage(sub, low, high)
        has_shrunk = repeats = False
        for m in range(len(low)):
            least_w, most_w = _water_levels(sub, m, low, high)
            if least_w > high[m] or most_w < low[m]:
                return False
            width = high[m] - low[m]
            low[m], high[m] = max(low[m], least_w), min(high[m], most_w)
            has_shrunk |= high[m] - low[m] < width
            repeats |= high[m] - low[m] < REPEAT_BELOW * width and width > 0.02 * high[m]
        if has_shrunk:
            prune_candidates(sub, low, high)
        if not repeats:
            break
    return True


@inlined
def _bound_leakage(sub: Subcarrier, low: Floats, high: Floats) -> None:
    """Fill `sub.leakage` with the range over the box of each station's interference price."""
    for j in range(len(low)):
        sub.leakage[LOW, j] = sub.leakage[HIGH, j] = 0.0
    for m in range(len(low)):
        for rank in range(sub.n_candidates[m]):
            member = sub.candidates[m, rank]
            least, most = _elasticities(sub, m, member, low, high)
            least, most = least / sub.noise[HIGH, m, member], most / sub.noise[LOW, m, member]
            for j in range(len(low)):
                lower, upper = least * sub.cross[m, member, j], most * sub.cross[m, member, j]
                sub.by_axis[LOW, j] = min(sub.by_axis[LOW, j], lower) if rank else lower
                sub.by_axis[HIGH, j] = max(sub.by_axis[HIGH, j], upper) if rank else upper
        for j in range(len(low)):
            sub.leakage[LOW, j] += sub.by_axis[LOW, j]
            sub.leakage[HIGH, j] += sub.by_axis[HIGH, j]


@inlined
def _sinrs(sub: Subcarrier, m: int, member: int, low: Floats, high: Floats) -> tuple[float, float]:
    gain = sub.direct[m, member]
    return low[m] * gain / sub.noise[HIGH, m, member], high[m] * gain / sub.noise[LOW, m, member]


@inlined
def _value_per_nat(sub: Subcarrier, m: int, member: int, power: Floats) -> float:
    """Return the derivative of a user's term in its rate in nats. This does not apply to Prod-EE."""
    is_ratio = sub.objective == SUM_EE
    return sub.rate_per_nat * (sub.weight[m, member] / consumed_w(sub, m, power) if is_ratio else 1.0)


@inlined
def _elasticities(sub: Subcarrier, m: int, member: int, low: Floats, high: Floats) -> tuple[float, float]:
    """Return the range over the box of the derivative of a user's term in ln(SINR)."""
    least, most = _sinrs(sub, m, member, low, high)
    if sub.objective == PROD_EE:  # There it falls with the SINR, from the weight at 0.
        return sub.weight[m, member] * _log_rate_slope(most), sub.weight[m, member] * _log_rate_slope(least)
    return (
        _value_per_nat(sub, m, member, high) * least / (1 + least),
        _value_per_nat(sub, m, member, low) * most / (1 + most),
    )


@inlined
def _log_rate_slope(sinr: float) -> float:
    return sinr / (1 + sinr) / nats(sinr) if sinr > 1e-12 else 1.0


@inlined
def _water_levels(sub: Subcarrier, m: int, low: Floats, high: Floats) -> tuple[float, float]:
    """Return the range of station m's water-filling power, over the box and all candidate users."""
    least_w, most_w = math.inf, 0.0
    for rank in range(sub.n_candidates[m]):
        member = sub.candidates[m, rank]
        min_price, max_price = sub.cost[m] + sub.leakage[LOW, m], sub.cost[m] + sub.leakage[HIGH, m]
        consumption_slope = (
            sub.amplifier[m] / consumed_w(sub, m, high),
            sub.amplifier[m] / consumed_w(sub, m, low),
        )
        if sub.objective == PROD_EE:
            weight, (least, most) = sub.weight[m, member], _elasticities(sub, m, member, low, high)
            min_price += weight * consumption_slope[LOW]
            max_price += weight * consumption_slope[HIGH]
            floors_w = 0.0, 0.0
        else:
            least, most = _value_per_nat(sub, m, member, high), _value_per_nat(sub, m, member, low)
            floors_w = (
                sub.noise[LOW, m, member] / sub.direct[m, member],
                sub.noise[HIGH, m, member] / sub.direct[m, member],
            )
            if sub.objective == SUM_EE:
                sinrs = _sinrs(sub, m, member, low, high)
                min_price += least * nats(sinrs[LOW]) * consumption_slope[LOW]
                max_price += most * nats(sinrs[HIGH]) * consumption_slope[HIGH]
        lower_w = least / max_price * (1 - MARGIN) - floors_w[HIGH]
        upper_w = most / min_price * (1 + MARGIN) - floors_w[LOW]
        # NaN means that the score may not depend on this power at all, and then nothing is cut.
        least_w = min(least_w, lower_w if lower_w > 0 else 0.0)
        most_w = math.inf if math.isnan(upper_w) else max(most_w, upper_w)
    return min(least_w, sub.limit_w[m]), most_w
