"""The second stage of the shipped `reinforce` weights, which docs/reinforce.md describes.

In a small, dense, isolated cluster it often pays to leave one station on alone. The ranges of the first stage
seldom draw that case, so here it makes up a third of the updates.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import torch
from stable_baselines3.common.logger import Logger

from ee_agents.learning.learner import Round
from ee_agents.training import runs
from ee_agents.training.command_line import command_line
from ee_agents.training.folder_lock import locked
from ee_agents.training.loading import stored_scenario
from ee_agents.training.ranges import draw_scenarios
from ee_agents.training.reinforce.agent import ReinforceAgent
from ee_agents.training.reinforce.learner import ReinforceLearner
from ee_baselines.policies.validation import validation_reward
from ee_gym.unwrapping import make_scenario

ROUNDS, ROUND_FRAMES = 10, 10_000
GENTLER = {"learning_rate": 1.5e-3, "ent_coef": 0.03, "std": 0.25}
DENSE = [make_scenario("EEClusterDense-v0", **one) for one in ({}, {"constraint": "per_bs", "p_max_dbm": 20})]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("run", type=Path, help="the folder of the first stage")
parser.add_argument("out", type=Path, help="a new folder, for run.json and weights.npz")
arguments = parser.parse_args()
if runs.holds_run(arguments.out):
    parser.error(f"{arguments.out} already holds a run")

torch.set_num_threads(1)
start, (record, network) = time.perf_counter(), runs.read_agent(arguments.run)
scenario, rng = stored_scenario(record.scenario), np.random.default_rng(record.seed)
learner = ReinforceLearner([scenario], rng, record.options | GENTLER)
learner.module.load_state_dict({name: torch.tensor(values) for name, values in network.arrays().items()})
this_command = "python scripts/fine_tune_reinforce.py first second"
record.command = command_line(record, learner.defaults(scenario), out="first", then=this_command)
for number in range(ROUNDS):
    drawn = draw_scenarios(scenario, record.vary, 52, rng)
    scenarios = [one for index in range(26) for one in (*drawn[2 * index : 2 * index + 2], DENSE[index % 2])]
    progress = number / ROUNDS, (number + 1) / ROUNDS
    work = Round(scenarios, ROUND_FRAMES, progress, rng, Logger(None, []), lambda frames: None)
    record.steps = record.steps_done = record.steps_done + learner.learn(work)
    reward = validation_reward(scenario, ReinforceAgent(learner.network(), scenario))
    record.curve.append([record.steps_done, reward])
    print(f"Validation reward after {record.steps_done:,} frames: {reward:.4f}", flush=True)
record.seconds = round(record.seconds + time.perf_counter() - start, 2)
with locked(arguments.out):
    if runs.holds_run(arguments.out):
        parser.error(f"another run was saved in {arguments.out} meanwhile")
    runs.save_run(arguments.out, record, learner.network(), None, is_first_save=True)
