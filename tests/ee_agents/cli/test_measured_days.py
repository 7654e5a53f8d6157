"""The path of a table of loads, in flags, scenario files, sweeps and runs."""

import json
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import ee_agents
from ee_agents.cli.typed_values import read_scenario_file, read_value, read_values
from helpers import TINY

DAY = [[0.5, 0.0], [0.25, 2.0], [1.5, 0.75]]
SMALL = ["--env=EEClusterSleep-v0", *(f"--{name.replace('_', '-')}={size}" for name, size in TINY.items())]


@pytest.fixture(autouse=True)
def tune_nothing(keep_first_guesses):
    """No test here judges a score."""


def test_text_is_a_path_unless_it_is_a_list_or_numbers():
    assert read_value("load_profile", "2024-03-01,05.csv") == "2024-03-01,05.csv"
    assert read_value("load_profile", ["0.5", "1e2"]) == [0.5, 100]
    assert read_value("load_profile", "[[1, 2], [3, 4]]") == [[1, 2], [3, 4]]
    assert read_values("load_profile", r"C:\a.csv, none, D:\b.csv") == [r"C:\a.csv", None, r"D:\b.csv"]
    with pytest.raises(ValueError, match="lists as"):
        read_value("load_profile", "10, 20, 30")


def test_a_path_in_a_scenario_file_is_relative_to_that_file():
    path = Path("city/city.toml")
    path.parent.mkdir()
    path.write_text('load_profile = "day.csv"')
    assert Path(read_scenario_file(path)["load_profile"]) == Path("city/day.csv")
    path.write_text(r'load_profile = "data\tuesday.csv"')
    with pytest.raises(ValueError, match=r"load_profile is .* single quotes"):
        read_scenario_file(path)


@pytest.mark.slow
def test_a_run_and_its_report_need_the_file_no_more(cli):
    np.savetxt("day.csv", DAY)
    assert cli("train", *SMALL, "--load-profile=day.csv", "--steps=64", "--out=run")[0] == 0
    Path("day.csv").unlink()
    assert ee_agents.load("run").scenario.settings()["load_profile"] == DAY
    assert cli("compare", "run", "--drops=4", "--out=report")[0] == 0
    report = json.loads(Path("report/comparison.json").read_text(encoding="utf-8"))
    assert report["settings"]["scenario"]["load_profile"] == DAY
    assert {"threshold", "timer"} <= {row["policy"] for row in report["rows"]}


@pytest.mark.slow
def test_a_sweep_names_the_files_and_stores_their_numbers():
    np.savetxt("monday.csv", DAY)
    np.savetxt("sunday.csv", [0.5, 0.25])
    env, days = gym.make("EEClusterTraffic-v0", **TINY), ["monday.csv", Path("sunday.csv")]
    result = ee_agents.sweep(env, ["threshold"], "load_profile", days, drops=2, optimum=False)
    assert [row["load_profile"] for row in result["threshold"]] == ["monday.csv", "sunday.csv"]
    assert result.settings["values"] == [DAY, [0.5, 0.25]]


@pytest.mark.slow
def test_a_sweep_warns_once_of_each_tables_heading(cli):
    for name in ("monday.csv", "sunday.csv"):
        Path(name).write_text("load\n0.5\n0.25\n")
    flags = ["--setting=load_profile", "--values=monday.csv,sunday.csv", "--drops=2", "--no-optimum"]
    with warnings.catch_warnings(action="always"):
        code, out, errors = cli("sweep", "threshold", *SMALL, *flags)
    assert code == 0
    assert [line.split(": ")[2] for line in errors if "headings" in line] == ["monday.csv", "sunday.csv"]
    assert out.count("Read 2 rows of loads from") == 2 and "from sunday.csv" in out


@pytest.mark.slow
def test_a_command_prints_the_rows_that_it_read_and_each_cells_mean_load(cli):
    np.savetxt("day.csv", [*DAY, np.sum(DAY, axis=0)])
    code, out, _ = cli("train", *SMALL, "--load-profile=day.csv", "--steps=64", "--out=run")
    assert code == 0
    assert out.splitlines()[0] == (
        "Read 4 rows of loads from day.csv: the first is [0.5, 0], and the last [2.25, 2.75]. "
        "The cells' mean loads are [1.125, 1.375], and the peak is 2.75."
    )
    np.savetxt("day.csv", [0.5, 0.25])
    out = cli("compare", "run", *SMALL, "--load-profile=day.csv", "--drops=2", "--no-optimum")[1]
    assert "the first is 0.5, and the last 0.25. Every cell's mean load is 0.375, and the peak is 0.5." in out
