"""Best-first branch and bound over one subcarrier's M powers."""

import heapq
import math

import numpy as np

from ee_baselines.optimum.box_bound import BASE, bound_box
from ee_baselines.optimum.boxes import Subcarrier, admit_everyone, cell_term, subcarrier_of
from ee_baselines.optimum.shrinking import shrink
from ee_gym.model.kernels import Network
from ee_gym.support.checks import Floats
from ee_gym.support.jit import compiled, helper, in_place, inlined

LOW, HIGH = 0, 1


@compiled
def search_frame(
    net: Network, objective: int, gain: Floats, cost: Floats, slack: float, max_boxes: int, power: Floats
) -> tuple[float, int, int]:
    """Move each subcarrier's `power` to within `slack` of its best score, at `cost` (N, M) a watt.

    Returns a bound on the sum of the scores, how many searches `max_boxes` cut short, and the boxes used.
    """
    boxes, total, n_cut, used = np.empty((max_boxes // 2 + 2, 2, power.shape[1])), 0.0, 0, 0
    for n in range(len(power)):
        for m in range(power.shape[1]):
            boxes[0, LOW, m], boxes[0, HIGH, m] = 0.0, net.limit_w[n, m]
        bound, best, count = search(subcarrier_of(net, objective, gain, cost, n), slack, boxes, power[n])
        total += bound
        n_cut += 0 if bound <= best + slack else 1
        used += count
    return total, n_cut, used


@helper
def search(sub: Subcarrier, slack: float, boxes: Floats, best_power: Floats) -> tuple[float, float, int]:
    """Split the box with the highest bound until none could beat the best point by `slack`.

    `boxes[0]` is the whole range, and the rest is room. Returns the bound, the best score and the boxes used.
    """
    point, rise, reach = np.empty(len(best_power)), np.empty(len(best_power)), _reach(sub)
    admit_everyone(sub)
    best, used = 0.0, 0
    for m in range(len(best_power)):
        best += cell_term(sub, m, best_power) - sub.cost[m] * best_power[m]
    highest_dropped, open_boxes = -math.inf, [(-math.inf, 0, -1)]  # (minus the bound, box, axis to split)
    for spare in range(len(boxes)):
        if not open_boxes or -open_boxes[0][0] <= best + slack:
            break
        parent_key, parent, axis = heapq.heappop(open_boxes)
        if spare:  # The whole range is first bounded as it is.
            _split(boxes, parent, spare, axis, reach[axis])
        for half in range(2 if spare else 1):
            used += 1
            box = spare if half else parent
            low, high = boxes[box, LOW], boxes[box, HIGH]
            admit_everyone(sub)
            if not shrink(sub, low, high):
                continue
            peak, monotone = bound_box(sub, low, high, rise)
            bound = min(-parent_key, monotone, peak)  # In this order a NaN from overflow is passed over.
            if bound <= best + slack:
                highest_dropped = max(highest_dropped, bound)
                continue
            score, axis = _probe(sub, low, high, rise, point)
            if _cut_off_the_low_parts(low, high, rise, peak - (best + slack)):
                highest_dropped = best + slack
            if score > best:
                best = score
                for m in range(len(point)):
                    best_power[m] = point[m]
            heapq.heappush(open_boxes, (-bound, box, axis))
    return max(best, highest_dropped, -open_boxes[0][0] if open_boxes else -math.inf), best, used


@helper
def _reach(sub: Subcarrier) -> Floats:
    """(M,) one over the power at which each station starts to matter, to some user or to its own bill."""
    reach = np.zeros(len(sub.cost))
    for m, seat, j in np.ndindex(sub.cross.shape):
        gain = sub.direct[m, seat] if j == m else sub.cross[m, seat, j]
        reach[j] = max(reach[j], gain, sub.amplifier[j] / sub.static_w[j])
    return reach


@inlined
def _split(boxes: Floats, parent: int, spare: int, axis: int, reach: float) -> None:
    """Halve ln(1 + reach · p) along `axis`: geometric at high power, arithmetic near zero."""
    for m in range(boxes.shape[2]):
        boxes[spare, LOW, m], boxes[spare, HIGH, m] = boxes[parent, LOW, m], boxes[parent, HIGH, m]
    low, high = boxes[parent, LOW, axis], boxes[parent, HIGH, axis]
    ratio = math.sqrt((1 + reach * low) / (1 + reach * high))
    boxes[parent, HIGH, axis] = boxes[spare, LOW, axis] = low + (high - low) * ratio / (1 + ratio)


@inlined
def _cut_off_the_low_parts(low: Floats, high: Floats, rise: Floats, excess: float) -> bool:
    """Those where the plane is `excess` or more below its peak. True if there were any."""
    has_cut = False
    for j in range(len(low)):
        if abs(rise[j]) > excess:
            kept_w, has_cut = (high[j] - low[j]) * excess / abs(rise[j]), True
            low[j], high[j] = (high[j] - kept_w, high[j]) if rise[j] > 0 else (low[j], low[j] + kept_w)
    return has_cut


@in_place
def _probe(sub: Subcarrier, low: Floats, high: Floats, rise: Floats, point: Floats) -> tuple[float, int]:
    """The true score at `point`, where the plane peaks, and the axis most to blame for the gap there."""
    blame, share = sub.by_axis[0], sub.by_axis[1]
    for m in range(len(low)):
        blame[m], point[m] = 0.0, high[m] if rise[m] > 0 else low[m]
    score = 0.0
    for m in range(len(low)):
        term, bound, total = cell_term(sub, m, point), sub.planes[m, BASE], 1e-300
        score += term - sub.cost[m] * point[m]
        # Share the cell's gap among the axes by how far each one moves a contender's signal or noise.
        for j in range(len(low)):
            bound += sub.planes[m, j] * (rise[j] > 0)
            per_watt = 1 / max(high[m], 1e-300) if j == m else 0.0
            for place in range(sub.n_contenders[m]):
                seat = sub.contenders[m, place]
                per_watt = max(per_watt, sub.cross[m, seat, j] / sub.noise[1, m, seat])
            share[j] = ((high[j] - low[j]) * per_watt) ** 2
            total += share[j]
        gap = bound - term if term > -math.inf else sub.weight[m, sub.contenders[m, 0]]
        for j in range(len(low)):
            blame[j] += gap * share[j] / total
    axis = 0
    for j in range(len(low)):
        axis = j if blame[j] > blame[axis] else axis
    return score, axis
