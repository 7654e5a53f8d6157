"""What Stable-Baselines3's users ordinarily do next: seeds, scaled rewards, resuming and callbacks."""

import copy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.callbacks import CheckpointCallback, EvalCallback
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecEnvWrapper, VecNormalize

from ee_agents import sb3_recipe
from ee_agents.env_record import record_in
from ee_gym.wrappers import PerSubcarrier, Wideband
from helpers import TINY

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("error::UserWarning", "ignore:Training and eval env are not of the same type"),
]
DEFAULT, TRAFFIC, SLEEP, MIN_RATE = (f"EECluster{one}-v0" for one in ("", "Traffic", "Sleep", "MinRate"))


def tiny(env_id=DEFAULT, **settings):
    return gym.make(env_id, **TINY | settings)


def few(env_id=DEFAULT, **settings):
    return gym.make_vec(env_id, 4, **TINY | settings)


def small(algorithm, recipe):
    sizes = {"n_steps": 2} if algorithm is PPO else {"train_freq": 2, "learning_starts": 0}
    return algorithm(**recipe | sizes | {"batch_size": 8})


def first_frames(model):
    """The observations with which the model's next call of `learn` starts."""
    return {observation.tobytes() for observation in model.get_env().reset()}


@pytest.mark.parametrize(
    "make",
    [few, lambda: few(TRAFFIC), lambda: few(SLEEP), lambda: few(MIN_RATE), lambda: make_vec_env(tiny, 4)],
)
def test_neighbouring_seeds_share_no_drops(make):
    first, again, second = (first_frames(PPO(**sb3_recipe(PPO, make(), seed))) for seed in (0, 0, 1))
    assert first == again and len(first) >= 4 and not first & second


class Scaled(VecEnvWrapper):
    def __init__(self, envs, factor):
        super().__init__(envs)
        self.factor = factor

    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        observations, rewards, dones, infos = self.venv.step_wait()
        return observations, self.factor * rewards, dones, infos


@pytest.mark.parametrize("algorithm", [PPO, TD3, SAC])
def test_the_rewards_scale_does_not_change_what_is_learnt(algorithm):
    def weights(factor):
        recipe = sb3_recipe(algorithm, few(), seed=0)
        model = small(algorithm, recipe | {"env": Scaled(recipe["env"], factor)})
        return model.learn(32).policy.parameters_to_vector()

    usual = weights(1)
    np.testing.assert_array_equal(weights(2**-10), usual)  # A power of 2 scales without rounding.
    np.testing.assert_array_equal(weights(2**20), usual)
    assert np.isfinite(weights(0)).all() and (weights(-1) != usual).any()


@pytest.mark.parametrize("algorithm", [PPO, TD3])
def test_every_call_of_learn_starts_at_the_peak_rate_even_after_loading(algorithm):
    def rates_of_a_call(model):
        rates = []
        optimizer = getattr(model.policy, "critic", model.policy).optimizer
        hook = optimizer.register_step_pre_hook(lambda one, *_: rates.append(one.param_groups[0]["lr"]))
        model.learn(24, reset_num_timesteps=False)
        hook.remove()
        return rates

    model = small(algorithm, sb3_recipe(algorithm, few(), seed=0))
    calls = [rates_of_a_call(model) for _ in range(3)]
    model.save("model")
    calls.append(rates_of_a_call(algorithm.load("model", sb3_recipe(algorithm, few())["env"])))
    np.testing.assert_allclose(calls, [[1e-2, 5.05e-3, 1e-4]] * 4)


@pytest.mark.parametrize(("env_id", "wrap"), [(DEFAULT, lambda env: env), (TRAFFIC, Wideband)])
def test_a_model_that_is_loaded_with_a_single_env_plays_but_refuses_to_train(env_id, wrap):
    PPO(**sb3_recipe(PPO, tiny(env_id))).save("model")
    model = PPO.load("model", wrap(tiny(env_id)))
    before = model.policy.parameters_to_vector()
    assert np.isfinite(evaluate_policy(model, model.get_env(), 1)[0])
    with pytest.raises(
        ValueError, match=r"would ruin the model: it was set up for \d+ envs, but has 1.*sb3_r"
    ):
        model.learn(1)
    np.testing.assert_array_equal(model.policy.parameters_to_vector(), before)
    assert PPO.load("model", wrap(tiny(env_id)), n_steps=128, n_epochs=1).learn(1).num_timesteps == 128


@pytest.mark.parametrize(
    ("algorithm", "override"), [(SAC, {}), (TD3, {}), (PPO, {"rollout_buffer_class": RolloutBuffer})]
)
def test_other_models_warn_before_an_update_on_a_single_env(algorithm, override):
    """Earlier releases saved PPO with the library's own buffer."""
    algorithm(**sb3_recipe(algorithm, tiny()) | override).save("model")
    model = algorithm.load("model", tiny())
    before = model.policy.parameters_to_vector()
    with pytest.raises(UserWarning, match=r"ruin the model.*set_parameters"):
        model.learn(1)
    np.testing.assert_array_equal(model.policy.parameters_to_vector(), before)


@pytest.mark.parametrize("algorithm", [PPO, TD3, SAC, DQN])
def test_resuming_as_documented_goes_on_with_new_drops(algorithm):
    model = small(algorithm, sb3_recipe(algorithm, few(), seed=0))
    played = first_frames(model)
    model.learn(16).save("model")
    for seed in (1, None):
        resumed = algorithm.load("model", sb3_recipe(algorithm, few())["env"], seed=seed)
        assert not first_frames(resumed) & played
        assert resumed.learn(16, reset_num_timesteps=False).num_timesteps == 32


@pytest.mark.parametrize("algorithm", [PPO, TD3])
@pytest.mark.parametrize("setting", [{"p_max_dbm": 20}, {"objective": "sum_ee"}], ids=str)
def test_load_warns_of_other_constants_and_set_parameters_takes_them(algorithm, setting):
    ((name, value),) = setting.items()
    model = small(algorithm, sb3_recipe(algorithm, few(static_power_w=0.5))).learn(16)
    model.save("model")
    other = sb3_recipe(algorithm, few(static_power_w=0.5, **setting))
    for attach in (lambda envs: algorithm.load("model", envs), model.set_env):
        with pytest.warns(UserWarning, match=f"differ in {name}, .*set_parameters"):
            attach(other["env"])
    tuned = small(algorithm, other)
    tuned.set_parameters("model")
    np.testing.assert_array_equal(tuned.policy.parameters_to_vector(), model.policy.parameters_to_vector())
    tuned.learn(16).save("tuned")
    assert record_in(algorithm.load("tuned").observation_space).settings[name] == value


def test_weights_for_other_inputs_are_refused_with_the_cause():
    PPO(**sb3_recipe(PPO, few())).save("model")
    with pytest.raises(RuntimeError, match="which constants differ between slots"):
        PPO(**sb3_recipe(PPO, few(objective="sum_ee"))).set_parameters("model")


def test_a_model_of_an_earlier_release_gets_that_warning_too():
    path = Path(__file__).parents[2] / "releases/699d693/models/PPO-EECluster-v0.zip"
    settings = record_in(PPO.load(path).observation_space).settings | {"p_max_dbm": 20}
    with pytest.warns(UserWarning, match="differ in p_max_dbm,"):
        PPO.load(path, sb3_recipe(PPO, gym.make_vec(DEFAULT, 2, **settings))["env"])


@pytest.mark.parametrize(
    ("algorithm", "make"),
    [
        *((algorithm, lambda: PerSubcarrier(tiny())) for algorithm in (PPO, TD3, SAC)),
        (DQN, tiny),
        *((PPO, lambda env_id=env_id: few(env_id)) for env_id in (TRAFFIC, SLEEP, MIN_RATE)),
    ],
)
def test_an_eval_callback_on_the_plain_env_is_told_the_env_that_works(algorithm, make):
    recipe = sb3_recipe(algorithm, make())
    model = algorithm(**recipe)
    plain = gym.make(DEFAULT, **record_in(recipe["env"].observation_space).settings)
    options = {"eval_freq": 1, "n_eval_episodes": 1, "verbose": 0, "warn": False}
    with pytest.raises(ValueError, match=r"acts behind \w+.*sb3_recipe\(algorithm, env\)\['env'\]"):
        model.learn(1, EvalCallback(plain, **options))
    callback = EvalCallback(sb3_recipe(algorithm, make())["env"], **options)
    callback.init_callback(model)
    assert callback.on_step() and np.isfinite(callback.last_mean_reward)


@pytest.mark.parametrize("algorithm", [PPO, TD3, SAC, DQN])
def test_checkpoints_and_evaluation_work_behind_vec_normalize(algorithm):
    def normalized():
        return VecNormalize(sb3_recipe(algorithm, few())["env"])

    callbacks = [
        CheckpointCallback(2, ".", "model", save_replay_buffer=True, save_vecnormalize=True),
        EvalCallback(normalized(), eval_freq=2, n_eval_episodes=1, best_model_save_path=".", verbose=0),
    ]
    model = small(algorithm, sb3_recipe(algorithm, few()) | {"env": normalized()}).learn(16, callbacks)
    steps = 2 * model.n_envs
    envs = VecNormalize.load(f"model_vecnormalize_{steps}_steps.pkl", normalized().venv)
    resumed = algorithm.load(f"model_{steps}_steps", envs, seed=None)
    if algorithm is not PPO:
        resumed.load_replay_buffer(f"model_replay_buffer_{steps}_steps")
        assert resumed.replay_buffer.size() == 1
    assert resumed.learn(16, reset_num_timesteps=False).num_timesteps == steps + 16
    assert Path("best_model.zip").exists()


def test_the_action_distribution_has_the_librarys_interface():
    model = PPO(**sb3_recipe(PPO, few(), seed=0))
    observations = model.get_env().reset()
    distribution = model.policy.get_distribution(torch.tensor(observations))
    assert isinstance(distribution, Distribution)
    expected = model.predict(observations, deterministic=True)[0]
    np.testing.assert_array_equal(distribution.mode().detach(), expected)
    np.testing.assert_array_equal(distribution.distribution.mean.detach(), expected)
    assert (distribution.sample() != distribution.mode()).all()
    always_on = torch.full((4, 4), 30.0)
    actions, log_prob = distribution.log_prob_from_params(torch.zeros(4, 4), torch.tensor(-3.0), always_on)
    torch.testing.assert_close(log_prob, torch.distributions.Normal(0, np.exp(-3)).log_prob(actions).sum(1))


@pytest.mark.parametrize("env_id", [DEFAULT, TRAFFIC, MIN_RATE])
def test_a_copied_or_reloaded_policy_trains_on_exactly_like_the_original(env_id):
    model = small(PPO, sb3_recipe(PPO, few(env_id), seed=0)).learn(16)
    model.save("model")
    copied, loaded = (PPO.load("model") for _ in range(2))
    copied.policy = copy.deepcopy(model.policy)
    weights = []
    for one in (model, copied, loaded):
        one.set_env(sb3_recipe(PPO, few(env_id))["env"])
        one.set_random_seed(1)
        weights.append(one.learn(16).policy.parameters_to_vector())
    np.testing.assert_array_equal(weights[1:], [weights[0]] * 2)


@pytest.mark.parametrize("env_id", [DEFAULT, TRAFFIC, SLEEP, MIN_RATE])
def test_get_attr_gives_each_envs_own_positions(env_id):
    envs, single = sb3_recipe(PPO, few(env_id))["env"], tiny(env_id)
    seeds = envs.seed(0)
    envs.reset()
    single.reset(seed=seeds[3])
    np.testing.assert_array_equal(envs.get_attr("user_positions_m")[-1], single.unwrapped.user_positions_m)
    assert envs.env_method("get_wrapper_attr", "n_cells", indices=0) == [TINY["n_cells"]]
    assert not envs.has_attr("no_such_attribute")
    np.testing.assert_array_equal(envs.get_attr("problem")[-1].gain, single.unwrapped.problem.gain)
