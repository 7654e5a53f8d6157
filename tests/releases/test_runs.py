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

pytestmark = pytest.mark.usefixtures("run_briefly")


@every_case("runs")
def test_a_run_loads_acts_the_same_and_resumes(folder, case, expected):
    shutil.copytree(folder / "runs" / case, "run")
    env, record = gym.make(expected["env"], **pin.TINY), json.loads(Path("run/run.json").read_text())
    assert pin.actions(ee_agents.load("run"), env) == same_actions(expected["actions"])

    Path("run/weights.npz").unlink()  # So that the checkpoint alone must hold the agent.
    with pytest.warns(UserWarning, match="raise steps to go on"):
        restored = ee_agents.train(out="run", resume=True, progress=False)
    assert pin.actions(restored, env) == same_actions(expected["actions"])

    updates = np.load(folder / "runs" / case / "checkpoint.npz")["optimizer0/1/step"]
    assert np.load("run/checkpoint.npz")["optimizer0/1/step"] == updates > 0
    resumed = ee_agents.train(out="run", resume=True, steps=record["steps_done"] + 300, progress=False)
    assert np.load("run/checkpoint.npz")["optimizer0/1/step"] > updates
    assert resumed.training["curve"][: len(record["curve"])] == record["curve"]
    assert pin.keys_of(resumed.training) >= pin.keys_of(record)
