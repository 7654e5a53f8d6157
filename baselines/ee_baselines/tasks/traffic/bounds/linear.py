"""The linear bound on a cell's cost: a user's bits have one price, however long its queue is."""

import math

import numpy as np

from ee_baselines.tasks.traffic import waking
from ee_baselines.tasks.traffic.bounds.cell import Cell
from ee_gym.support.checks import Floats

DUTY_CYCLES = np.geomspace(1, 0.02, 9)
"""Guesses at the share of frames in which a station sends. Each gives prices, and the best bound counts."""
SAMPLED_SLOTS, PRICE_STEPS = 128, 30


def linear_bound(cell: Cell) -> float:
    return max(bounds_at(cell, _prices(cell)))


def _prices(cell: Cell) -> Floats:
    """Return prices of a bit (duty cycles + 1, U) at which sending carries about what arrives.

    Any prices give a bound, but poor prices give a worse bound than prices of 0. So the last row is 0.
    """
    gain = cell.gain[:: max(math.prod(cell.gain.shape[:2]) // SAMPLED_SLOTS, 1)]
    needed_bits, highest = cell.arrival_bits / DUTY_CYCLES[:, None], cell.traffic.drop_price / 1e6
    price = np.full(
        needed_bits.shape, min(0.1 * cell.station.on_cost / gain.shape[1] / cell.bits_per_nat, highest)
    )
    for step in np.geomspace(1.5, 0.03, PRICE_STEPS):
        profit, bits = _best_slots(cell, price[:, None, None], gain)
        wins_slot = profit == profit.max(axis=-1, keepdims=True)
        carried = np.where(wins_slot, bits, 0.0).sum(axis=2).mean(axis=1)
        # Steps by sign would drive all prices up where most users win no slot of the sample.
        shortfall = needed_bits - carried
        largest = np.abs(shortfall).max(axis=-1, keepdims=True)
        price = np.minimum(price * np.exp(step * shortfall / np.where(largest > 0, largest, 1)), highest)
    return np.vstack([price, np.zeros(len(cell.arrival_bits))])


def bounds_at(cell: Cell, prices: Floats) -> list[float]:
    """Return the bound for each row of `prices` (rows, U)."""
    traffic, station, total_bits = cell.traffic, cell.station, cell.arrival_bits.sum()
    wait_price, drop_price = traffic.backlog_price / 1e6, traffic.drop_price / 1e6
    # No packet is dropped below this total. Whole packets fall on the grid's points if they can.
    max_bits = min(
        traffic.capacity_bits - traffic.packet_bits, waking.grid_top_bits(traffic, station, total_bits)
    )
    n_steps = min(max(int(max_bits // traffic.packet_bits), 1), waking.GRID_POINTS)
    step_bits = traffic.packet_bits * max(max_bits // traffic.packet_bits // n_steps, 1)
    grid = step_bits * np.arange(n_steps + 1.0)
    chain, _ = waking.arrival_chain(total_bits, traffic.packet_bits, grid)

    def bound(price: Floats) -> float:
        # Bits may be left at the end for nothing, so prices fall to 0, and waiting pays for their fall.
        by_frame = np.minimum(price, wait_price / 2 * np.arange(len(cell.gain), -1, -1)[:, None])
        holding_price = wait_price + np.diff(by_frame, axis=0).min(axis=-1)
        arrival_cost = np.minimum(wait_price + by_frame[1:], drop_price).sum(axis=0) @ cell.arrival_bits
        profit = _best_slots(cell, by_frame[:-1, None], cell.gain)[0].max(axis=-1).sum(axis=-1)
        holding_cost = holding_price[:, None] * np.minimum(grid, max_bits)
        choices = waking.best_choices(station, chain, station.on_cost - profit, holding_cost)
        return arrival_cost + choices.wake[0, 0]

    return [bound(price) for price in prices]


def _best_slots(cell: Cell, price: Floats, gain: Floats) -> tuple[Floats, Floats]:
    """Return each slot's largest profit from each user by water-filling, and its bits, both (..., N, U)."""
    watt_cost = cell.watt_cost[:, None]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        level_w = price * cell.bits_per_nat / watt_cost
        power_w = np.fmin(np.fmax(level_w - 1 / gain, 0), cell.limit_w[:, None])
    bits = cell.bits_per_nat * np.log1p(power_w * gain)
    return price * bits - watt_cost * power_w, bits
