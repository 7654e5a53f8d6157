"""Prints what the kernels make of slots that are off and of awkward problems. test_jit.py runs it."""

import json

import gymnasium as gym
import numpy as np

import ee_baselines
from ee_baselines.methods import METHODS
from helpers import CONSTRAINTS, IDS, OBJECTIVES, TINY, awkward_problem

answers, rng = [], np.random.default_rng(0)
for objective in OBJECTIVES:
    for env_id in IDS:
        env = gym.make(env_id, objective=objective, **TINY)
        env.reset(seed=0)
        answers += [env.step(np.full(env.action_space.shape, level))[1] for level in (-1, 1, -1)]
    for constraint in CONSTRAINTS * 4:
        problem = awkward_problem(rng, constraint, most_cells=2, most_subcarriers=2)
        methods = [name for name in METHODS if name != "cvxpy"]
        answers += [ee_baselines.solve(problem, objective, method).value for method in methods]
print(json.dumps(answers))
