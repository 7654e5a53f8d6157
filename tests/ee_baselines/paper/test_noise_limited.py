import dataclasses

import numpy as np
import pytest

import ee_gym
from ee_baselines import solve
from helpers import CONSTRAINTS, OBJECTIVES, frames, grid_of_powers, value_of


def without_interference(rng, constraint, n, m, weights):
    serving = np.repeat(np.arange(m), 3)
    gain = 10 ** rng.uniform(0, 4, (n, m, 3 * m)) * (serving == np.arange(m)[:, None])
    return ee_gym.Problem(
        gain=gain, serving=serving, p_max_w=10 ** rng.uniform(-2, 1), constraint=constraint, weights=weights
    )


@pytest.mark.parametrize("constraint", CONSTRAINTS)
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_without_interference_no_point_of_a_grid_is_better(objective, constraint):
    rng = np.random.default_rng(0)
    for n, m, points in [(2, 1, 120), (3, 1, 25), (2, 2, 11)] * 3:
        problem = without_interference(rng, constraint, n, m, rng.uniform(0.5, 2, (n, m)).repeat(3, axis=1))
        brute_force = value_of(problem, grid_of_powers(problem, points), objective).max()
        assert solve(problem, objective, "noise_limited").value >= brute_force * (1 - 1e-8)


@pytest.mark.parametrize("objective", ["sum_ee", "prod_ee"])
def test_the_per_subcarrier_answer_is_exact_with_weights_that_differ_in_a_cell(objective):
    rng, misses_of_the_alternation = np.random.default_rng(0), 0
    for _ in range(300):
        # Weights under which the users nearly tie at one power, so that the best one changes with it.
        problem = without_interference(rng, "per_subcarrier", 1, 1, None)
        efficiency = 180e3 * np.log2(1 + 0.05 * problem.gain[0]) / 0.44
        weights = rng.uniform(1, 1.01, 3) / (efficiency if objective == "sum_ee" else np.log(efficiency))
        problem = dataclasses.replace(problem, p_max_w=10, weights=weights)
        brute_force = value_of(problem, grid_of_powers(problem, 1000), objective).max()
        assert solve(problem, objective, "noise_limited").value >= brute_force * (1 - 1e-9)
        misses_of_the_alternation += solve(problem, objective, "paper").value < 0.995 * brute_force
    assert misses_of_the_alternation > 0  # So the cases are hard enough.


def test_the_history_ignores_interference_and_the_value_does_not():
    problem = frames(5, "EEClusterDense-v0")
    isolated = dataclasses.replace(problem, gain=problem.gain * (problem.serving == np.arange(3)[:, None]))
    solution = solve(problem, "gee", "noise_limited")
    assert solution.history[:, -1] == pytest.approx(value_of(isolated, solution.power_w, "gee"))
    assert (solution.value < 0.9 * solution.history[:, -1]).all()
