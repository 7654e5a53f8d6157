import csv
import json
import shlex
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import ee_agents
from ee_agents.cli.typed_values import read_value
from helpers import TINY

SMALL = "--n-subcarriers=2", "--episode-frames=2"
QUICK = {"drops": 2, "frames": 1, "optimum": False}


def small_urban(**settings):
    return gym.make("EEClusterUrban-v0", **TINY | settings)


def scenario_in(path):
    stored = json.loads(Path(path).read_text())
    return stored.get("settings", stored)["scenario"]


@pytest.mark.slow
def test_a_runs_command_repeats_settings_that_are_another_models_defaults(cli):
    flags = "--channel-model=UMa", "--site-distance-m=1732", "--speed-mps=36 km/h", "--p-max-dbm=20"
    assert cli("train", "--steps=8", "--out=first", *flags)[0] == 0
    command = shlex.split(json.loads(Path("first/run.json").read_text())["command"])
    assert cli(*command[1:], "--out=second")[0] == 0
    scenario = scenario_in("second/run.json")
    assert scenario == scenario_in("first/run.json")
    assert (scenario["site_distance_m"], scenario["speed_mps"], scenario["carrier_hz"]) == (1732, 10, 3.5e9)


@pytest.mark.slow
def test_a_sweep_over_the_models_gives_each_its_own_defaults():
    curves = ee_agents.sweep(small_urban(), ["max_power"], "channel_model", ["umi", "paper"], **QUICK)
    assert [one.settings["scenario"]["site_distance_m"] for one in curves.reports] == [200, 1732]
    assert [row["site_distance_m"] for row in curves["paper"]] == [200, 1732]
    assert "site_distance_m" not in curves.settings["scenario"]
    assert "site_distance_m 200, 1732" in curves.notes[0]
    assert len(curves.plot().legends[0].texts) == 3


@pytest.mark.slow
def test_a_given_setting_holds_under_another_model_though_it_was_the_first_ones_default():
    env = small_urban(site_distance_m=500)
    curves = ee_agents.sweep(env, [], "channel_model", ["umi", "paper"], **QUICK)
    assert [one.settings["scenario"]["site_distance_m"] for one in curves.reports] == [500, 500]
    for model in ("rma", "paper", "umi"):
        env.reset(options={"channel_model": model})
        assert env.unwrapped.scenario.settings()["site_distance_m"] == 500


@pytest.mark.slow
def test_a_curve_names_its_setting_in_words_and_its_ticks_keep_apart():
    curves = ee_agents.sweep(small_urban(), [], "speed_mps", [0, 0.8, 30], **QUICK)
    panel = curves.plot().axes[0]
    assert panel.get_xlabel() == "Speed (m/s)" and min(np.diff(panel.get_xticks())) >= 5


@pytest.mark.slow
def test_the_layout_gives_each_sectors_direction(cli):
    assert cli("paper", "layout", "--env=EEClusterUrban-v0")[0] == 0
    rows = list(csv.DictReader(Path("results/paper/layout.csv").read_text().splitlines()))
    assert [row["azimuth_deg"] for row in rows[:4]] == ["270.0", "30.0", "150.0", ""]


@pytest.mark.slow
def test_resuming_under_an_id_keeps_the_runs_own_powers(cli):
    assert cli("train", "--steps=8", "--out=run", "--p-max-dbm=20", "--p-out-dbm=3", *SMALL)[0] == 0
    assert cli("train", "--resume", "--out=run", "--steps=3000", "--env=EECluster-v0")[0] == 0
    code, _, errors = cli("train", "--resume", "--out=run", "--steps=9000", "--env=EEClusterUrban-v0")
    assert code != 0 and "cannot resume" in errors[-1]


@pytest.mark.parametrize("settings", [{"channel_model": "uma"}, {"speed_mps": 3.0}])
def test_an_agent_of_the_first_release_warns_of_another_model_or_of_motion(settings):
    ((name, value),) = settings.items()
    with pytest.warns(UserWarning, match=f"env: {name} is {value}, not [^;]+$"):
        ee_agents.pretrained("hybrid", gym.make("EECluster-v0", **settings))


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags", [["--delay-frames=2"], ["--arrival-rate-bps=1e5", "--backlog-price=1e3"], ["--min-rate-bps=1e5"]]
)
def test_the_urban_id_combines_with_the_extensions(cli, flags):
    small = "--n-cells=2", "--users-per-cell=1", "--drops=2", *SMALL
    assert cli("compare", "max_power", "--env=EEClusterUrban-v0", *flags, *small)[0] == 0
    rows = json.loads(Path("results/compare/comparison.json").read_text())["rows"]
    assert rows[-1]["reward"] > next(row["reward"] for row in rows if row["policy"] == "max_power")


def test_units_count_inside_a_flags_list_as_they_do_in_a_file():
    assert read_value("speed_mps", '["36 km/h", "1.5 mps", 2]') == [10, 1.5, 2]
    assert read_value("user_positions_m", '[["-0.05 km", 3]]') == [[-50, 3]]
