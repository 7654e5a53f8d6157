"""Best-first branch and bound over one subcarrier's M powers."""

import heapq
import math
from collections.abc import Sized

import numpy as np

from ee_baselines.optimum.box_bound import (
    Scratch,
    Subcarrier,
    bound_box,
    cell_term,
    count_corners,
    noise_at,
    scratch_for,
    subcarrier_of,
)
from ee_gym.model.kernels import GEE, SUM_RATE, Network
from ee_gym.support.checks import Floats
from ee_gym.support.jit import compiled, helper, inlined

LOW, HIGH = 0, 1


@compiled
def search_frame(
    net: Network,
    sizes: tuple[Sized, Sized],
    objective: int,
    gain: Floats,
    cost: Floats,
    slack: float,
    max_boxes: int,
    power: Floats,
) -> tuple[float, bool]:
    """Move each subcarrier's `power` to within `slack` of its best score, at `cost` (N, M) a watt.

    Returns a bound on the sum of the scores, and whether every search ended within `max_boxes`.
    """
    n_cells, n_seats = net.cell_users.shape
    boxes, work = np.empty((max_boxes // 2 + 2, 2, n_cells)), scratch_for(n_cells, n_seats)
    total, is_complete = 0.0, True
    for n in range(len(power)):
        for m in range(n_cells):
            boxes[0, LOW, m], boxes[0, HIGH, m] = 0.0, net.limit_w[n, m]
        bound, best = search(
            subcarrier_of(net, sizes, objective, gain, cost, n), slack, boxes, work, power[n]
        )
        total += bound
        is_complete &= bound <= best + slack
    return total, is_complete


@helper
def search(
    sub: Subcarrier, slack: float, boxes: Floats, work: Scratch, best_power: Floats
) -> tuple[float, float]:
    """Split the box with the highest bound until none could beat the best point by `slack`.

    `boxes[0]` is the whole range, and the rest is room. Returns the bound and the best score.
    """
    point, reach = np.empty(len(best_power)), _reach(sub)
    best = 0.0
    for m in range(len(best_power)):
        best += cell_term(sub, m, best_power) - sub.cost[m] * best_power[m]
    _trim(sub, boxes[0, LOW], boxes[0, HIGH])
    highest_dropped, open_boxes = -math.inf, [(-math.inf, 0, 0)]  # (minus the bound, box, axis to split)
    for spare in range(1, len(boxes)):
        if not open_boxes or -open_boxes[0][0] <= best + slack:
            break
        parent_key, parent, axis = heapq.heappop(open_boxes)
        _split(boxes, parent, spare, axis, reach[axis])
        for box in (parent, spare):
            low, high = boxes[box, LOW], boxes[box, HIGH]
            _trim(sub, low, high)
            bound, corner = bound_box(sub, low, high, work)
            bound = min(bound, -parent_key)
            if bound <= best + slack:
                highest_dropped = max(highest_dropped, bound)
                continue
            score, axis = _probe(sub, low, high, corner, work, point)
            if score > best:
                best = score
                for m in range(len(point)):
                    best_power[m] = point[m]
            heapq.heappush(open_boxes, (-bound, box, axis))
    return max(best, highest_dropped, -open_boxes[0][0] if open_boxes else -math.inf), best


@helper
def _reach(sub: Subcarrier) -> Floats:
    """(M,) one over the power at which each station starts to matter, to some user or to its own bill."""
    reach = np.zeros(len(sub.cost))
    for m, seat, j in np.ndindex(sub.cross.shape):
        gain = sub.direct[m, seat] if j == m else sub.cross[m, seat, j]
        reach[j] = max(reach[j], gain, sub.amplifier[j] / sub.static_w[j])
    return reach


@inlined
def _trim(sub: Subcarrier, low: Floats, high: Floats) -> None:
    """Cut off powers at which a last watt costs more than it adds to any user's rate."""
    if sub.objective not in (GEE, SUM_RATE):
        return
    for m in range(len(sub.cells)):
        floor_w = math.inf
        for seat in range(len(sub.seats)):
            floor_w = min(floor_w, noise_at(sub, m, seat, low) / sub.direct[m, seat])
        level_w = sub.rate_per_nat / sub.cost[m] * (1 + 1e-12)
        if level_w - floor_w < high[m]:
            high[m] = max(level_w - floor_w, low[m])


@inlined
def _split(boxes: Floats, parent: int, spare: int, axis: int, reach: float) -> None:
    """Halve ln(1 + reach · p) along `axis`: geometric at high power, arithmetic near zero."""
    for m in range(boxes.shape[2]):
        boxes[spare, LOW, m], boxes[spare, HIGH, m] = boxes[parent, LOW, m], boxes[parent, HIGH, m]
    low, high = boxes[parent, LOW, axis], boxes[parent, HIGH, axis]
    ratio = math.sqrt((1 + reach * low) / (1 + reach * high))
    boxes[parent, HIGH, axis] = boxes[spare, LOW, axis] = low + (high - low) * ratio / (1 + ratio)


@inlined
def _probe(
    sub: Subcarrier, low: Floats, high: Floats, corner: int, work: Scratch, point: Floats
) -> tuple[float, int]:
    """The true score at `point`, where the bound peaks, and the axis most to blame for the gap there."""
    n_cells = len(sub.cells)
    for m in range(n_cells):
        work.blame[m] = 0.0
        point[m] = (
            (low[m] + high[m]) / 2
            if count_corners(len(sub.cells)) == 1
            else high[m]
            if corner >> m & 1
            else low[m]
        )
    score = 0.0
    for m in range(n_cells):
        term, seat = cell_term(sub, m, point), work.cell_seat[m, corner]
        score += term - sub.cost[m] * point[m]
        gap = work.cell_bound[m, corner] - term if term > -math.inf else sub.weight[m, seat]
        # Share the cell's gap among the axes by how far each one moves its user's signal or noise.
        noise, total = noise_at(sub, m, seat, high), 1e-300
        for j in range(n_cells):
            work.rise[j] = (high[j] - low[j]) * (
                1 / max(high[m], 1e-300) if j == m else sub.cross[m, seat, j] / noise
            )
            work.rise[j] *= work.rise[j]
            total += work.rise[j]
        for j in range(n_cells):
            work.blame[j] += gap * work.rise[j] / total
    axis = 0
    for j in range(n_cells):
        axis = j if work.blame[j] > work.blame[axis] else axis
    return score, axis
