import json
import shlex
from pathlib import Path

import gymnasium as gym
import pytest

import ee_agents
from ee_agents.cli.typed_values import read_value

SMALL = "--n-subcarriers=2", "--episode-frames=2"


def scenario_in(path):
    stored = json.loads(Path(path).read_text())
    return stored.get("settings", stored)["scenario"]


def test_a_runs_command_repeats_settings_that_are_another_models_defaults(cli):
    flags = "--channel-model=UMa", "--site-distance-m=1732", "--speed-mps=36 km/h", "--p-max-dbm=20", *SMALL
    assert cli("train", "--steps=8", "--out=first", *flags)[0] == 0
    command = shlex.split(json.loads(Path("first/run.json").read_text())["command"])
    assert cli(*command[1:], "--out=second")[0] == 0
    scenario = scenario_in("second/run.json")
    assert scenario == scenario_in("first/run.json")
    assert (scenario["site_distance_m"], scenario["speed_mps"], scenario["carrier_hz"]) == (1732, 10, 3.5e9)


def test_a_sweep_over_the_models_gives_each_its_own_defaults():
    curves = ee_agents.sweep("EEClusterUrban-v0", [], "channel_model", ["umi", "paper"], drops=2, frames=1)
    assert [one.settings["scenario"]["site_distance_m"] for one in curves.reports] == [200, 1732]


def test_resuming_under_an_id_keeps_the_runs_own_powers(cli):
    assert cli("train", "--steps=8", "--out=run", "--p-max-dbm=20", "--p-out-dbm=3", *SMALL)[0] == 0
    assert cli("train", "--resume", "--out=run", "--steps=3000", "--env=EECluster-v0")[0] == 0
    code, _, errors = cli("train", "--resume", "--out=run", "--steps=9000", "--env=EEClusterUrban-v0")
    assert code != 0 and "cannot resume" in errors[-1]


@pytest.mark.parametrize("settings", [{"channel_model": "uma"}, {"speed_mps": 3.0}])
def test_an_agent_of_the_first_release_warns_of_another_model_or_of_motion(settings):
    ((name, value),) = settings.items()
    with pytest.warns(UserWarning, match=f"{name} is {value}, not"):
        ee_agents.pretrained("hybrid", gym.make("EECluster-v0", **settings))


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
