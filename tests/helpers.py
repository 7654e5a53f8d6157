"""Cases and checks that several test files share."""

import re
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np

import ee_gym

ROOT = Path(__file__).parents[1]
IDS = [
    "EECluster-v0",
    "EEClusterDense-v0",
    "EEClusterDelayed-v0",
    "EEClusterTraffic-v0",
    "EEClusterMinRate-v0",
    "EEClusterUrban-v0",
    "EEClusterSleep-v0",
    "EEClusterCQI-v0",
]
EFFICIENCIES = ["gee", "sum_ee", "prod_ee"]
OBJECTIVES = [*EFFICIENCIES, "sum_rate"]
CONSTRAINTS = ["per_subcarrier", "per_bs"]
TINY = {"n_cells": 2, "n_subcarriers": 2, "users_per_cell": 2, "episode_frames": 6}


def frames(count, env_id="EECluster-v0", seed=0, **settings):
    """A batch with one frame of each of `count` drops."""
    envs = gym.make_vec(env_id, count, episode_frames=1, **settings)
    envs.reset(seed=seed)
    return envs.problem


def awkward_problem(rng, constraint, most_cells=4, most_subcarriers=5):
    """Unequal cells in any order, zero and extreme gains, unequal and zero weights, -30 to 60 dBm."""
    m, n = rng.integers(1, most_cells + 1), rng.integers(1, most_subcarriers + 1)
    serving = rng.permutation(np.repeat(np.arange(m), rng.integers(1, 4, m)))
    shape = (n, m, len(serving))
    spread = rng.choice([1, 3, 15])
    gain = 10 ** rng.uniform(3 - spread, 3 + spread, shape) * (
        rng.random(shape) >= rng.choice([0, 0, 0.3, 1], p=[0.3, 0.3, 0.35, 0.05])
    )
    weights = rng.uniform(0.1, 2, (n, len(serving))) * (
        rng.random((n, len(serving))) >= rng.choice([0, 0, 0.3])
    )
    weights[0, 0] = 1
    limits_shape = (n, m) if constraint == "per_subcarrier" and rng.random() < 0.5 else m
    return ee_gym.Problem(
        gain=gain,
        serving=serving,
        p_max_w=10 ** rng.uniform(-6, 3) * rng.uniform(0.5, 1, limits_shape),
        constraint=constraint,
        static_power_w=rng.uniform(0.05, 1, (n, m)),
        amplifier_factor=rng.uniform(1, 6, (n, m)),
        weights=weights if rng.random() < 0.6 else None,
    )


def value_of(problem, power_w, objective):
    """The objective with the best users, by the NumPy formulas."""
    return getattr(ee_gym.evaluate(problem, power_w, ee_gym.schedule(problem, power_w, objective)), objective)


def functions_called(work, *env_methods):
    """The names of the functions that `work()` calls, other than within these methods of the vector env."""
    called, depth, skipped = set(), 0, [f"ee_gym.vector_env.{method}" for method in env_methods]

    def note(frame, event, _):
        nonlocal depth
        name = f"{frame.f_globals.get('__name__')}.{frame.f_code.co_name}"
        if name in skipped:
            depth += {"call": 1, "return": -1}.get(event, 0)
        elif not depth and event == "call":
            called.add(name)

    sys.setprofile(note)
    try:
        work()
    finally:
        sys.setprofile(None)
    return called


def within_budget(problem, power_w):
    if problem.constraint == "per_subcarrier":
        return power_w
    return power_w / np.maximum(power_w.sum(axis=-2, keepdims=True) / problem.p_max_w, 1)


def assert_close(actual, expected, rel):
    """For large arrays, which `pytest.approx` compares in a Python loop."""
    np.testing.assert_allclose(actual, expected, rtol=rel, equal_nan=False, strict=True)


def assert_feasible(problem, solution):
    assert np.isfinite(solution.power_w).all() and np.isfinite(solution.value).all()
    assert (solution.power_w >= 0).all()
    used = (
        solution.power_w.sum(axis=-2, keepdims=True) if problem.constraint == "per_bs" else solution.power_w
    )
    assert (used <= problem.limit_w * (1 + 1e-12)).all()
    assert (problem.serving[solution.user] == np.arange(problem.gain.shape[-2])).all()


def grid_of_powers(problem, points):
    """Every feasible combination of `points` levels on each slot, from off to the limit."""
    levels = np.append(0, np.geomspace(1e-4, 1, points - 1))
    shares = np.stack(np.meshgrid(*[levels] * problem.limit_w.size), axis=-1)
    return within_budget(problem, shares.reshape(-1, *problem.limit_w.shape) * problem.limit_w)


def code_blocks(page):
    """(language, code) for each fenced block of a Markdown page."""
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def shrunk(code):
    """Documented Python code with its sizes cut down."""
    code = re.sub(r"\b\d+(_\d{3})+\b", "64", code)
    return re.sub(r"\bdrops=\d+", "drops=2", code)


def saved_name(code):
    """The file that a block is, if its first line names one."""
    found = re.match(r"# (\w+\.(?:py|toml|yml|csv))\n", code)
    return found and found[1]
