"""An upper bound on one subcarrier's score over a box of powers. docs/optimum.md has the proofs.

Each candidate user's term lies under a plane, and each cell's candidates lie under one common plane.
The sum of the cells' planes peaks at a corner of the box.
"""

import math

from ee_baselines.optimum.boxes import HIGH, LOW, Subcarrier, consumed_w
from ee_gym.model.kernels import PROD_EE, SUM_EE, nats, slot_term
from ee_gym.support.checks import Floats
from ee_gym.support.jit import in_place, inlined

BASE = -1
"""A plane's array holds its rise across the box along each axis, and at this index its value at the low
corner."""


@in_place
def bound_box(sub: Subcarrier, low: Floats, high: Floats, rise: Floats) -> tuple[float, float]:
    """Return two bounds on the score in a box: the peak of a plane above it, and the monotone bound.

    `prune_candidates` must have been called for this box. `rise` (M,) is filled with the plane's rise along
    each axis.
    """
    peak = monotone = 0.0
    for j in range(len(low)):
        rise[j] = -sub.cost[j] * (high[j] - low[j])
    for m in range(len(low)):
        monotone += _bound_cell(sub, m, low, high) - sub.cost[m] * low[m]
        peak += sub.planes[m, BASE] - sub.cost[m] * low[m]
        for j in range(len(low)):
            rise[j] += sub.planes[m, j]
    for j in range(len(low)):
        peak += max(rise[j], 0.0)
    return peak, monotone


@inlined
def _bound_cell(sub: Subcarrier, m: int, low: Floats, high: Floats) -> float:
    """Fill cell m's plane, and return its monotone bound."""
    monotone, scratch_row = -math.inf, len(low)
    for rank in range(sub.n_candidates[m]):
        member = sub.candidates[m, rank]
        top_rate = sub.rate_per_nat * nats(high[m] * sub.direct[m, member] / sub.noise[LOW, m, member])
        top = slot_term(sub.objective, sub.weight[m, member], top_rate, consumed_w(sub, m, low))
        if top > -math.inf:
            is_first = monotone == -math.inf
            _term_plane(sub, m, member, low, high, top_rate, m if is_first else scratch_row)
            if not is_first:
                _merge_planes(sub.planes, m, scratch_row)
            monotone = max(monotone, top)
    if monotone == -math.inf:
        for j in range(len(low) + 1):
            sub.planes[m, j] = -math.inf if j == scratch_row else 0.0
    return monotone


@inlined
def _merge_planes(planes: Floats, one: int, other: int) -> None:
    """Raise plane `one` above plane `other` too, by the secant of max(0, their difference)."""
    least = most = planes[other, BASE] - planes[one, BASE]
    for j in range(len(planes) - 1):
        least += min(planes[other, j] - planes[one, j], 0.0)
        most += max(planes[other, j] - planes[one, j], 0.0)
    if most > 0:
        share = most / (most - min(least, 0.0))
        for j in range(len(planes)):
            planes[one, j] = (1 - share) * planes[one, j] + share * planes[other, j]
        planes[one, BASE] -= share * min(least, 0.0)


@inlined
def _term_plane(
    sub: Subcarrier, m: int, member: int, low: Floats, high: Floats, top_rate: float, row: int
) -> None:
    """Write a plane above one user's term into that `row` of the planes."""
    gain, weight, planes = sub.direct[m, member], sub.weight[m, member], sub.planes
    base, per_signal, per_noise = _rate_plane(
        low[m] * gain, high[m] * gain, sub.noise[LOW, m, member], sub.noise[HIGH, m, member]
    )
    centre = base
    for j in range(len(low)):
        planes[row, j] = (high[j] - low[j]) * (
            per_signal * gain if j == m else per_noise * sub.cross[m, member, j]
        )
        centre += planes[row, j] / 2
    least_w, most_w = consumed_w(sub, m, low), consumed_w(sub, m, high)
    scale, offset, power_effect = sub.rate_per_nat, 0.0, 0.0
    if sub.objective == SUM_EE:  # rate / consumed ≤ rate / most + top rate · (1 / consumed − 1 / most)
        scale *= weight / most_w
        offset = weight * top_rate * (1 / least_w - 1 / most_w)
        power_effect = -offset
    elif sub.objective == PROD_EE:  # ln(rate) lies under its tangent, and −ln(consumed) under its secant.
        centre = max(centre, 1e-300)
        scale = weight / centre
        offset = weight * (math.log(sub.rate_per_nat * centre / least_w) - 1)
        power_effect = -weight * math.log(most_w / least_w)
    for j in range(len(low)):
        planes[row, j] *= scale
    planes[row, m] += power_effect
    planes[row, BASE] = scale * base + offset


@inlined
def _rate_plane(
    signal_low: float, signal_high: float, noise_low: float, noise_high: float
) -> tuple[float, float, float]:
    """Return a plane above ln(1 + signal/noise): its value at the low ends, and its slope in each."""
    if signal_high < noise_low:
        # A weak link. Bound the ratio itself, so that the error shrinks with the signal.
        sinr_low, per_noise = signal_low / noise_low, -signal_low / noise_low / noise_high
        tangent_point = (signal_low + signal_high) / 2 / noise_low + per_noise * (noise_high - noise_low) / 2
        slope = 1 / (1 + tangent_point)
        return nats(tangent_point) + slope * (sinr_low - tangent_point), slope / noise_low, slope * per_noise
    # ln(signal + noise) lies under its tangent, and ln(noise) over its secant.
    total_low, total_high = signal_low + noise_low, signal_high + noise_high
    # Near the logarithmic mean, where the tangent errs equally at both ends.
    tangent_point = (total_low + 4 * math.sqrt(total_low * total_high) + total_high) / 6
    spread = noise_high - noise_low
    secant = nats(spread / noise_low) / spread if spread > 0 else 0.0
    return (
        math.log(tangent_point / noise_low) + total_low / tangent_point - 1,
        1 / tangent_point,
        1 / tangent_point - secant,
    )
