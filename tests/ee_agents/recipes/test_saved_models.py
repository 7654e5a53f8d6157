"""A model of a recipe after it is saved: it loads without an env, is scored, and goes on training."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import TransformAction
from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common.vec_env import VecNormalize
from torch import nn

import ee_agents
import ee_gym
from ee_gym.wrappers import DiscretePower, PerSubcarrier, Wideband
from helpers import TINY

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.usefixtures("validate_on_few_drops"),
]


def tiny(env_id="EECluster-v0", **settings):
    return gym.make(env_id, **TINY | settings)


def saved(algorithm, env, wrap=lambda envs: envs):
    recipe = ee_agents.sb3_recipe(algorithm, env, seed=0)
    sizes = {"n_steps": 2, "batch_size": 2 * recipe["env"].num_envs} if algorithm is PPO else {}
    model = algorithm(**recipe | sizes | {"env": wrap(recipe["env"])}).learn(8)
    model.save("model")
    return model


def compared(env, **policies):
    return ee_agents.compare(env, policies, drops=2, optimum=False, progress=False)


@pytest.mark.parametrize(
    ("algorithm", "env_id", "wrap"),
    [
        (PPO, "EEClusterDelayed-v0", None),
        (TD3, "EECluster-v0", None),
        (SAC, "EECluster-v0", None),
        (DQN, "EECluster-v0", lambda env: DiscretePower(PerSubcarrier(env), [0.1, 0.2])),
        (PPO, "EEClusterTraffic-v0", None),
        (PPO, "EEClusterSleep-v0", None),
        (PPO, "EEClusterMinRate-v0", None),
    ],
)
def test_a_loaded_model_scores_like_the_live_one_and_goes_on_training(algorithm, env_id, wrap):
    env = wrap(tiny(env_id)) if wrap else tiny(env_id)
    live = saved(algorithm, env)
    report = compared(tiny(env_id), live=live, loaded=algorithm.load("model"))
    np.testing.assert_array_equal(report.by_drop["loaded"]["reward"], report.by_drop["live"]["reward"])
    resumed = algorithm.load("model", ee_agents.sb3_recipe(algorithm, env)["env"]).learn(128)
    assert (resumed.policy.parameters_to_vector() != live.policy.parameters_to_vector()).any()


def test_a_model_loads_in_a_new_process_that_imports_only_stable_baselines3():
    pricing = saved(PPO, tiny("EEClusterMinRate-v0"))
    pricing.save("pricing")
    model = saved(PPO, tiny())
    code = "from stable_baselines3 import PPO; "
    code += "print(PPO.load('pricing').predict([0.5] * 13, deterministic=True)[0]); "
    code += "print(PPO.load('model').predict([0.5] * 16, deterministic=True)[0])"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert printed.splitlines() == [
        str(one.predict([0.5] * size, deterministic=True)[0]) for one, size in ((pricing, 13), (model, 16))
    ]


@pytest.mark.parametrize(
    ("algorithm", "env_id"),
    [*((one, "EECluster-v0") for one in (PPO, TD3, SAC)), (PPO, "EEClusterMinRate-v0")],
)
def test_a_policy_can_be_saved_alone(algorithm, env_id):
    recipe = ee_agents.sb3_recipe(algorithm, gym.make_vec(env_id, 2, **TINY))
    policy = algorithm(**recipe | {"policy_kwargs": {"net_arch": [5]}}).policy
    policy.save("policy.pt")
    loaded = type(policy).load("policy.pt")
    np.testing.assert_array_equal(loaded.parameters_to_vector(), policy.parameters_to_vector())


@pytest.mark.parametrize("algorithm", [TD3, SAC])
def test_an_actor_can_be_saved_alone(algorithm):
    recipe = ee_agents.sb3_recipe(algorithm, gym.make_vec("EECluster-v0", 2, **TINY))
    actor = algorithm(**recipe | {"policy_kwargs": {"net_arch": [5], "activation_fn": nn.ELU}}).actor
    actor.save("actor.pt")
    observations = recipe["env"].reset()
    ours, theirs = (
        one.predict(observations, deterministic=True)[0] for one in (type(actor).load("actor.pt"), actor)
    )
    np.testing.assert_array_equal(ours, theirs)


def test_another_layout_is_refused_other_constants_get_a_warning_and_other_channels_a_note():
    saved(PPO, tiny(users_per_cell=[1, 3]))
    loaded = PPO.load("model")
    with pytest.raises(ValueError, match=r"users_per_cell is \[2, 2\], not \[1, 3\]"):
        compared(tiny(), mine=loaded)
    with pytest.warns(UserWarning, match="still assumes .*p_max_dbm"):
        compared(tiny(users_per_cell=[1, 3], p_max_dbm=20), mine=loaded)
    report = compared(tiny(users_per_cell=[1, 3], site_distance_m=500), mine=loaded)
    assert "site_distance_m is 500" in " ".join(report.notes)


def test_users_of_other_stations_are_refused():
    def env_with(serving):
        gain = np.where(np.arange(2)[:, None] == serving, 1e3, 10.0) * np.ones((20, 1, 2, 1, 1))
        return gym.make("EECluster-v0", channels=ee_gym.load_channels(gain, serving=serving))

    model = saved(PPO, env_with([0, 1]))
    with pytest.raises(ValueError, match=r"the users' stations are \[1, 0\], not \[0, 1\]"):
        compared(env_with([1, 0]), mine=model)


def test_a_loaded_model_warns_of_what_cannot_be_rebuilt():
    env = Wideband(tiny("EEClusterTraffic-v0"))
    saved(PPO, TransformAction(env, np.negative, env.action_space))
    with pytest.warns(UserWarning, match="plays without TransformAction"):
        compared(tiny("EEClusterTraffic-v0"), mine=PPO.load("model"))
    for algorithm in (PPO, TD3):
        saved(algorithm, tiny(), VecNormalize)
        with pytest.warns(UserWarning, match="plays without VecNormalize"):
            compared(tiny(), mine=algorithm.load("model"))
