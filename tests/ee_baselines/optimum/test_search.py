import gymnasium as gym
import numpy as np
import pytest

from ee_baselines import policy, solve
from helpers import CONSTRAINTS, OBJECTIVES, assert_feasible, awkward_problem, frames, value_of


@pytest.mark.parametrize("constraint", CONSTRAINTS)
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_it_is_feasible_and_lies_between_the_paper_and_the_optimum_on_awkward_problems(objective, constraint):
    rng = np.random.default_rng(1)
    for _ in range(40):
        problem = awkward_problem(rng, constraint, most_cells=3, most_subcarriers=3)
        paper, search, best = (solve(problem, objective, method) for method in ("paper", "search", "global"))
        assert_feasible(problem, search)
        assert search.value == pytest.approx(value_of(problem, search.power_w, objective), rel=1e-9)
        assert paper.value <= search.value <= best.value <= best.upper_bound


@pytest.mark.slow
@pytest.mark.parametrize(("n_cells", "count"), [(3, 400), (5, 12)])
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_it_is_within_a_twentieth_of_a_percent_of_the_optimum_in_dense_clusters(objective, n_cells, count):
    problem = frames(count, "EEClusterDense-v0", n_cells=n_cells, n_subcarriers=4, p_max_dbm=29)
    paper, search, best = (solve(problem, objective, method) for method in ("paper", "search", "global"))
    assert best.converged.all() and search.value.mean() > 0.9995 * best.value.mean() > paper.value.mean()


def test_at_19_cells_it_is_well_above_algorithm_1_whatever_the_threads_and_batch():
    problem = frames(12, "EEClusterDense-v0", n_cells=19)
    search = solve(problem, "gee", "search", threads=2)
    assert search.value.mean() > 1.008 * solve(problem, "gee").value.mean()
    assert np.array_equal(
        solve(problem.with_gain(problem.gain[5]), "gee", "search").power_w, search.power_w[5]
    )


def test_as_a_policy_it_earns_its_value():
    env = gym.make("EEClusterDense-v0", constraint="per_bs", p_max_dbm=15)
    observation, _ = env.reset(seed=0)
    expected = solve(env.unwrapped.problem, "gee", "search").value
    assert env.step(policy("search", env).predict(observation)[0])[-1]["gee"] == pytest.approx(
        expected, rel=1e-4
    )
