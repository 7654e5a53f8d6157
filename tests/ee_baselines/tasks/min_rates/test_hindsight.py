import numpy as np
import pytest

import ee_gym
from ee_baselines.tasks.min_rates.hindsight import solve_episode
from ee_gym.model import metrics
from ee_gym.support.seeding import DropId, Part
from ee_gym.unwrapping import make_scenario
from helpers import CONSTRAINTS, grid_of_powers


def score(scenario, gain, power_w, user):
    """Of allocations (..., frames, N, M)."""
    achieved, task = ee_gym.evaluate(scenario.problem_template.with_gain(gain), power_w, user), scenario.task
    bits = scenario.frame_s * metrics.user_rates(
        achieved.slot_rate, np.broadcast_to(user, achieved.slot_rate.shape), len(scenario.serving)
    ).sum(axis=-2)
    bill = task.joule_price(scenario) * scenario.frame_s * achieved.consumed_power_w.sum(axis=-1)
    return (
        bits.sum(axis=-1) - bill - 30 * np.maximum(task.required_bits(scenario) - bits, 0).sum(axis=-1)
    ) / 1e6


def solved(number, **settings):
    scenario = make_scenario("EEClusterMinRate-v0", **settings)
    gain = scenario.source.open(scenario, DropId(Part.VALIDATION, 0, number)).frames(scenario.episode_frames)
    best = solve_episode(scenario, scenario.task, gain)
    return scenario, gain, best, score(scenario, gain, best.power_w, best.user)


@pytest.mark.slow
@pytest.mark.parametrize("constraint", CONSTRAINTS)
@pytest.mark.parametrize("owed_bps", [0, 1.5e5, 2e6])
def test_no_allocation_of_a_tiny_episode_exceeds_the_bound(owed_bps, constraint):
    tiny = {"n_cells": 2, "users_per_cell": [2, 1], "n_subcarriers": 1, "episode_frames": 2, "p_max_dbm": 20}
    for number in range(4):
        scenario, gain, best, found = solved(
            number, min_rate_bps=owed_bps, constraint=constraint, site_distance_m=800, **tiny
        )
        one_frame = grid_of_powers(scenario.problem_template, 16)
        power_w = one_frame[np.indices([len(one_frame)] * 2).reshape(2, -1).T]
        users = [np.array([[[first, 2]], [[second, 2]]]) for first in (0, 1) for second in (0, 1)]
        brute_force = max(score(scenario, gain, power_w, user).max() for user in users)
        assert max(brute_force, found) <= best.upper_bound
        if owed_bps == 0:  # Then nothing couples the frames, and no gap is left.
            assert best.upper_bound - 1e-4 <= found >= brute_force - 1e-5


@pytest.mark.parametrize("settings", [{}, {"constraint": "per_bs", "p_max_dbm": 22}, {"min_rate_bps": 2e7}])
def test_the_bound_and_a_feasible_allocation_are_within_a_percent_of_the_bits(settings):
    scenario, _, best, found = solved(1, episode_frames=20, **settings)
    assert 0 < best.upper_bound - found < 0.01 * max(abs(found), 25)
    assert (best.power_w.sum(axis=1) <= scenario.problem_template.p_max_w * (1 + 1e-12)).all()


def test_the_prices_are_found_where_a_few_users_take_nearly_everything():
    """In this drop the bound has a sharp kink near no prices at all, on which a first line search failed."""
    scenario = make_scenario("EEClusterMinRate-v0")
    gain = scenario.source.open(scenario, DropId(Part.EVALUATION, 0, 71)).frames(100)
    best = solve_episode(scenario, scenario.task, gain)
    assert best.upper_bound - score(scenario, gain, best.power_w, best.user) < 0.5
