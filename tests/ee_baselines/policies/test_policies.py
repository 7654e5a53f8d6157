import gymnasium as gym
import numpy as np
import pytest

from ee_baselines import policy
from ee_baselines.by_name import BASELINES
from ee_baselines.policies.simple import ConstantPolicy
from ee_baselines.policies.validation import validation_reward
from ee_baselines.tasks.traffic.drift import MaxWeight
from ee_gym.unwrapping import make_scenario
from helpers import TINY


@pytest.mark.slow
@pytest.mark.parametrize("scheduling", ["rule", "agent"])
@pytest.mark.parametrize("name", BASELINES)
def test_every_baseline_acts_on_one_observation_or_a_batch(name, scheduling):
    env_id = "EEClusterMinRate-v0" if name in ("deficit", "planner") else "EEClusterTraffic-v0"
    env_id = "EEClusterSleep-v0" if name in ("timer", "micro_sleep") else env_id
    env_id = "EEClusterCQI-v0" if name == "rounded" else env_id
    envs = gym.make_vec(env_id, 3, scheduling=scheduling, constraint="per_bs", **TINY)
    envs.reset(seed=0)
    observations = envs.step(np.zeros(envs.action_space.shape))[0]
    actions, _ = policy(name, envs).predict(observations, deterministic=True)
    assert actions in envs.action_space
    assert np.array_equal(policy(name, envs).predict(observations[0])[0], actions[0])


@pytest.mark.parametrize("constraint", ["per_subcarrier", "per_bs"])
def test_max_power_spends_every_budget_evenly(constraint):
    env = gym.make("EECluster-v0", constraint=constraint, p_max_dbm=30)
    info = env.step(policy("Max power", env).predict(env.reset(seed=0)[0])[0])[-1]
    assert info["power_w"] == pytest.approx(np.full((16, 3), 1 / 16), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"p_max_dbm": 60, "site_distance_m": 500}, {"p_max_dbm": -10}])
def test_no_other_level_beats_the_constant(settings):
    scenario = make_scenario("EECluster-v0", **settings)
    best = validation_reward(scenario, policy("constant", scenario))
    assert all(
        validation_reward(scenario, ConstantPolicy(scenario, share)) <= best * 1.001
        for share in np.geomspace(1e-6, 1, 16)
    )


def test_prediction_beats_trusting_stale_reports():
    scenario = make_scenario("EEClusterDelayed-v0")
    paper, predictive = (
        validation_reward(scenario, policy(name, scenario)) for name in ("paper", "predictive")
    )
    assert predictive > 1.01 * paper


@pytest.mark.slow
def test_at_the_default_load_neither_always_sending_nor_sleeping_is_near_max_weight():
    scenario = make_scenario("EEClusterTraffic-v0", episode_frames=30)
    untuned = validation_reward(scenario, MaxWeight(scenario, (1, 1, 1)))
    for rival in (policy("constant", scenario), policy("paper", scenario), ConstantPolicy(scenario, 0)):
        assert validation_reward(scenario, rival) < 1.5 * untuned < 0


@pytest.mark.slow
def test_tuning_follows_the_envs_prices():
    cheap, dear = (
        make_scenario("EEClusterTraffic-v0", energy_price=price, **TINY | {"episode_frames": 20})
        for price in (0.1, 30)
    )
    assert policy("max_weight", dear).settings[1] > 4 * policy("max_weight", cheap).settings[1]


@pytest.mark.slow
def test_proportional_fair_remembers_throughput_and_forgets_it_with_the_episode():
    env = gym.make("EEClusterTraffic-v0", **TINY)
    fair, observation = policy("proportional_fair", env), env.reset(seed=0)[0]
    _, first = fair.predict(observation)
    _, second = fair.predict(observation, first, np.array([False]))
    assert (second[0] < first[0]).all()  # Nobody has been served.
    assert np.array_equal(fair.predict(observation, second, np.array([True]))[1], first)


@pytest.mark.slow
def test_bad_requests_are_refused_by_name():
    with pytest.raises(ValueError, match="needs an env with queues"):
        policy("max_weight", "EECluster-v0")
    with pytest.raises(ValueError, match="unknown policy 'oracle'"):
        policy("oracle", "EECluster-v0")
    with pytest.raises(TypeError, match="env must be an env of ee-gym"):
        policy("paper", gym.make("Pendulum-v1"))
    with pytest.raises(ValueError, match="observation has shape"):
        policy("paper", "EECluster-v0").predict(np.zeros(5))
