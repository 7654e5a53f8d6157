import json
import warnings

import gymnasium as gym
import numpy as np
import pytest

import ee_agents
from ee_agents.training.shipped import SHIPPED
from ee_baselines import policy
from ee_baselines.policies.validation import play
from ee_gym.support.seeding import Part, drop_ids
from ee_gym.unwrapping import make_scenario
from helpers import EFFICIENCIES, IDS


def compared(env, policies, **options):
    with warnings.catch_warnings(action="error"):
        return ee_agents.compare(env, policies, seed=1, progress=False, **options)


@pytest.mark.slow
@pytest.mark.parametrize("objective", EFFICIENCIES)
@pytest.mark.parametrize("env_id", IDS[:2])
def test_the_shipped_agents_meet_their_targets(env_id, objective):
    report = compared(
        gym.make(env_id, objective=objective), ["pretrained:ppo", "pretrained:hybrid"], drops=200, frames=1
    )
    assert report["pretrained:ppo"]["percent_of_paper"] >= 100
    assert objective != "gee" or report["pretrained:ppo"]["gap_closed_percent"] >= 93
    assert report["pretrained:hybrid"]["percent_of_paper"] > 100
    assert report["pretrained:hybrid"]["percent_of_optimum"] >= 99.7


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{"n_subcarriers": 50}, {"site_distance_m": 900, "p_max_dbm": 28, "p_out_dbm": 0}]
)
@pytest.mark.parametrize("objective", EFFICIENCIES)
def test_hybrid_stays_above_the_paper_in_other_settings(objective, settings):
    report = compared(
        gym.make("EECluster-v0", objective=objective, **settings),
        "pretrained:hybrid",
        drops=50,
        frames=2,
        optimum=False,
    )
    assert report["pretrained:hybrid"]["percent_of_paper"] > 100


@pytest.mark.slow
def test_ppo_beats_the_predictive_baseline_on_stale_reports():
    row = compared("EEClusterDelayed-v0", "pretrained:ppo", optimum=False, drops=1000)["pretrained:ppo"]
    assert row["percent_above_strongest"] > row["percent_above_strongest_interval"]


@pytest.mark.parametrize("kind", ["reinforce", "ppo", "hybrid"])
def test_the_order_of_users_and_subcarriers_is_immaterial(kind):
    env = gym.make("EECluster-v0")
    agent, gains = ee_agents.pretrained(kind, env), env.reset(seed=0)[0].reshape(16, 3, 9)
    action = agent.predict(gains.ravel())[0].reshape(16, 3)
    shuffled = agent.predict(gains[::-1, :, [2, 0, 1, 3, 5, 4, 8, 7, 6]].ravel())[0].reshape(16, 3)
    assert shuffled[::-1] == pytest.approx(action, abs=1e-4)
    assert np.ptp(action) > 0.1


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"p_max_dbm": 0}, "p_max_dbm is 0.0, outside 10 to 50"),
        ({"p_max_dbm": 12, "n_subcarriers": 160}, "outside 20 to 60"),
        ({"site_distance_m": 3000}, "site_distance_m is 3000.0, outside 500 to 1732"),
        ({"p_out_dbm": 50}, "p_out_dbm is 50.0"),
        ({"constraint": "per_bs"}, "constraint is per_bs"),
        ({"weights": list(range(9))}, "weights is"),
    ],
)
def test_outside_its_training_an_agent_warns_with_the_reason(settings, reason):
    with pytest.warns(UserWarning, match=reason):
        ee_agents.pretrained("hybrid", gym.make("EECluster-v0", **settings))


@pytest.mark.parametrize(
    ("env_id", "settings", "reason"),
    [
        (IDS[0], {"n_cells": 7}, "n_cells is 7, but was 3"),
        (IDS[0], {"users_per_cell": [2, 3, 4]}, "users_per_cell"),
        (IDS[0], {"scheduling": "agent"}, "scheduling is agent"),
        (IDS[0], {"objective": "sum_rate"}, "no hybrid-sum_rate agent is shipped"),
        (IDS[3], {}, "no hybrid-traffic agent is shipped"),
    ],
)
def test_an_env_that_no_shipped_agent_fits_is_refused_with_the_reason(env_id, settings, reason):
    with pytest.raises(ValueError, match=reason):
        ee_agents.pretrained("hybrid", gym.make(env_id, **settings))


def test_the_shipped_runs_are_small_finished_and_say_how_they_were_made():
    assert sum(path.stat().st_size for path in SHIPPED.rglob("*.*")) < 8e6
    records = [json.loads(path.read_text()) for path in SHIPPED.glob("*/run.json")]
    assert len(records) == 19
    for record in records:
        most_s = {"graph": 2700, "reinforce": 3600}.get(record["algorithm"], 1200)
        assert record["steps_done"] >= record["steps"] and 0 < record["seconds"] <= most_s
        assert f"--seed={record['seed']}" in record["command"]


@pytest.mark.parametrize("load", [3e5, 1e6])
def test_ppo_is_within_two_percent_of_threshold_on_traffic(load):
    scenario, drops = make_scenario("EEClusterTraffic-v0", arrival_rate_bps=load), range(40)
    agent, threshold = (
        np.mean([reward for reward, _ in play(scenario, one, drop_ids(Part.VALIDATION, 1, drops))])
        for one in (ee_agents.pretrained("ppo", scenario), policy("threshold", scenario))
    )
    assert agent / threshold < 1.02


@pytest.mark.filterwarnings("ignore:.*was not trained for this env")
@pytest.mark.parametrize("n_cells", [7, 21])
def test_the_agent_for_sleep_levels_saves_energy_in_larger_clusters(n_cells):
    scenario = make_scenario("EEClusterSleep-v0", n_cells=n_cells, episode_frames=60, arrival_rate_bps=2e5)
    players = (
        ee_agents.pretrained("ppo", scenario),
        policy("threshold", scenario),
        policy("micro_sleep", scenario),
    )
    agent, threshold, micro = (
        np.mean([reward for reward, _ in play(scenario, one, drop_ids(Part.VALIDATION, 1, range(3)))])
        for one in players
    )
    assert (agent - micro) / (threshold - micro) > 0.7 and threshold > micro


@pytest.mark.parametrize(
    "env_id", [one for one in IDS if one not in ("EEClusterUrban-v0", "EEClusterCQI-v0")]
)
def test_the_shipped_ppo_was_trained_for_its_ids_defaults(env_id):
    assert ee_agents.pretrained("ppo", env_id).caveat == ""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "settings", "least_percent"),
    [
        ("EEClusterTraffic-v0", {}, -1),
        ("EEClusterUrban-v0", {"arrival_rate_bps": 1e6}, -1.5),
        ("EEClusterSleep-v0", {}, 0),
    ],
)
def test_the_shipped_reinforce_holds_its_own_against_threshold(env_id, settings, least_percent):
    scenario, drops = make_scenario(env_id, **settings), drop_ids(Part.VALIDATION, 1, range(24))
    with warnings.catch_warnings(action="error"):
        players = ee_agents.pretrained("reinforce", scenario), policy("threshold", scenario)
    agent, threshold = (np.mean([reward for reward, _ in play(scenario, one, drops)]) for one in players)
    assert 100 * (1 - agent / threshold) > least_percent
