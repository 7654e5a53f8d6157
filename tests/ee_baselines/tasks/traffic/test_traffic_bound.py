import functools
import tracemalloc

import numpy as np
import pytest
from scipy.stats import poisson

from ee_baselines.tasks.traffic.bounds.bound import least_cost
from ee_baselines.tasks.traffic.bounds.cell import cell_of
from ee_baselines.tasks.traffic.bounds.linear import bounds_at
from ee_baselines.tasks.traffic.waking import arrival_chain
from ee_gym.support.seeding import DropId, Part
from ee_gym.unwrapping import make_scenario

FRAMES, CAPACITY, PACKET_BITS, MEAN = 12, 8, 4000, 0.3
LEVELS = [[0.3, 0.02, 0.004], [0.05, 0.06, 0.01]]


def exact_cost(gain, backlog_price, drop_price, levels, parts):
    """One link, by trying all in every state. A frame carries any multiple of a packet over `parts`."""
    rest, wake_frames, entry = np.array([[1, 0, 0], *levels]).T * [[0.1], [50], [5]]  # θ is 0.25 W.
    chances = poisson.pmf(range(12), MEAN)

    @functools.cache
    def after(frame, left, level, waking):
        total = 0.0
        for count, chance in enumerate(chances):
            admitted = min(count, (CAPACITY * parts - left) // parts)
            queued = left + admitted * parts
            cost = (backlog_price * queued / parts + drop_price * (count - admitted)) * PACKET_BITS / 1e6
            total += chance * (cost + value(frame + 1, queued, level, waking))
        return total

    @functools.cache
    def value(frame, queued, level, waking):
        if frame == FRAMES:
            return 0.0
        if level:
            left = (waking or round(wake_frames[level])) - 1
            states = [(level * (left > 0), left)] + [(level, 0)] * (not waking)
            return 0.02 * rest[level] + min(after(frame, queued, *state) for state in states)
        costs = [0.02 * (rest[one] + entry[one]) + after(frame, queued, one, 0) for one in range(len(rest))]
        for sent in range(1, queued + 1):
            power_w = (2 ** (sent / parts * PACKET_BITS / 3600) - 1) / gain[frame]
            costs += [0.02 * (0.25 + 3.8 * power_w) + after(frame, queued - sent, 0, 0)] * int(power_w <= 1)
        return min(costs)

    return value(0, 0, 0, 0)


def bound(gain, backlog_price, drop_price, levels):
    scenario = make_scenario(
        "EEClusterTraffic-v0",
        n_cells=1,
        users_per_cell=1,
        n_subcarriers=1,
        p_max_dbm=30,
        sleep_fraction=0.4,
        packet_bits=PACKET_BITS,
        queue_packets=CAPACITY,
        sleep_levels=levels or None,
        backlog_price=backlog_price,
        drop_price=drop_price,
    )
    return least_cost(
        scenario, scenario.task, gain.reshape(-1, 1, 1, 1), np.array([MEAN * PACKET_BITS / 0.02])
    )


@pytest.mark.parametrize("levels", [[], LEVELS])
@pytest.mark.parametrize("backlog_price", [0.1, 0.4, 2])
def test_the_bound_is_the_optimum_where_radiating_is_free(backlog_price, levels):
    case = np.full(FRAMES, 1e14), backlog_price, 15, levels
    assert 0.99 < bound(*case) / exact_cost(*case, parts=1) <= 1 + 1e-9  # It forgives dropped packets.


@pytest.mark.parametrize("levels", [[], LEVELS])
@pytest.mark.parametrize(("mean_gain", "drop_price"), [(300, 15), (30, 15), (5, 15), (30, 0.1)])
def test_the_bound_stays_below_the_optimum_on_fading_links(mean_gain, drop_price, levels):
    case = mean_gain * np.random.default_rng(mean_gain).exponential(size=FRAMES), 0.8, drop_price, levels
    assert (0.75 if drop_price > 1 else 0.5) < bound(*case) / exact_cost(*case, parts=4) <= 1


@pytest.mark.parametrize("step_bits", [30, 100, 730])
def test_arrivals_keep_their_mean_on_any_grid(step_bits):
    grid = step_bits * np.arange(64.0)
    chain, beyond = arrival_chain(150, 100, grid)
    assert chain.sum(axis=0) == pytest.approx(1)
    assert (grid @ chain + beyond)[[0, -1]] == pytest.approx(grid[[0, -1]] + 150, rel=1e-3)


@pytest.mark.parametrize("load", [0.2, 400])
def test_with_unequal_users_and_free_radiating_the_bound_is_that_of_their_total(load):
    """One frame empties every queue, so the optimum follows from the total backlog, by a plain recursion."""
    prices = {"backlog_price": 0.2 / load, "packet_bits": PACKET_BITS, "queue_packets": 10_000}
    sizes = {"n_cells": 1, "users_per_cell": 2, "n_subcarriers": 2, "bandwidth_hz": 1e8}
    scenario = make_scenario("EEClusterTraffic-v0", sleep_fraction=0.4, **sizes, **prices)
    counts = np.arange(int(FRAMES * load + 10 * (FRAMES * load) ** 0.5) + 10)
    chances, value = poisson.pmf(counts, load), np.zeros(len(counts))
    for _ in range(FRAMES):
        after = value + prices["backlog_price"] * PACKET_BITS / 1e6 * counts
        ahead = np.correlate(np.pad(after, (0, len(counts) - 1), "edge"), chances)
        value = np.minimum(0.4 * 0.01 + ahead, 0.01 + ahead[0])  # A frame awake costs 2 × 0.25 W × 20 ms.
    arrival_bps = load * PACKET_BITS / 0.02 * np.array([0.9, 0.1])
    least = least_cost(scenario, scenario.task, np.full((FRAMES, 2, 1, 2), 1e14), arrival_bps)
    assert 0.98 < least / value[0] <= 1 + 1e-9


def test_arrivals_of_any_number_of_packets_take_little_memory():
    tracemalloc.start()
    chain, beyond = arrival_chain(2e10, 1, np.arange(64.0))
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak_bytes < 1e6 and (chain[-1] == 1).all()
    assert beyond == pytest.approx(2e10 - 63 + np.arange(64), abs=1e-3)


@pytest.mark.parametrize(("n_users", "load", "least_gain"), [(20, 1e6, 1.01), (30, 1e5, 1), (200, 1e4, 1)])
def test_with_many_users_the_bound_is_no_worse_than_without_prices(n_users, load, least_gain):
    settings = {"n_cells": 1, "users_per_cell": n_users, "arrival_rate_bps": load}
    scenario, arrival_bps = make_scenario("EEClusterTraffic-v0", **settings), np.full(n_users, load)
    gain = scenario.source.open(scenario, DropId(Part.VALIDATION, 0, 0)).frames(40)
    (unpriced,) = bounds_at(cell_of(scenario, scenario.task, 0, gain, arrival_bps), np.zeros((1, n_users)))
    assert least_cost(scenario, scenario.task, gain, arrival_bps) >= (least_gain - 1e-12) * unpriced > 0
