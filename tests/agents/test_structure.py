import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

import ee_agents
import ee_gym
from ee_agents.agents import Picker
from helpers import CONSTRAINTS, OBJECTIVES, TINY, awkward_problem, frames


@pytest.mark.parametrize("constraint", CONSTRAINTS)
def test_the_torch_metrics_equal_the_numpy_ones_with_finite_gradients(constraint):
    rng = np.random.default_rng(0)
    for _ in range(40):
        problem = awkward_problem(rng, constraint)
        shape = (3, *problem.limit_w.shape)
        power_w = torch.tensor(
            problem.limit_w * rng.random(shape) * (rng.random(shape) > 0.1), requires_grad=True
        )
        user = ee_gym.schedule(problem, power_w.detach(), "sum_ee")
        ours = ee_agents.evaluate_torch(problem, power_w, user)
        for name, expected in vars(ee_gym.evaluate(problem, power_w.detach(), user)).items():
            assert ours[name].detach().numpy() == pytest.approx(expected, rel=1e-10, abs=0)
            assert torch.autograd.grad(ours[name].sum(), power_w, retain_graph=True)[0].isfinite().all()


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_the_torch_gradients_match_finite_differences(objective):
    problem, power_w = (
        frames(2, n_subcarriers=2),
        torch.full((2, 2, 3), 0.02, dtype=torch.float64, requires_grad=True),
    )
    user = ee_gym.schedule(problem, power_w.detach())
    assert torch.autograd.gradcheck(
        lambda p: ee_agents.evaluate_torch(problem, p, user)[objective] / 1e6, power_w
    )


def test_a_subcarrier_is_credited_for_its_own_action_alone():
    envs = ee_agents.SubcarrierVecEnv(
        gym.make("EECluster-v0", objective="sum_rate"), n_drops=2, replicas=3, seed=0
    )
    observations = envs.reset().reshape(2, 3, 16, -1)
    assert (observations == observations[:, :1]).all() and (observations[0] != observations[1]).any()
    actions = np.zeros((2, 3, 16, 3), np.float32)
    actions[1, 0, 5] = -1
    rewards = envs.step(actions.reshape(-1, 3))[1].reshape(2, 3, 16)
    assert (
        rewards[1, :, 5] == pytest.approx(rewards[1, 0, 5] * np.array([1, -0.5, -0.5]))
        and rewards[1, 0, 5] < -0.1
    )
    rewards[1, :, 5] = 0
    assert rewards == pytest.approx(0, abs=1e-12)


def test_replicas_stay_together_across_episodes():
    envs = ee_agents.SubcarrierVecEnv(gym.make("EECluster-v0", **TINY), n_drops=1, replicas=2, seed=0)
    envs.reset()
    for actions in np.random.default_rng(0).uniform(-1, 1, (15, 4, 2)):
        observations = envs.step(actions)[0]
        assert np.array_equal(observations[:2], observations[2:])


def test_a_users_own_model_becomes_a_policy_for_any_number_of_subcarriers():
    model = PPO(
        ee_agents.SubcarrierPolicy, ee_agents.SubcarrierVecEnv("EECluster-v0", 1), n_steps=2, gamma=0
    ).learn(1)
    env = gym.make("EECluster-v0", n_subcarriers=5)
    assert ee_agents.SubcarrierAgent(model, env).predict(env.reset(seed=0)[0])[0] in env.action_space
    with pytest.raises(ValueError, match="does not fit"):
        ee_agents.SubcarrierAgent(model, gym.make("EECluster-v0", n_cells=2))


def test_scores_of_a_scheduling_agent_go_back_to_the_right_users():
    env = gym.make("EECluster-v0", scheduling="agent")

    class StrongestUser:
        observation_space = ee_agents.SubcarrierVecEnv(env, 1).observation_space
        action_space = gym.spaces.Box(-1, 1, (12,))

        def predict(self, features, deterministic):
            return np.tile(np.float32([0, 0, 0] + [1, 0, -1] * 3), (len(features), 1)), None

    observation, _ = env.reset(seed=0)
    own_gain = env.unwrapped.problem.gain.reshape(16, 3, 3, 3)[:, range(3), range(3)]
    user = env.step(ee_agents.SubcarrierAgent(StrongestUser(), env).predict(observation)[0])[-1]["user"]
    assert np.array_equal(user, own_gain.argmax(axis=-1) + np.array([0, 3, 6]))


def test_the_hybrid_agent_picks_by_the_powers_that_the_env_radiates():
    env, levels = gym.make("EECluster-v0"), np.linspace(-1, 1, 48, dtype=np.float32)
    env.reset(seed=0)
    assumed_w = Picker(env.unwrapped.scenario).power_w(levels.reshape(1, 16, 1, 3)).reshape(16, 3)
    assert assumed_w == pytest.approx(env.step(levels)[-1]["power_w"], rel=1e-5)
