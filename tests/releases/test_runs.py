"""Every release's runs still load and resume."""

import json
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import ee_agents
from releases import pin
from releases.test_releases import every_case, same_actions

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("run_briefly")]


def optimizer_state(run):
    with np.load(run / "checkpoint.npz") as arrays:
        return {name: arrays[name] for name in arrays if name.startswith("optimizer")}


def optimizer_of(name):
    return name.partition("/")[0]


@every_case("runs")
def test_a_run_loads_acts_the_same_and_resumes(folder, case, expected):
    shutil.copytree(folder / "runs" / case, "run")
    env, record = gym.make(expected["env"], **pin.TINY), json.loads(Path("run/run.json").read_text())
    assert pin.actions(ee_agents.load("run"), env) == same_actions(expected["actions"])

    Path("run/weights.npz").unlink()  # So that the checkpoint alone must hold the agent.
    with pytest.warns(UserWarning, match="raise steps to go on"):
        restored = ee_agents.train(out="run", resume=True, progress=False)
    assert pin.actions(restored, env) == same_actions(expected["actions"])

    # That call wrote the checkpoint anew, from the optimizers that it had restored.
    stored = optimizer_state(folder / "runs" / case)
    np.testing.assert_equal(optimizer_state(Path("run")), stored)
    counters = [name for name in stored if name.endswith("/step")]  # Adam has them, and Muon has not.
    assert counters and all(stored[name] > 0 for name in counters)

    resumed = ee_agents.train(out="run", resume=True, steps=record["steps_done"] + 300, progress=False)
    advanced = optimizer_state(Path("run"))
    assert all(advanced[name] > stored[name] for name in counters)
    moved = [name for name in stored.keys() - counters if not np.array_equal(advanced[name], stored[name])]
    assert {optimizer_of(name) for name in moved} == {optimizer_of(name) for name in stored}
    assert resumed.training["command"].endswith(f"begun with ee-gym {record['versions']['ee-gym']}")
    assert resumed.training["curve"][: len(record["curve"])] == record["curve"]
    assert pin.keys_of(resumed.training) >= pin.keys_of(record)
