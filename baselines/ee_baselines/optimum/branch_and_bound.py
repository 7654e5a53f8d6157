"""Best-first branch and bound over one subcarrier's M powers.

It maximizes the score, which is the subcarrier's part of the objective minus the cost of its powers. A box
is bounded by the lesser of a monotonic bound and the peak of a plane, an affine function above the score.
`rise` (M,) is the plane's change across the box along each axis, and `slack` is an absolute tolerance.
"""

import heapq
import math

import numpy as np

from ee_baselines.optimum.box_bound import BASE, bound_box
from ee_baselines.optimum.boxes import HIGH, LOW, Subcarrier, cell_term, reset_candidates, subcarrier_of
from ee_baselines.optimum.shrinking import shrink
from ee_gym.model.kernels import Network
from ee_gym.support.checks import Floats
from ee_gym.support.jit import compiled, helper, in_place, inlined


@compiled
def search_frame(
    net: Network, objective: int, gain: Floats, cost: Floats, slack: float, max_boxes: int, power: Floats
) -> tuple[float, int, int]:
    """Move each subcarrier's `power` to within `slack` of its best score, at `cost` (N, M) a watt.

    Returns a bound on the sum of the scores, how many searches stopped at `max_boxes`, and the boxes used.
    """
    boxes, total, n_unfinished, used = np.empty((max_boxes // 2 + 2, 2, power.shape[1])), 0.0, 0, 0
    for n in range(len(power)):
        for m in range(power.shape[1]):
            boxes[0, LOW, m], boxes[0, HIGH, m] = 0.0, net.limit_w[n, m]
        bound, best, count = search(subcarrier_of(net, objective, gain, cost, n), slack, boxes, power[n])
        total += bound
        n_unfinished += 0 if bound <= best + slack else 1
        used += count
    return total, n_unfinished, used


@helper
def search(sub: Subcarrier, slack: float, boxes: Floats, best_power: Floats) -> tuple[float, float, int]:
    """Split the box with the highest bound until none could beat the best point by `slack`.

    `boxes[0]` is the whole range, and the rest is scratch. Returns the bound, the best score and the
    number of boxes used.
    """
    point, rise = np.empty(len(best_power)), np.empty(len(best_power))
    inverse_scale = _inverse_power_scales(sub)
    reset_candidates(sub)
    best, used = 0.0, 0
    for m in range(len(best_power)):
        best += cell_term(sub, m, best_power) - sub.cost[m] * best_power[m]
    highest_pruned, open_boxes = -math.inf, [(-math.inf, 0, -1)]  # (minus the bound, box, axis to split)
    for new_box in range(len(boxes)):
        if not open_boxes or -open_boxes[0][0] <= best + slack:
            break
        parent_key, parent, axis = heapq.heappop(open_boxes)
        if new_box:  # The whole range is first bounded as it is.
            _split(boxes, parent, new_box, axis, inverse_scale[axis])
        for half in range(2 if new_box else 1):
            used += 1
            box = new_box if half else parent
            low, high = boxes[box, LOW], boxes[box, HIGH]
            reset_candidates(sub)
            if not shrink(sub, low, high):  # No point of the box meets the optimality conditions.
                continue
            peak, monotone = bound_box(sub, low, high, rise)
            bound = min(-parent_key, monotone, peak)  # In this order a NaN from overflow is passed over.
            if bound <= best + slack:
                highest_pruned = max(highest_pruned, bound)
                continue
            score, axis = _evaluate_peak(sub, low, high, rise, point)
            if _cut_by_plane(low, high, rise, peak - (best + slack)):
                highest_pruned = best + slack
            if score > best:
                best = score
                for m in range(len(point)):
                    best_power[m] = point[m]
            heapq.heappush(open_boxes, (-bound, box, axis))
    return max(best, highest_pruned, -open_boxes[0][0] if open_boxes else -math.inf), best, used


@helper
def _inverse_power_scales(sub: Subcarrier) -> Floats:
    """Return 1 / the power (M,) at which each station starts to affect an SINR or its consumed power."""
    inverse_scale = np.zeros(len(sub.cost))
    for m, member, j in np.ndindex(sub.cross.shape):
        gain = sub.direct[m, member] if j == m else sub.cross[m, member, j]
        inverse_scale[j] = max(inverse_scale[j], gain, sub.amplifier[j] / sub.static_w[j])
    return inverse_scale


@inlined
def _split(boxes: Floats, parent: int, new_box: int, axis: int, inverse_scale: float) -> None:
    """Halve ln(1 + inverse_scale · p) along `axis`: geometric at high power, arithmetic near zero."""
    for m in range(boxes.shape[2]):
        boxes[new_box, LOW, m], boxes[new_box, HIGH, m] = boxes[parent, LOW, m], boxes[parent, HIGH, m]
    low, high = boxes[parent, LOW, axis], boxes[parent, HIGH, axis]
    ratio = math.sqrt((1 + inverse_scale * low) / (1 + inverse_scale * high))
    boxes[parent, HIGH, axis] = boxes[new_box, LOW, axis] = low + (high - low) * ratio / (1 + ratio)


@inlined
def _cut_by_plane(low: Floats, high: Floats, rise: Floats, excess: float) -> bool:
    """Cut off the parts of the box where the plane is `excess` or more below its peak. True if any were."""
    has_cut = False
    for j in range(len(low)):
        if abs(rise[j]) > excess:
            kept_w, has_cut = (high[j] - low[j]) * excess / abs(rise[j]), True
            low[j], high[j] = (high[j] - kept_w, high[j]) if rise[j] > 0 else (low[j], low[j] + kept_w)
    return has_cut


@in_place
def _evaluate_peak(
    sub: Subcarrier, low: Floats, high: Floats, rise: Floats, point: Floats
) -> tuple[float, int]:
    """Set `point` to the plane's peak.

    Return the true score there, and the axis that adds most to the gap between the plane and that score.
    """
    gap_by_axis, share = sub.by_axis[0], sub.by_axis[1]
    for m in range(len(low)):
        gap_by_axis[m], point[m] = 0.0, high[m] if rise[m] > 0 else low[m]
    score = 0.0
    for m in range(len(low)):
        term, bound, total = cell_term(sub, m, point), sub.planes[m, BASE], 1e-300
        score += term - sub.cost[m] * point[m]
        # Share the cell's gap among the axes by how far each changes the signal or the interference of a
        # candidate, which is a user who may be the cell's best somewhere in the box.
        for j in range(len(low)):
            if rise[j] > 0:
                bound += sub.planes[m, j]
            per_watt = 1 / max(high[m], 1e-300) if j == m else 0.0
            for rank in range(sub.n_candidates[m]):
                member = sub.candidates[m, rank]
                per_watt = max(per_watt, sub.cross[m, member, j] / sub.noise[HIGH, m, member])
            share[j] = ((high[j] - low[j]) * per_watt) ** 2
            total += share[j]
        # In Prod-EE a slot that is off has the term −∞, so the user's weight stands in for the gap.
        gap = bound - term if term > -math.inf else sub.weight[m, sub.candidates[m, 0]]
        for j in range(len(low)):
            gap_by_axis[j] += gap * share[j] / total
    axis = 0
    for j in range(len(low)):
        axis = j if gap_by_axis[j] > gap_by_axis[axis] else axis
    return score, axis
