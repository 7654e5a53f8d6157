"""What `sb3_recipe` takes, what it returns, and what becomes of an override."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.wrappers import FrameStackObservation, NormalizeReward, TimeLimit, TransformReward
from stable_baselines3 import A2C, DDPG, DQN, PPO, SAC, TD3
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize
from torch import nn

import ee_gym
from ee_agents import ClusterVecEnv, sb3_recipe
from ee_agents.env_record import record_in
from ee_agents.recipes.networks import GatedGaussian
from ee_agents.recipes.vec_envs import ScaledRewards, StationsVecEnv
from ee_baselines import UserPrices
from ee_gym.wrappers import DiscretePower, PerSubcarrier, Wideband
from helpers import OBJECTIVES, TINY

TRAFFIC, SLEEP, MIN_RATE = "EEClusterTraffic-v0", "EEClusterSleep-v0", "EEClusterMinRate-v0"
SHARING = [PPO, TD3, SAC]
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]


def tiny(env_id="EECluster-v0", **settings):
    return gym.make(env_id, **TINY | settings)


def few(env_id="EECluster-v0", **settings):
    """Four envs, which start sooner than a recipe's hundreds."""
    return gym.make_vec(env_id, 4, **TINY | settings)


def briefly_trained(algorithm, recipe):
    sizes = (
        {"n_steps": 2, "batch_size": 8} if issubclass(algorithm, PPO) else {"train_freq": 1, "batch_size": 8}
    )
    return algorithm(**recipe | sizes).learn(16)


def weights_of(model):
    return model.policy.parameters_to_vector()


def wrappers_of(recipe):
    return [name for name, _ in record_in(recipe["env"].observation_space).wrappers]


def first_rewards(envs):
    envs.seed(0), envs.reset()
    return envs.step(np.full((envs.num_envs, *envs.action_space.shape), 0.3))[1]


@pytest.mark.parametrize("algorithm", SHARING)
@pytest.mark.parametrize(
    "settings",
    [
        *({"objective": objective, "weights": [1, 2, 0, 4]} for objective in OBJECTIVES),
        {"n_cells": 1, "users_per_cell": 1, "n_subcarriers": 1},
        {
            "n_cells": 5,
            "users_per_cell": [1, 4, 2, 1, 3],
            "constraint": "per_bs",
            "p_max_dbm": [9, 20, 20, 30, 9],
        },
        {"doppler_hz": 10, "delay_frames": 1},
    ],
    ids=str,
)
def test_the_shared_policy_starts_at_the_reference_power_and_trains_in_any_setting(algorithm, settings):
    envs = few(**settings)
    model = algorithm(**sb3_recipe(algorithm, envs, seed=0))
    actions = model.predict(envs.reset(seed=0)[0], deterministic=True)[0]
    assert np.abs(actions - actions[0]).max() < 0.2 and (envs.step(actions)[1] > 0).all()
    trained = weights_of(briefly_trained(algorithm, sb3_recipe(algorithm, envs, seed=0)))
    assert np.isfinite(trained).all() and (trained != weights_of(model)).any()


@pytest.mark.parametrize("algorithm", SHARING)
def test_reordering_the_subcarriers_reorders_the_action(algorithm):
    model, observation = (
        briefly_trained(algorithm, sb3_recipe(algorithm, few(), seed=0)),
        tiny().reset(seed=1)[0],
    )
    action, swapped = (
        model.predict(seen.ravel(), deterministic=True)[0].reshape(2, 2)
        for seen in (observation, observation.reshape(2, -1)[::-1])
    )
    np.testing.assert_allclose(swapped[::-1], action, atol=1e-6)
    assert np.abs(swapped - action).max() > 1e-4


def test_reordering_the_users_reorders_their_prices_and_keeps_the_value():
    policy = briefly_trained(PPO, sb3_recipe(PPO, few(MIN_RATE), seed=0)).policy
    users, order = torch.randn((4, 3), generator=torch.Generator().manual_seed(0)), [2, 0, 3, 1]
    observations = torch.stack([torch.cat([one.ravel(), torch.ones(1)]) for one in (users, users[order])])
    actions, values, _ = policy(observations, deterministic=True)
    torch.testing.assert_close(actions[1], actions[0, order])
    torch.testing.assert_close(values[1], values[0])
    assert actions[0].std() > 1e-3


def test_the_policy_for_minimum_rates_refuses_other_spaces_and_names_one_that_works():
    recipe = sb3_recipe(PPO, FrameStackObservation(UserPrices(tiny(MIN_RATE)), 2))
    with pytest.raises(ValueError, match=r"spaces of UserPrices.*'MlpPolicy'"):
        PPO(**recipe)
    assert briefly_trained(PPO, recipe | {"policy": "MlpPolicy"}).num_timesteps == 64


def test_the_gated_gaussian_gives_the_probability_of_what_it_samples():
    torch.manual_seed(0)
    logit = torch.full((20_000, 1), np.log(3.0))
    distribution = GatedGaussian(torch.full_like(logit, 0.4), torch.tensor(0.1).log(), logit)
    actions = distribution.get_actions()
    is_on = actions[:, 0] > -1
    assert is_on.float().mean() == pytest.approx(0.75, abs=0.01)
    assert actions[is_on].std() == pytest.approx(0.1, abs=0.003)
    density = torch.distributions.Normal(0.4, 0.1).log_prob(actions[:, 0]).exp()
    np.testing.assert_allclose(
        distribution.log_prob(actions).exp(), torch.where(is_on, 0.75 * density, 0.25), 1e-4
    )


@pytest.mark.parametrize(
    ("algorithm", "env_id"), [(PPO, "EECluster-v0"), (TD3, "EECluster-v0"), (PPO, SLEEP)]
)
def test_the_seed_decides_the_run_and_can_be_overridden(algorithm, env_id):
    first, overridden, other = (
        weights_of(briefly_trained(algorithm, sb3_recipe(algorithm, few(env_id), seed) | override))
        for seed, override in ((1, {}), (2, {"seed": 1}), (2, {}))
    )
    assert (first == overridden).all() and (first != other).any()


@pytest.mark.parametrize("algorithm", SHARING)
def test_policy_kwargs_can_be_edited_or_replaced(algorithm):
    edited = sb3_recipe(algorithm, few())
    edited["policy_kwargs"]["net_arch"][0] = 7
    options = {
        "activation_fn": nn.ELU,
        "optimizer_class": torch.optim.SGD,
        "optimizer_kwargs": {"momentum": 0.3},
    }
    replaced = sb3_recipe(algorithm, few()) | {"policy_kwargs": options}
    first, second = (briefly_trained(algorithm, recipe).policy for recipe in (edited, replaced))
    assert 7 in [getattr(one, "out_features", 0) for one in first.modules()]
    assert 7 not in [getattr(one, "out_features", 0) for one in second.modules()]
    assert {type(one) for one in second.modules()} & {nn.ELU, nn.SiLU} == {nn.ELU}
    assert getattr(second, "critic", second).optimizer.defaults["momentum"] == 0.3


@pytest.mark.parametrize(
    ("algorithm", "override"),
    [
        *((algorithm, {"gamma": 0.9}) for algorithm in SHARING),
        *((algorithm, {"policy_kwargs": {"log_std_init": -3}}) for algorithm in (PPO, SAC)),
        (TD3, {"action_noise": None}),
        (PPO, {"n_epochs": 2}),
    ],
    ids=str,
)
def test_an_override_changes_what_is_learnt(algorithm, override):
    usual, changed = (
        briefly_trained(algorithm, sb3_recipe(algorithm, few(), 0) | one) for one in ({}, override)
    )
    assert (weights_of(usual) != weights_of(changed)).any()


@pytest.mark.parametrize("algorithm", [TD3, SAC])
def test_the_critics_take_their_own_number_and_widths(algorithm):
    options = {"n_critics": 2, "net_arch": {"pi": [], "qf": [5]}}
    critic = briefly_trained(algorithm, sb3_recipe(algorithm, few()) | {"policy_kwargs": options}).critic
    assert [network.layers[0].out_features for network in critic.q_networks] == [5, 5]


@pytest.mark.parametrize(
    ("algorithm", "override", "name"),
    [
        (PPO, {"use_sde": True}, "use_sde"),
        (SAC, {"use_sde": True}, "use_sde"),
        (PPO, {"policy_kwargs": {"ortho_init": False}}, "ortho_init"),
        (PPO, {"policy_kwargs": {"net_arch": {"pi": [8], "qf": [8]}}}, "net_arch"),
        (TD3, {"policy_kwargs": {"features_extractor_class": nn.Flatten}}, "features_extractor_class"),
        (TD3, {"policy_kwargs": {"optimizer_kwargs": {"eps": 1}}}, "optimizer_kwargs"),
        (TD3, {"env": "EECluster-v0"}, "env does not come from sb3_recipe"),
    ],
    ids=str,
)
def test_an_override_that_cannot_be_used_is_refused_by_name(algorithm, override, name):
    with pytest.raises(ValueError, match=name):
        algorithm(**sb3_recipe(algorithm, few()) | override)


def test_another_env_brings_its_own_constants_or_is_refused():
    recipe = sb3_recipe(PPO, few())
    other = VecNormalize(ClusterVecEnv(tiny(n_cells=3), 4))
    assert briefly_trained(PPO, recipe | {"env": other}).policy.slots.n_stations == 3
    for misfit in (VecFrameStack(recipe["env"], 2), ClusterVecEnv(tiny(TRAFFIC), 4)):
        with pytest.raises(ValueError, match=r"env .* pass your env to sb3_recipe"):
            briefly_trained(PPO, recipe | {"env": misfit})


def test_subclasses_and_the_stock_policy_work():
    assert briefly_trained(DDPG, sb3_recipe(DDPG, few())).policy_delay == 1
    stock = briefly_trained(PPO, sb3_recipe(PPO, few()) | {"policy": "MlpPolicy"})
    assert type(stock.policy).__name__ == "ActorCriticPolicy"


@pytest.mark.parametrize(
    ("algorithm", "make", "wrappers", "n_rows"),
    [
        (PPO, lambda: "ee_gym:EECluster-v0", [], 256),
        (SAC, lambda: "EEClusterPerSubcarrier-v0", ["PerSubcarrier"], 1),
        (DQN, tiny, ["PerSubcarrier", "DiscretePower"], 1),
        (PPO, lambda: tiny(TRAFFIC), ["Wideband"], 16),
        (PPO, lambda: Wideband(tiny(TRAFFIC)), ["Wideband"], 16),
        (PPO, lambda: ee_gym.parallel_env(TRAFFIC, **TINY), ["Wideband"], 32),
        (DQN, lambda: Wideband(tiny(SLEEP)), ["Wideband", "DiscretePower"], 1),
        (PPO, lambda: tiny(SLEEP), ["Wideband"], 64),
        (PPO, lambda: few(MIN_RATE), ["UserPrices"], 4),
    ],
)
def test_each_task_gets_its_wrappers_once(algorithm, make, wrappers, n_rows):
    recipe = sb3_recipe(algorithm, make())
    assert type(recipe) is dict and wrappers_of(recipe) == wrappers and recipe["env"].num_envs == n_rows


@pytest.mark.parametrize(
    ("algorithm", "make", "message"),
    [
        (A2C, tiny, "no recipe for A2C with full buffers; use PPO or TD3 or SAC or DQN"),
        (SAC, lambda: tiny(TRAFFIC), "SAC with traffic; use PPO or DQN"),
        (DQN, lambda: tiny(MIN_RATE), "DQN with minimum rates; use PPO"),
        (PPO, lambda: tiny(scheduling="agent"), "scheduling='agent'"),
        (PPO, lambda: ee_gym.parallel_env(**TINY), "parallel_env with full buffers"),
        (SAC, lambda: DiscretePower(PerSubcarrier(tiny())), "continuous actions"),
        (PPO, lambda: FrameStackObservation(tiny(), 2), "behind FrameStackObservation they differ"),
        (PPO, lambda: gym.wrappers.vector.NormalizeReward(few()), "without NormalizeReward"),
        (PPO, lambda: VecNormalize(ClusterVecEnv(tiny(TRAFFIC))), "without VecNormalize.* behind Wideband"),
        ("PPO", tiny, "algorithm must be a class"),
        (PPO, lambda: "CartPole-v1", "an env of ee-gym or its id"),
        (PPO, lambda: "EECluster-v9", "env id"),
    ],
)
def test_other_pairs_are_refused_with_what_would_work(algorithm, make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sb3_recipe(algorithm, make())


def test_a_users_wrappers_are_used_in_every_copy_and_go_on_learning():
    doubled = sb3_recipe(TD3, TransformReward(tiny(), lambda reward: 2 * reward))["env"]
    np.testing.assert_allclose(
        first_rewards(doubled), 2 * first_rewards(sb3_recipe(TD3, tiny())["env"]), 1e-6
    )
    normalized = sb3_recipe(PPO, NormalizeReward(UserPrices(tiny(MIN_RATE))))["env"]
    first_rewards(normalized)
    assert [int(one.count) for one in normalized.get_attr("return_rms")] == [1] * 32


def test_a_vec_env_is_used_as_it_is_with_rollouts_of_the_usual_size():
    envs = make_vec_env(tiny, 8)
    recipe = sb3_recipe(PPO, envs)
    assert recipe["env"] is envs and (recipe["n_steps"], recipe["batch_size"]) == (32, 256)
    assert briefly_trained(PPO, recipe).num_timesteps == 16


def test_the_user_is_told_of_a_lost_monitor_and_of_stations_that_share_no_policy():
    with pytest.warns(UserWarning, match="without Monitor"):
        sb3_recipe(DQN, Monitor(tiny()))
    with pytest.warns(UserWarning, match="one agent acts for all stations"):
        assert sb3_recipe(PPO, Wideband(tiny(SLEEP)))["env"].num_envs == 32


@pytest.mark.parametrize("env_id", ["EECluster-v0", TRAFFIC, SLEEP])
def test_the_log_shows_raw_returns_of_episodes_within_the_time_limit(env_id, capsys):
    recipe = sb3_recipe(PPO, TimeLimit(tiny(env_id), 2))
    model = PPO(**recipe | {"n_steps": 2, "batch_size": 32, "n_epochs": 1, "verbose": 1}).learn(1)
    assert "ep_rew_mean" in capsys.readouterr().out and {one["l"] for one in model.ep_info_buffer} == {2}


@pytest.mark.parametrize("wrap", [lambda: tiny(), lambda: Wideband(tiny(TRAFFIC))])
def test_an_eval_callback_takes_a_plain_env(wrap):
    callback = EvalCallback(Monitor(wrap()), eval_freq=2, n_eval_episodes=1, verbose=0)
    with pytest.warns(UserWarning, match="not of the same type"):  # It says so of any other class of VecEnv.
        PPO(**sb3_recipe(PPO, few(wrap().spec.id)) | {"n_steps": 2, "batch_size": 8}).learn(8, callback)
    assert np.isfinite(callback.last_mean_reward)


def test_scaled_rewards_are_those_of_vec_normalize():
    ours, theirs = (
        wrap(ClusterVecEnv(tiny(), 3, seed=0))
        for wrap in (ScaledRewards, lambda envs: VecNormalize(envs, norm_obs=False))
    )
    ours.reset(), theirs.reset()
    for _ in range(9):
        np.testing.assert_allclose(ours.step(np.zeros((3, 4)))[1], theirs.step(np.zeros((3, 4)))[1], 1e-6)


def test_the_batch_behind_user_prices_equals_single_envs():
    ours, theirs = (
        sb3_recipe(PPO, few(MIN_RATE))["env"].unwrapped,
        make_vec_env(lambda: UserPrices(tiny(MIN_RATE)), 4),
    )
    for envs in (ours, theirs):
        envs.seed(3), envs.set_options({"min_rate_bps": 5e5})
    np.testing.assert_allclose(ours.reset(), theirs.reset(), atol=1e-6)
    for actions in np.random.default_rng(0).uniform(-1, 1, (12, 4, 4)):
        (*batched, infos), (*single, expected) = ours.step(actions), theirs.step(actions)
        np.testing.assert_allclose(np.column_stack(batched), np.column_stack(single), atol=1e-5)
    np.testing.assert_allclose(
        infos[3]["terminal_observation"], expected[3]["terminal_observation"], atol=1e-6
    )


def test_the_rows_of_stations_play_their_parallel_env_and_mark_its_truncation():
    envs = sb3_recipe(PPO, few(SLEEP, episode_frames=1))["env"].unwrapped
    second = Wideband(ee_gym.parallel_env(SLEEP, reward="own_cell", **TINY | {"episode_frames": 1}))
    envs.seed(5)
    np.testing.assert_array_equal(envs.reset()[2:4], list(second.reset(seed=6)[0].values()))
    actions = np.random.default_rng(0).uniform(-1, 1, (8, 3))
    _, rewards, dones, infos = envs.step(actions)
    last, expected, *_ = second.step({"bs_0": actions[2], "bs_1": actions[3]})
    np.testing.assert_allclose(rewards[2:4], list(expected.values()), 1e-6)
    np.testing.assert_array_equal(infos[3]["terminal_observation"], last["bs_1"])
    assert dones.all() and all(info["TimeLimit.truncated"] for info in infos)


def test_the_batch_of_stations_equals_the_rows_of_separate_parallel_envs():
    ours = sb3_recipe(PPO, few(SLEEP))["env"].unwrapped
    theirs = StationsVecEnv(
        [Wideband(ee_gym.parallel_env(SLEEP, reward="own_cell", **TINY)) for _ in range(4)]
    )
    for envs in (ours, theirs):
        envs.seed(3), envs.set_options({"backlog_price": 2.0})
    np.testing.assert_equal((ours.reset(), ours.reset_infos), (theirs.reset(), theirs.reset_infos))
    for actions in np.random.default_rng(0).uniform(-1, 1, (8, 8, 3)):
        np.testing.assert_equal(ours.step(actions), theirs.step(actions))
    np.testing.assert_equal(ours.get_attr("user_positions_m"), theirs.get_attr("user_positions_m"))


def test_a_channel_file_is_trained_on_in_its_training_part_only():
    gain = np.random.default_rng(0).uniform(500, 2000, (20, 1, 2, 2, 3)) * [[0.01, 1, 0.01], [1, 0.01, 1]]
    env = gym.make("EECluster-v0", channels=ee_gym.load_channels(gain, serving=[1, 0, 1]))
    recipe = sb3_recipe(PPO, env, seed=0)
    recipe["env"].seed(0)
    seen = env.unwrapped.problem_from(recipe["env"].reset()).gain
    drops = {np.abs(gain[:, 0] / frame - 1).max(axis=(1, 2, 3)).argmin() for frame in seen}
    assert drops == set(range(len(env.unwrapped.scenario.recording.frames_of(0)))) and len(drops) < 20
    assert record_in(recipe["env"].observation_space).serving == [1, 0, 1]
