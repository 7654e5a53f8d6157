"""The convex bound against dynamic programming over the env's own frame, where files take several frames."""

import itertools

import numpy as np
import pytest
from scipy.stats import poisson

from ee_baselines.tasks.traffic.bounds import convex
from ee_baselines.tasks.traffic.bounds.bound import least_cost
from ee_baselines.tasks.traffic.bounds.cell import cell_of
from ee_baselines.tasks.traffic.bounds.linear import linear_bound
from ee_gym.model.kernels import network_of
from ee_gym.support.seeding import DropId, Part
from ee_gym.tasks.actions import MU
from ee_gym.tasks.traffic.kernels import TrafficConstants, play_queued_frames
from ee_gym.tasks.traffic.sleep import control_for
from ee_gym.unwrapping import make_scenario

FILE_BITS, FRAME_S, SLOT_SYMBOLS = 7200, 0.02, 3600
LEVELS = [[0.3, 0.02, 0.004], [0.05, 0.06, 0.01]]
FREE_DBM = -90  # Radiating costs next to nothing.
SPARE = 1 + 1e-10  # A little more SNR, so that rounding leaves no bits behind.


def one_cell(n_slots, n_users, **settings):
    sizes = {"n_cells": 1, "n_subcarriers": n_slots, "users_per_cell": n_users, "packet_bits": FILE_BITS}
    usual = {"arrival_rate_bps": 1, "sleep_fraction": 0.4, "backlog_price": 0.3, "drop_price": 30}
    return make_scenario("EEClusterTraffic-v0", scheduling="agent", **sizes, **usual | settings)


def gain_for(scenario, files):
    """At which a slot at full power carries so many files in a frame."""
    return SPARE * (2 ** (files * FILE_BITS / SLOT_SYMBOLS) - 1) / scenario.problem_template.limit_w[0, 0]


def actions_of(scenario, gain, parts):
    """The feasible actions in which each slot carries whole `parts` of a file, at the gains (N, K)."""
    net, n_levels = network_of(scenario.problem_template), len(scenario.task.sleep_levels or ())
    n_slots, n_users = gain.shape
    snr = 2 ** (np.arange(4 * parts) / parts * FILE_BITS / SLOT_SYMBOLS) - 1
    power_w = snr / np.maximum(gain[..., None], 1e-30)
    share = power_w / net.limit_w[..., None]
    options = [[(0, 0), *zip(*np.nonzero((slot > 0) & (slot <= 1 + 1e-9)), strict=True)] for slot in share]
    actions = []
    for choice in itertools.product(*options):
        users, sent = np.transpose(choice)
        if power_w[range(n_slots), users, sent].sum() <= net.budget_w[0] * (1 + 1e-9):
            levels = 2 * np.log1p(MU * share[range(n_slots), users, sent] * SPARE) / np.log1p(MU) - 1
            actions.append([*levels, *np.eye(n_users)[users].flat, *[-1] * (n_levels > 0)])
    sleeping = [[*actions[0][:-1], control_for(level, n_levels)] for level in range(1, n_levels + 1)]
    return np.array(actions + sleeping)


def optimum(scenario, gain, mean_files, parts):
    """The least expected cost, by playing every action and every arrival from every state of one cell."""
    traffic, n_users, room = scenario.task, len(mean_files), scenario.task.queue_packets
    levels, prices = traffic.levels(scenario), (1.0, traffic.backlog_price, traffic.drop_price)
    rules = TrafficConstants(True, FRAME_S, float(FILE_BITS), float(traffic.capacity_bits), *prices)
    constants = tuple(map(tuple, (network_of(scenario.problem_template), levels, rules)))
    stations = [(level, left) for level, n in enumerate(levels.wake_frames) for left in range(n + 1)]
    backlogs = list(itertools.product(range(room * parts + 1), repeat=n_users))
    states = np.array([(*backlog, *station) for backlog in backlogs for station in stations])
    # Arrivals beyond a whole buffer are dropped in any state, so they add a constant.
    arrivals = np.array(list(itertools.product(range(room + 1), repeat=n_users)))
    chances = np.where(arrivals < room, poisson.pmf(arrivals, mean_files), poisson.sf(room - 1, mean_files))
    chances = chances.prod(axis=1)
    overflow_cost = traffic.drop_price * FILE_BITS / 1e6 * (mean_files - chances @ arrivals).sum()

    value = np.zeros(states.max(axis=0) + 1)
    for frame_gain in gain[::-1]:
        actions = actions_of(scenario, frame_gain, parts)
        shape = len(states), len(actions), len(arrivals)
        state, action, arrival = np.indices(shape).reshape(3, -1)
        queued_bits, station = states[state, :-2] * (FILE_BITS / parts), states[state, None, -2:].copy()
        gains = np.tile(frame_gain[:, None], (len(state), 1, 1, 1, 1))
        progress = queued_bits, station, np.zeros((len(state), n_users + 2)), arrivals[arrival]
        *_, reward = play_queued_frames(constants, *progress, actions[action], gains, gains, 0 * state, 0)
        queued_parts = queued_bits / FILE_BITS * parts
        assert np.abs(queued_parts - queued_parts.round()).max() < 1e-6
        ahead = value[(*queued_parts.round().astype(int).T, *station[:, 0].T)]
        value[tuple(states.T)] = ((ahead - reward).reshape(shape) @ chances).min(axis=1) + overflow_cost
    return value.flat[0]


def cell_with(scenario, gain, mean_files):
    return cell_of(scenario, scenario.task, 0, gain[:, :, None], mean_files * FILE_BITS / FRAME_S)


def shares_of_the_optimum(scenario, gain, mean_files, parts):
    """Of the linear bound and of the convex one. Every other charge for the slots must give a bound too."""
    cell, least = cell_with(scenario, gain, mean_files), optimum(scenario, gain, mean_files, parts)
    for share in (0, 0.3, 0.9, 1.5):
        assert convex.bound_at(cell, share * cell.station.on_cost) <= least * (1 + 1e-9)
    return linear_bound(cell) / least, convex.convex_bound(cell) / least


@pytest.mark.parametrize(("levels", "least_share"), [(None, 0.97), (LEVELS, 0.94)])
@pytest.mark.parametrize("backlog_price", [0.3, 2])
def test_it_is_nearly_the_optimum_of_a_link_on_which_a_file_takes_three_frames(
    backlog_price, levels, least_share
):
    """Full power is free and carries a third of a file, so no other action is better than those tried."""
    settings = {"backlog_price": backlog_price, "sleep_levels": levels, "queue_packets": 6}
    scenario = one_cell(1, 1, p_max_dbm=FREE_DBM, drop_price=100, **settings)
    gain = np.full((40, 1, 1), gain_for(scenario, 1 / 3))
    linear, tighter = shares_of_the_optimum(scenario, gain, np.array([0.12]), parts=3)
    assert linear < least_share < tighter <= 1 + 1e-9


@pytest.mark.parametrize("levels", [None, LEVELS, [[0.5, 0, 0.002]]])
@pytest.mark.parametrize("mean_files", [(0.1, 0.04), (0.15, 0)])
def test_it_stays_below_the_optimum_of_two_fading_users_who_share_the_band(mean_files, levels):
    """A frame carries 0, a half or all of a file, and a buffer of two files overflows."""
    settings = {"sleep_levels": levels, "queue_packets": 2, "backlog_price": 1}
    scenario = one_cell(1, 2, p_max_dbm=FREE_DBM, **settings)
    gain = gain_for(scenario, np.random.default_rng(0).choice([0, 0.5, 0.5, 1], (16, 1, 2)))
    linear, tighter = shares_of_the_optimum(scenario, gain, np.array(mean_files), parts=2)
    assert max(linear, 0.75) < tighter <= 1


def test_it_is_nearly_the_optimum_with_two_slots_and_users_whose_links_come_up_at_different_times():
    scenario = one_cell(2, 2, p_max_dbm=FREE_DBM, queue_packets=2, backlog_price=1)
    is_up = np.arange(14)[:, None, None] >= np.array([[0, 7], [0, 7]])
    _, tighter = shares_of_the_optimum(
        scenario, gain_for(scenario, is_up / 2), np.array([0.05, 0.03]), parts=2
    )
    assert 0.96 < tighter <= 1


def test_it_is_nearly_the_optimum_of_a_link_that_goes_down():
    scenario = one_cell(1, 1, p_max_dbm=FREE_DBM, queue_packets=10, drop_price=100, backlog_price=2)
    gain = gain_for(scenario, (np.arange(30) < 8) / 3)[:, None, None]
    _, tighter = shares_of_the_optimum(scenario, gain, np.array([0.12]), parts=3)
    assert 0.98 < tighter <= 1


@pytest.mark.parametrize("files_per_frame", [0, 2])
def test_it_stays_below_the_optimum_where_dropping_is_cheaper_than_sending(files_per_frame):
    settings = {"queue_packets": 2, "drop_price": 1, "static_power_w": 5, "sleep_fraction": 1e-3}
    scenario = one_cell(1, 1, p_max_dbm=FREE_DBM, **settings)
    gain = np.full((40, 1, 1), gain_for(scenario, files_per_frame))
    _, tighter = shares_of_the_optimum(scenario, gain, np.array([1.0]), parts=1)
    assert 0.6 < tighter <= 1


@pytest.mark.parametrize("constraint", ["per_subcarrier", "per_bs"])
@pytest.mark.parametrize(
    ("settings", "least_share"),
    [
        ({}, 0.85),
        ({"static_power_w": 1e-4, "queue_packets": 6}, 0.9),  # Radiating is all the energy.
        ({"drop_price": 2.5}, 0.4),
        ({"queue_packets": 1}, 0.3),
    ],
)
def test_it_stays_below_the_best_policy_that_pays_to_radiate_sixths_of_files(
    settings, least_share, constraint
):
    gain = 2 * np.random.default_rng(1).exponential(size=(12, 2, 1))
    usual = {"p_max_dbm": 27, "backlog_price": 1, "sleep_levels": LEVELS, "queue_packets": 4}
    unequal = {"static_power_w": [[0.2], [0.4]], "amplifier_factor": [[2.0], [1.0]]}
    scenario = one_cell(2, 1, constraint=constraint, **usual | unequal | settings)
    _, tighter = shares_of_the_optimum(scenario, gain, np.array([0.15]), parts=6)
    assert least_share < tighter <= 1


def test_users_beyond_the_counted_ones_add_their_queues_and_no_more(monkeypatch):
    scenario = one_cell(1, 2, p_max_dbm=FREE_DBM, sleep_levels=LEVELS, queue_packets=2)
    cell = cell_with(scenario, np.full((30, 1, 2), gain_for(scenario, 0.5)), np.array([0.01, 0.1]))
    both, busy_alone = map(
        convex.convex_bound, (cell, cell._replace(arrival_bits=cell.arrival_bits * [0, 1]))
    )
    monkeypatch.setattr(convex, "COUNTED_USERS", 1)
    assert busy_alone < convex.convex_bound(cell) < both


def sleep_drop(n_frames=100, **settings):
    scenario = make_scenario("EEClusterSleep-v0", load_profile=None, **settings)
    drop = DropId(Part.VALIDATION, 0, 0)
    gain = scenario.source.open(scenario, drop).frames(n_frames)
    case = scenario, scenario.task, gain, scenario.task.arrival_bps(scenario, drop)
    return least_cost(*case), [cell_of(*case[:2], m, *case[2:]) for m in range(scenario.n_cells)]


def test_each_cell_takes_the_higher_of_its_two_bounds():
    least, cells = sleep_drop(n_cells=2, packet_bits=4000, arrival_rate_bps=[2e4] * 3 + [3e6] * 3)
    linear, tighter = np.array([[linear_bound(cell), convex.convex_bound(cell)] for cell in cells]).T
    assert linear[0] > tighter[0] and least == pytest.approx(linear[0] + tighter[1])


@pytest.mark.parametrize(
    "settings",
    [
        {"users_per_cell": convex.MAX_USERS + 1},
        {"n_frames": convex.MAX_FRAMES + 1, "users_per_cell": 1},
        {"backlog_price": 0},
        {"drop_price": 0.5},
    ],
)
def test_beyond_its_sizes_and_its_proof_a_cell_has_the_linear_bound(settings):
    least, (cell,) = sleep_drop(n_cells=1, n_subcarriers=1, **settings)
    assert not convex.applies(cell) and least == linear_bound(cell)
