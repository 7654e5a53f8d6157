"""One station and its own users, without interference: the problem that each bound starts from."""

import math
from typing import NamedTuple

from ee_baselines.tasks.traffic import waking
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats
from ee_gym.tasks.traffic.task import Traffic


class Cell(NamedTuple):
    """One station and its own users. Costs are in the reward's unit."""

    traffic: Traffic
    station: waking.Station
    gain: Floats  # (frames, N, U) to the cell's U users
    arrival_bits: Floats  # (U,) the mean in a frame
    limit_w: Floats  # (N,) of a slot; under a per-BS limit, the whole budget
    watt_cost: Floats  # (N,) of radiating a watt for a frame
    bits_per_nat: float  # that a slot carries in a frame


def cell_of(scenario: Scenario, traffic: Traffic, m: int, gain: Floats, arrival_bps: Floats) -> Cell:
    """Return cell m of a drop with the gains (frames, N, M, K) and the loads (K,)."""
    problem, frame_s, is_own = scenario.problem_template, scenario.frame_s, scenario.serving == m
    return Cell(
        traffic,
        waking.station_of(traffic, frame_s, waking.on_costs(scenario, traffic)[m]),
        gain[:, :, m, is_own],
        arrival_bps[is_own] * frame_s,
        problem.limit_w[:, m],
        traffic.energy_price * frame_s * problem.amplifier_factor[:, m],
        problem.bandwidth_hz * frame_s / math.log(2),
    )
