"""Run by scripts/check_release.sh in a new environment: the installed packages, and the README's code."""

import sys
from pathlib import Path

import gymnasium as gym

import ee_agents
import ee_baselines
import ee_gym
from helpers import ROOT, code_blocks, shrunk

for package in (ee_gym, ee_baselines, ee_agents):
    folder = Path(package.__file__).parent
    assert ROOT not in folder.parents, f"{package.__name__} comes from the checkout"
    assert (folder / "py.typed").is_file()

env = gym.make("EECluster-v0")
observation, _ = env.reset(seed=0)
best = ee_baselines.solve(env.unwrapped.problem, "gee", method="global")
info = env.step(ee_agents.pretrained("hybrid", env).predict(observation)[0])[-1]
assert 0.99 * best.value < info["gee"] <= best.upper_bound

namespace = {}
for language, code in code_blocks(Path(sys.argv[1])):
    if language == "python":
        exec(shrunk(code), namespace)
print("The installed package works.")
