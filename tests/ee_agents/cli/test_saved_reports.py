"""`--scenario` with the JSON of a report or a sweep."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import ee_agents
import ee_gym
from ee_agents.cli.saved_reports import read_report
from helpers import TINY

pytestmark = pytest.mark.slow

OPTIONS = {"drops": 3, "frames": 2, "seed": 7, "part": "validation", "optimum": False}
REPORT = "--scenario=first/comparison.json"


@pytest.fixture(autouse=True)
def tune_and_draw_nothing(keep_first_guesses, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


def save(env_id="EEClusterDense-v0", out="first", options=OPTIONS, **settings):
    ee_agents.compare(gym.make(env_id, **TINY | settings), ["random"], out=out, progress=False, **options)


def content(path):
    return json.loads(Path(path).read_text(encoding="utf-8"))


def rewrite(path, change):
    saved = content(path)
    change(saved)
    Path(path).write_text(json.dumps(saved), encoding="utf-8")


def result(path):
    """A saved result without its timings."""
    saved = content(path)
    rows = [{key: value for key, value in row.items() if key != "decision_s"} for row in saved["rows"]]
    return rows, saved["settings"]["scenario"]


@pytest.mark.parametrize(
    ("env_id", "optimum"),
    [("EEClusterUrban-v0", True), ("EEClusterDense-v0", False), ("EEClusterTraffic-v0", False)],
)
def test_a_report_is_repeated_to_the_last_digit(cli, env_id, optimum):
    save(env_id, options=OPTIONS | {"optimum": optimum}, p_out_dbm=None)
    code, out, _ = cli("compare", "random", REPORT, "--out=second")
    assert code == 0 and result("second/comparison.json") == result("first/comparison.json")
    assert "--drops 3 --frames 2 --seed 7 --part validation" in out and "Not taken are its policies (" in out


@pytest.mark.parametrize("key", ["reward_bound", "score_bound"])
def test_the_upper_bound_of_a_sequential_task_is_asked_for_again(key):
    save()
    assert not read_report(Path("first/comparison.json")).options["optimum"]
    rewrite("first/comparison.json", lambda saved: saved["rows"][0].update({key: -0.2}))
    assert read_report(Path("first/comparison.json")).options["optimum"]


def test_a_report_of_the_first_release_is_repeated_on_evaluation_drops(cli):
    def as_first_release(saved):
        old = ("scenario", "drops", "frames", "seed", "strongest_baseline", "training")
        saved["settings"] = {name: saved["settings"][name] for name in old} | {
            "versions": {"ee-gym": "0.1.0"}
        }
        for name in ("min_rate_bps", "channel_model", "speed_mps", "user_positions_m"):
            del saved["settings"]["scenario"][name]

    save(options=OPTIONS | {"part": "evaluation"})
    expected = result("first/comparison.json")
    rewrite("first/comparison.json", as_first_release)
    code, out, _ = cli("compare", "random", REPORT, "--out=second")
    assert code == 0 and result("second/comparison.json") == expected and "made by ee-gym 0.1.0" in out


def test_flags_override_the_report_even_with_their_default_values(cli):
    save()
    code, out, _ = cli("compare", "random", REPORT, "--seed=0", "--env=EECluster-v0", "--p-max-dbm=9")
    settings = content("results/compare/comparison.json")["settings"]
    scenario = settings["scenario"]
    assert (code, settings["seed"], settings["drops"]) == (0, 0, 3)
    assert (scenario["site_distance_m"], scenario["p_max_dbm"], scenario["n_cells"]) == (1732, 9, 2)
    assert "but for the ones given" in out and "Not taken are its seed, policies" in out


def test_train_takes_only_the_envs_settings_and_the_report_then_outranks_the_run(cli):
    save()
    code, out, _ = cli("train", "--algorithm=reinforce", "--steps=8", "--out=run", REPORT, "--p-max-dbm=9")
    run = content("run/run.json")
    assert (code, run["seed"], run["scenario"]["site_distance_m"]) == (0, 0, 500)
    assert "Not taken are its drops, frames, seed, part" in out
    assert cli("compare", "run", REPORT, "--out=second")[0] == 0
    assert result("second/comparison.json")[1] == result("first/comparison.json")[1]


def test_the_default_folder_does_not_replace_the_report_that_is_repeated(cli):
    save(out="results/compare")
    before = content("results/compare/comparison.json")
    assert cli("compare", "max_power", "--scenario=results/compare/comparison.json")[0] == 0
    assert content("results/compare/comparison.json") == before
    assert content("results/compare-again/comparison.json")["settings"]["seed"] == 7


@pytest.mark.parametrize(
    ("setting", "values", "frames"),
    [("channel_model", "paper,uma", ["--frames=2"]), ("episode_frames", "1,3", [])],
)
def test_a_sweep_is_repeated_with_its_values(cli, setting, values, frames):
    flags = [
        "--n-cells=2",
        "--n-subcarriers=2",
        "--site-distance-m=1732",
        "--drops=2",
        "--no-optimum",
        *frames,
    ]
    assert cli("sweep", "random", f"--setting={setting}", f"--values={values}", *flags, "--out=first")[0] == 0
    assert cli("sweep", "random", "--scenario=first/sweep.json", "--out=second")[0] == 0
    assert result("second/sweep.json") == result("first/sweep.json")
    code, _, errors = cli("sweep", "random", "--scenario=first/sweep.json", "--setting=p_max_dbm")
    assert code == 2 and "Missing option '--values'" in errors[0]


def test_channels_that_were_a_python_object_must_be_given_again(cli):
    arrays = {"gain": np.tile(1e4 * np.eye(2) + 10, (30, 2, 1, 1)), "serving": [0, 1]}
    env = gym.make("EECluster-v0", channels=ee_gym.load_channels(arrays["gain"], serving=[0, 1]))
    ee_agents.compare(env, ["random"], drops=2, frames=1, optimum=False, out="first", progress=False)
    code, _, errors = cli("compare", "random", REPORT)
    assert code == 1 and "a Python object that a report cannot hold" in errors[0]
    np.savez("own.npz", **arrays)
    assert cli("compare", "random", REPORT, "--channels=own.npz", "--out=second")[0] == 0
    assert result("second/comparison.json")[0] == result("first/comparison.json")[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format": 1, "settings": {', "is damaged JSON"),
        ('{"p_max_dbm": 20}', "is JSON, but no report"),
        ('{"format": 2, "settings": {}, "rows": []}', "has report format 2"),
        (
            '{"format": 1, "settings": {"scenario": {}}, "rows": []}',
            "is a damaged report (KeyError('drops'))",
        ),
        ('{"format": 1, "settings": {"scenario": {"antennas": 2}}, "rows": []}', "A later ee-gym"),
    ],
)
def test_other_json_gets_one_line_with_the_cause(cli, text, message):
    Path("other.json").write_text(text)
    code, _, errors = cli("compare", "--scenario=other.json")
    assert code == 1 and len(errors) == 1 and message in errors[0]
