"""A lower bound on the expected cost of a drop with traffic. docs/optimum.md has the proof."""

from ee_baselines.tasks.traffic.bounds import convex
from ee_baselines.tasks.traffic.bounds.cell import cell_of
from ee_baselines.tasks.traffic.bounds.linear import linear_bound
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats
from ee_gym.tasks.traffic.task import Traffic


def least_cost(scenario: Scenario, traffic: Traffic, gain: Floats, arrival_bps: Floats) -> float:
    """Bound from below the cost of an episode with the gains (frames, N, M, K), in the mean over arrivals.

    `arrival_bps` (K,) holds the users' mean loads. No bound depends on the arrivals that happen, so each cell
    may take its highest bound.
    """
    cells = (cell_of(scenario, traffic, m, gain, arrival_bps) for m in range(scenario.n_cells))
    return sum(
        max(linear_bound(cell), convex.convex_bound(cell) if convex.applies(cell) else 0) for cell in cells
    )
