"""When an agent warns that an env lies outside its training range."""

import json

import numpy as np
import pytest

import ee_agents
import training_ranges
from ee_agents.learning import measured_ranges
from ee_agents.learning.measured_ranges import MEASURED, Coverage, measured_for
from ee_agents.learning.training_range import completed, outside_training_range
from ee_agents.training.shipped import SHIPPED
from ee_gym.scenario import FIELDS
from ee_gym.unwrapping import make_scenario

DEFAULT, DENSE, URBAN, TRAFFIC, SLEEP, MIN_RATE = (
    f"EECluster{one}-v0" for one in ("", "Dense", "Urban", "Traffic", "Sleep", "MinRate")
)


def phrases(env_id, now, vary=None, **trained):
    """What is said of a user's run."""
    settings = make_scenario(env_id, **trained).settings()
    return outside_training_range(settings, vary or {}, make_scenario(env_id, **trained | now))


@pytest.mark.parametrize(
    ("kind", "env_id", "settings", "reason"),
    [
        ("reinforce", TRAFFIC, {"n_subcarriers": 4, "p_max_dbm": 29}, "n_subcarriers is 4, not 16"),
        ("reinforce", TRAFFIC, {"users_per_cell": 20}, "users_per_cell is 20, outside 1 to 3"),
        ("reinforce", DENSE, {"objective": "sum_ee", "amplifier_factor": [2.6, 4, 8]}, "amplifier_factor is"),
        ("reinforce", DENSE, {"objective": "prod_ee", "static_power_w": [0.01, 1, 10]}, "static_power_w is"),
        ("reinforce", DENSE, {"amplifier_factor": [3.8, 4, 4.7]}, "not one number for all"),
        ("reinforce", DENSE, {"static_power_w": [0.25, 1, 2.6]}, "differ by more than a factor of 3"),
        ("reinforce", DENSE, {"static_power_w": [[0.3], [0.6]] * 8}, "not the same on all subcarriers"),
        ("reinforce", DENSE, {"p_out_dbm": 40}, "p_out_dbm is 40.0, outside"),
        ("reinforce", DEFAULT, {"n_cells": 20}, "n_cells is 20, outside 2 to 19"),
        ("reinforce", URBAN, {"carrier_hz": 28e9}, "carrier_hz is 28000000000.0, not 3500000000.0"),
        ("reinforce", URBAN, {"delay_frames": 3}, "delay_frames is 3, not 0"),
        ("reinforce", TRAFFIC, {"arrival_rate_bps": 3e6}, "arrival_rate_bps is 3000000.0, outside"),
        ("graph", DEFAULT, {"static_power_w": 100}, "static_power_w is 100.0, outside 0.25 to 2.6"),
        ("ppo", TRAFFIC, {"p_out_dbm": 35}, "p_out_dbm is 35.0, outside"),
        ("ppo", MIN_RATE, {"episode_frames": 10}, "episode_frames is 10, not 100"),
    ],
    ids=str,
)
def test_shipped_weights_warn_where_they_were_not_measured_to_be_good(kind, env_id, settings, reason):
    with pytest.warns(UserWarning, match=reason):
        ee_agents.pretrained(kind, make_scenario(env_id, **settings))


@pytest.mark.parametrize(
    ("kind", "env_id", "settings"),
    [
        ("reinforce", DENSE, {"n_cells": 19, "constraint": "per_bs", "p_max_dbm": 20}),
        ("reinforce", DEFAULT, {"users_per_cell": [1, 3, 8]}),
        ("reinforce", DEFAULT, {"n_subcarriers": 50, "weights": [1, 2, 3] * 3}),
        ("reinforce", DEFAULT, {"p_max_dbm": -10}),
        ("reinforce", DEFAULT, {"p_max_dbm": 50}),
        ("reinforce", DEFAULT, {"p_out_dbm": 40}),
        ("reinforce", URBAN, {"objective": "prod_ee"}),
        ("reinforce", TRAFFIC, {"arrival_rate_bps": 2e6, "load_profile": [[1, 0, 2], [3, 1, 1]]}),
        ("reinforce", URBAN, {"arrival_rate_bps": 3e6}),
        ("reinforce", SLEEP, {"n_cells": 21}),
        *(
            ("graph", env_id, {"channel_model": model})
            for env_id in (DEFAULT, URBAN)
            for model in ("umi", "rma")
        ),
        ("graph", DENSE, {"n_cells": 19, "users_per_cell": 20, "p_max_dbm": 50}),
        ("graph", DEFAULT, {"n_cells": 7, "site_distance_m": 800, "p_max_dbm": 15, "constraint": "per_bs"}),
        ("hybrid", DENSE, {"n_subcarriers": 50}),
        ("ppo", DENSE, {"n_subcarriers": 50}),
        ("ppo", DEFAULT, {"site_distance_m": 1200, "p_max_dbm": 42, "p_out_dbm": 5}),
        ("ppo", MIN_RATE, {"min_rate_bps": 3e6}),
    ],
    ids=str,
)
def test_shipped_weights_do_not_warn_in_the_leaderboards_settings(kind, env_id, settings):
    assert ee_agents.pretrained(kind, make_scenario(env_id, **settings)).caveat == ""


@pytest.mark.parametrize("name", MEASURED)
def test_each_shipped_run_finds_its_own_measurement(name):
    record = json.loads((SHIPPED / name / "run.json").read_bytes())
    assert measured_for(record["scenario"], record["vary"]) is MEASURED[name]
    assert measured_for(record["scenario"], {}) == ()


@pytest.mark.parametrize(
    ("name", "value"),
    [("n_cells", 7), ("n_subcarriers", 4), ("users_per_cell", 20), ("scheduling", "agent")],
)
def test_a_users_run_is_exempt_from_nothing_that_it_did_not_vary(name, value):
    assert phrases(DEFAULT, {name: value}) == [f"{name} is {value}, not {FIELDS[name].default}"]


def test_a_varied_setting_covers_one_value_for_all_stations_and_the_runs_own():
    vary = {"static_power_w": [0.1, 1]}
    assert phrases(DEFAULT, {}, vary) == phrases(DEFAULT, {"static_power_w": [0.2] * 3}, vary) == []
    assert phrases(DEFAULT, {"static_power_w": [0.1, 1, 1]}, vary) == [
        "static_power_w is [0.1, 1.0, 1.0], not one number for all"
    ]


def test_the_length_of_an_episode_matters_by_the_task():
    def warns(env_id):
        return [bool(phrases(env_id, {"episode_frames": frames})) for frames in (10, 1000)]

    assert [warns(DEFAULT), warns(TRAFFIC), warns(SLEEP)] == [[False, False], [False, True], [False, True]]
    assert warns(MIN_RATE) == [True, True]


def test_under_a_varied_channel_model_its_other_settings_are_checked():
    vary = {"channel_model": ["paper", "uma"]}
    assert phrases(DEFAULT, {"channel_model": "uma"}, vary, noise_figure_db=5) == []
    assert phrases(DEFAULT, {"channel_model": "uma", "speed_mps": 30}, vary) == ["speed_mps is 30.0, not 0.0"]
    assert phrases(DEFAULT, {"channel_model": "umi"}, vary) == ["channel_model is umi, not paper or uma"]


def test_own_channels_are_outside_the_range_of_any_built_in_model():
    np.savez("own.npz", gain=np.tile(1e4 * np.eye(3) + 10, (16, 1, 1)), serving=[0, 1, 2])
    scenario = make_scenario(DEFAULT, channels="own.npz", channel_part="training")
    with pytest.warns(UserWarning, match="env: channels is [^;]*, not None$"):
        ee_agents.pretrained("graph", scenario)


@pytest.mark.parametrize(
    ("env_id", "name", "value"),
    [(DEFAULT, "frame_s", 0.01), (URBAN, "carrier_hz", 2e9), (TRAFFIC, "queue_packets", 60)],
)
def test_a_setting_that_an_older_record_lacks_counts_as_its_default(env_id, name, value):
    settings = make_scenario(env_id).settings()
    older = {key: one for key, one in settings.items() if key != name}
    assert completed(older)[name] == settings[name]
    assert outside_training_range(older, {}, make_scenario(env_id)) == []
    assert outside_training_range(older, {}, make_scenario(env_id, **{name: value})) == [
        f"{name} is {value}, not {settings[name]}"
    ]


def test_the_script_passes_a_measured_range_and_fails_one_that_is_too_wide(monkeypatch, capsys):
    assert training_ranges.measure("hybrid-gee", 1, seed=0)
    too_wide = Coverage({"static_power_w": [1e-3, 1e-3]}, {})
    monkeypatch.setitem(measured_ranges.MEASURED, "hybrid-gee", (too_wide,))
    assert not training_ranges.measure("hybrid-gee", 0, seed=0)
    assert "hybrid-gee fails with" in capsys.readouterr().out
