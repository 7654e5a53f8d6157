"""The shipped weights of the reference agent, on validation drops."""

import itertools
import warnings

import numpy as np
import pytest

import ee_agents
from ee_baselines import policy
from ee_baselines.experiments.intervals import mean_interval
from ee_baselines.policies.validation import play
from ee_gym.support.seeding import Part, drop_ids
from ee_gym.unwrapping import make_scenario
from helpers import EFFICIENCIES

pytestmark = pytest.mark.slow
PER_BS = {"constraint": "per_bs", "p_max_dbm": 20}


def rewards(others, n_drops, env_id="EECluster-v0", **settings):
    scenario = make_scenario(env_id, episode_frames=1, **settings)
    with warnings.catch_warnings(action="error"):
        players = ee_agents.pretrained("reinforce", scenario), *(policy(name, scenario) for name in others)
    return [next(play(scenario, one, drop_ids(Part.VALIDATION, 1, range(n_drops))))[0] for one in players]


@pytest.mark.parametrize("objective", EFFICIENCIES)
@pytest.mark.parametrize("n_cells", [3, 7, 19])
def test_it_is_above_the_paper_beyond_the_interval(n_cells, objective):
    for distance_m, limit in itertools.product((500, 1732), ({}, PER_BS)):
        settings = {"n_cells": n_cells, "objective": objective, "site_distance_m": distance_m} | limit
        lead = np.subtract(*rewards(["paper"], 400 // n_cells, **settings))
        assert lead.mean() > mean_interval(lead), settings


@pytest.mark.parametrize(
    "settings",
    [
        {"objective": "sum_ee", "weights": [1, 2, 3] * 3},
        {"users_per_cell": [1, 3, 8]},
        {"users_per_cell": 1},
        {"users_per_cell": 10},
        {"p_max_dbm": 10},
        {"p_max_dbm": 46},
        {"p_out_dbm": 20},
        {"env_id": "EEClusterUrban-v0"},
    ],
    ids=str,
)
def test_it_is_not_below_the_paper_in_other_settings(settings):
    assert np.subtract(*rewards(["paper"], 100, **settings)).mean() > 0


@pytest.mark.filterwarnings("ignore:.*was not trained for this env")
@pytest.mark.parametrize(
    "settings",
    [
        {"n_cells": 1, "users_per_cell": 1, "n_subcarriers": 1},
        {"n_cells": 40, "users_per_cell": 2, "n_subcarriers": 2, "p_max_dbm": 26},
        {"users_per_cell": 40, "n_subcarriers": 273, "p_max_dbm": 46, "scheduling": "agent"},
    ],
    ids=str,
)
def test_it_acts_well_far_outside_the_sizes_of_its_training(settings):
    scenario = make_scenario("EECluster-v0", episode_frames=1, **settings)
    agent, paper = (
        next(play(scenario, one, drop_ids(Part.VALIDATION, 1, range(4))))[0].mean()
        for one in (ee_agents.pretrained("reinforce", scenario), policy("paper", scenario))
    )
    assert agent > 0.98 * paper
