import gymnasium as gym
import numpy as np
import pytest

import ee_agents
import ee_gym
from ee_baselines import solve
from helpers import CONSTRAINTS, OBJECTIVES, awkward_problem


def shares(count=12, **settings):
    """Of the paper's value and of the search's."""
    envs = gym.make_vec("EECluster-v0", count, **settings)
    observations, problem = envs.reset(seed=0)[0], envs.problem
    agent = ee_agents.pretrained("graph", envs)
    value = 1e6 * envs.step(agent.predict(observations)[0])[1].mean()
    return [
        value / solve(problem, envs.scenario.objective, method).value.mean() for method in ("paper", "search")
    ]


@pytest.mark.slow
@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize(
    "settings",
    [
        {"n_cells": 2, "users_per_cell": 1, "site_distance_m": 500, "p_max_dbm": 50},
        {"n_cells": 3, "site_distance_m": 500, "scheduling": "agent"},
        {"n_cells": 4, "users_per_cell": [1, 2, 3, 6], "weights": np.linspace(1, 3, 12), "n_subcarriers": 5},
        {"n_cells": 7, "constraint": "per_bs", "p_max_dbm": 15, "site_distance_m": 800},
        {"n_cells": 5, "static_power_w": [0.05, 2, 0.3, 5, 1], "p_out_dbm": 20},
        {"n_cells": 19, "count": 3},
    ],
)
@pytest.mark.filterwarnings("error")
def test_the_shipped_agent_is_no_worse_than_the_paper_and_near_the_search(objective, settings):
    of_paper, of_search = shares(objective=objective, **settings)
    # With 2 cells of one user, Algorithm 6 is optimal to its tolerance, and can only be tied.
    assert of_paper > 1 - 1e-4 * (settings["n_cells"] == 2) and of_search > 0.995


@pytest.mark.parametrize("constraint", CONSTRAINTS)
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_renumbering_stations_users_and_subcarriers_renumbers_its_answer(objective, constraint):
    rng, serving = np.random.default_rng(0), np.array([0, 0, 1, 2, 2, 2, 3, 4])
    gain = rng.exponential(np.where(np.arange(5)[:, None] == serving, 1e4, 2e3), (6, 5, 8))
    static_w, weights = rng.uniform(0.2, 0.8, 5), rng.uniform(1, 2, 8)

    def powers(subcarriers, stations, users):
        channels = ee_gym.load_channels(
            gain[np.ix_(subcarriers, stations, users)], serving=np.argsort(stations)[serving[users]]
        )
        settings = {"static_power_w": static_w[stations], "weights": weights[users], "p_max_dbm": 20}
        env = gym.make(
            "EECluster-v0", channels=channels, objective=objective, constraint=constraint, **settings
        )
        action, _ = ee_agents.pretrained("graph", env).predict(env.reset(seed=0)[0])
        return env.step(action)[-1]["power_w"]

    orders = [rng.permutation(size) for size in gain.shape]
    expected = powers(*map(np.arange, gain.shape))
    assert powers(*orders) == pytest.approx(expected[np.ix_(*orders[:2])], rel=2e-3, abs=1e-9)
    assert np.ptp(expected) > 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("constraint", CONSTRAINTS)
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_it_gives_a_valid_action_on_awkward_channels(objective, constraint):
    rng = np.random.default_rng(0)
    for _ in range(15):
        problem = awkward_problem(rng, constraint)
        channels = ee_gym.load_channels(problem.gain, serving=problem.serving)
        settings = {"weights": problem.weights, "p_max_dbm": rng.uniform(-30, 60), "constraint": constraint}
        env = gym.make("EECluster-v0", channels=channels, objective=objective, **settings)
        assert ee_agents.pretrained("graph", env).predict(env.reset(seed=0)[0])[0] in env.action_space


def test_only_the_graph_agent_can_vary_the_size():
    with pytest.raises(ValueError, match="'hybrid' cannot vary n_cells"):
        ee_agents.train("EECluster-v0", "hybrid", vary={"n_cells": (2, 4)})
