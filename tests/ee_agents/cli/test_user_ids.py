"""`--env MODULE:ID`, for an id that a user registers."""

import json
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

MODULE = """
import gymnasium as gym

settings = {"n_cells": 2, "users_per_cell": 1, "n_subcarriers": 2, "p_max_dbm": 23, "objective": "Sum-EE"}
gym.register("Mine-v0", entry_point="ee_gym.env:EEClusterEnv", kwargs=settings, max_episode_steps=2)
"""
ENV = "--env=my_envs:Mine-v0"
QUICK = ["--drops=2", "--no-optimum", "--out=out"]


@pytest.fixture(autouse=True)
def my_envs(monkeypatch):
    monkeypatch.setattr(sys, "path", [one for one in sys.path if one not in ("", ".")])
    Path("my_envs.py").write_text(MODULE)
    yield
    sys.modules.pop("my_envs", None)
    gym.registry.pop("Mine-v0", None)


def stored(path):
    content = json.loads(Path(path).read_text(encoding="utf-8"))
    settings = content.get("settings", content)["scenario"]
    return [settings[name] for name in ("n_cells", "p_max_dbm", "objective", "episode_frames")]


@pytest.mark.parametrize(
    ("arguments", "result"),
    [
        (["compare", "max_power", *QUICK], "comparison.json"),
        (["sweep", "max_power", "--setting=p_out_dbm", "--values=0", *QUICK], "sweep.json"),
        (["train", "--algorithm=reinforce", "--steps=8", "--out=out"], "run.json"),
        (["demo", "--steps=8", "--drops=2", "--out=out"], "comparison.json"),
    ],
)
@pytest.mark.slow
def test_a_command_takes_the_settings_of_an_id_from_a_module_in_the_working_folder(cli, arguments, result):
    assert cli(*arguments, ENV, "--p-max-dbm=20")[0] == 0
    assert stored(f"out/{result}") == [2, 20, "sum_ee", 2]


@pytest.mark.slow
def test_the_id_applies_on_top_of_a_run_and_resumes_its_own(cli):
    assert cli("train", "--algorithm=reinforce", "--steps=8", "--out=run", ENV)[0] == 0
    assert cli("train", "--resume", "--steps=300", "--out=run", ENV)[0] == 0
    assert cli("compare", "run", ENV, "--n-cells=3", *QUICK)[0] == 0
    assert stored("out/comparison.json") == [3, 23, "sum_ee", 2]


def test_solve_takes_the_id_from_a_scenario_file_and_the_module_from_beside_that_file(cli):
    Path("city").mkdir()
    Path("my_envs.py").rename("city/my_envs.py")
    Path("city/city.toml").write_text('env = "my_envs:Mine-v0"')
    np.savez("gains.npz", gain=np.tile(1e4 * np.eye(2) + 10, (2, 1, 1)), serving=[0, 1])
    code, out, _ = cli("solve", "gains.npz", "--scenario=city/city.toml")
    assert code == 0 and "mean Sum-EE" in out


@pytest.mark.parametrize(
    ("env_id", "message"),
    [
        ("my_envs.py:Mine-v0", "as in my_envs:Mine-v0"),
        ("other.envs:Mine-v0", "is neither installed nor in"),
        ("my_envs:Yours-v0", "importing my_envs did not register the id 'Yours-v0'"),
        ("gymnasium:CartPole-v1", "makes another class"),
    ],
)
def test_a_bad_id_gets_one_line_with_the_cause(cli, env_id, message):
    code, _, errors = cli("compare", f"--env={env_id}")
    assert code == 1 and len(errors) == 1 and message in errors[0]


def test_an_error_in_the_module_shows_its_line(cli):
    Path("my_envs.py").write_text("int('three')")
    code, _, errors = cli("compare", ENV)
    assert code == 1 and any('my_envs.py", line 1' in line for line in errors)
