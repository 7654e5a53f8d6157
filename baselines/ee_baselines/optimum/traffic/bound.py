"""A lower bound on the expected cost of a drop with traffic. docs/optimum.md has the proof."""

import math

import numpy as np

from ee_baselines.optimum.traffic import waking
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats
from ee_gym.tasks.traffic import Traffic

DUTIES = np.geomspace(1, 0.02, 9)
"""Guesses at the share of the frames in which a station sends. Each gives prices, and the best one counts."""
SAMPLED_SLOTS, PRICE_STEPS = 128, 30


def least_cost(scenario: Scenario, traffic: Traffic, gain: Floats, arrival_bps: Floats) -> float:
    """Of an episode with the gains (frames, N, M, K), in the mean over the arrivals at `arrival_bps` (K,)."""
    total = 0.0
    for m in range(scenario.n_cells):
        is_own = scenario.serving == m
        cell = _Cell(scenario, traffic, m, gain[:, :, m, is_own], arrival_bps[is_own] * scenario.frame_s)
        total += cell.bounds(cell.prices()).max()
    return total


class _Cell:
    """One station and its U users, without interference. Prices are costs of a bit."""

    def __init__(
        self, scenario: Scenario, traffic: Traffic, m: int, gain: Floats, arrival_bits: Floats
    ) -> None:
        self._traffic, self._gain, self._arrival_bits = traffic, gain, arrival_bits
        self._station = waking.station_of(traffic, scenario.frame_s, waking.on_costs(scenario, traffic)[m])
        network = scenario.network
        self._limit_w = network.limit_w[:, m, None]
        self._watt_cost = traffic.energy_price * scenario.frame_s * network.amplifier_factor[:, m, None]
        self._bits_per_nat = network.bandwidth_hz * scenario.frame_s / math.log(2)

    def prices(self) -> Floats:
        """(duties + 1, U) at which the frames of sending carry about what arrives, and last a row of 0.

        Any prices give a bound, but poor prices give a worse bound than prices of 0.
        """
        gain = self._gain[:: max(math.prod(self._gain.shape[:2]) // SAMPLED_SLOTS, 1)]
        needed_bits, highest = self._arrival_bits / DUTIES[:, None], self._traffic.drop_price / 1e6
        price = np.full(
            needed_bits.shape, min(0.1 * self._station.on_cost / gain.shape[1] / self._bits_per_nat, highest)
        )
        for step in np.geomspace(1.5, 0.03, PRICE_STEPS):
            profit, bits = self._best_slots(price[:, None, None], gain)
            carried = (bits * (profit == profit.max(axis=-1, keepdims=True))).sum(axis=2).mean(axis=1)
            # Steps by sign would drive all prices up where most users win no slot of the sample.
            lacking = needed_bits - carried
            largest = np.abs(lacking).max(axis=-1, keepdims=True)
            price = np.minimum(price * np.exp(step * lacking / np.where(largest > 0, largest, 1)), highest)
        return np.vstack([price, np.zeros(len(self._arrival_bits))])

    def bounds(self, price: Floats) -> Floats:
        """One for each row of `price` (rows, U)."""
        traffic, n_frames, total_bits = self._traffic, len(self._gain), self._arrival_bits.sum()
        wait_price = traffic.backlog_price / 1e6
        # Bits may be left at the end for nothing, so prices fall to 0, and waiting pays for their fall.
        by_frame = np.minimum(price, wait_price / 2 * np.arange(n_frames, -1, -1)[:, None, None])
        keep_price = wait_price + np.diff(by_frame, axis=0).min(axis=-1)
        arrival_cost = (
            np.minimum(wait_price + by_frame[1:], traffic.drop_price / 1e6).sum(axis=0) @ self._arrival_bits
        )
        profit = np.stack(
            [
                self._best_slots(one[:, None], self._gain)[0].max(axis=-1).sum(axis=-1)
                for one in by_frame[:-1].swapaxes(0, 1)
            ],
            axis=1,
        )
        # No packet is dropped below this total. Whole packets fall on the grid's points if they can.
        most_bits = min(
            traffic.capacity_bits - traffic.packet_bits, waking.reach_bits(traffic, self._station, total_bits)
        )
        n_steps = min(max(int(most_bits // traffic.packet_bits), 1), waking.GRID_POINTS)
        step_bits = traffic.packet_bits * max(most_bits // traffic.packet_bits // n_steps, 1)
        grid = step_bits * np.arange(n_steps + 1.0)
        chain, _ = waking.arrival_chain(total_bits, traffic.packet_bits, grid)
        keep_cost = keep_price[..., None] * np.minimum(grid, most_bits)
        choices = waking.best_choices(self._station, chain, self._station.on_cost - profit, keep_cost)
        return arrival_cost + choices.wake[:, 0, 0]

    def _best_slots(self, price: Floats, gain: Floats) -> tuple[Floats, Floats]:
        """(..., N, U) each slot's largest profit from each user, by water-filling, and its bits."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            level_w = price * self._bits_per_nat / self._watt_cost
            power_w = np.fmin(np.fmax(level_w - 1 / gain, 0), self._limit_w)
        bits = self._bits_per_nat * np.log1p(power_w * gain)
        return price * bits - self._watt_cost * power_w, bits
