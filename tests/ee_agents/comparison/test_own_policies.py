import copy
import re
import threading
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from gymnasium.error import ResetNeeded
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize
from torch import nn

import ee_agents
from ee_agents import with_env
from ee_agents.comparison.own.drop_env import DropEnv
from ee_baselines import policy, solve
from ee_gym.support.seeding import DropId, Part
from ee_gym.wrappers.discrete_power import DiscretePower
from ee_gym.wrappers.per_subcarrier import PerSubcarrier
from ee_gym.wrappers.views import ViewWrapper
from helpers import TINY
from own_policies import act, as_if_trained, assert_alike, compare, make, ppo

pytestmark = pytest.mark.slow

ZERO, ONE = np.float32(0), np.float32(1)


@pytest.mark.parametrize("vector", [DummyVecEnv, SubprocVecEnv])
def test_a_live_model_plays_behind_wrappers_inside_and_outside_its_vector_env(vector):
    envs = VecNormalize(vector([lambda: Monitor(wrappers.RescaleAction(make(), ZERO, ONE), "log")] * 2))
    try:
        model = ppo(envs)
        count, logged = envs.obs_rms.count, Path("log.monitor.csv").read_text()

        def by_hand(observation):
            return 2 * act(model, envs.normalize_obs(observation)) - 1

        assert_alike(model, by_hand)
        assert_alike(model.predict, by_hand)
        assert (envs.obs_rms.count, envs.training, Path("log.monitor.csv").read_text()) == (
            count,
            True,
            logged,
        )
        model.learn(32)
    finally:
        envs.close()


def test_a_loaded_model_plays_as_it_did_live_once_its_env_is_named():
    env = wrappers.NormalizeObservation(wrappers.DiscretizeAction(make(), 3, multidiscrete=True))
    model = ppo(env)
    model.save("model")
    mean, loaded = env.obs_rms.mean.copy(), PPO.load("model")
    assert_alike(model, with_env(loaded, env))
    assert_alike(
        model, lambda x: env.env.action(act(loaded, np.float32((x - mean) / np.sqrt(env.obs_rms.var + 1e-8))))
    )
    assert np.array_equal(env.obs_rms.mean, mean) and env.update_running_mean
    with pytest.raises(ValueError, match="action_space is MultiDiscrete, not Box; name the wrappers"):
        compare({"bare": loaded})


@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (
            lambda: wrappers.RescaleAction(make(), ZERO, ONE),
            r"other bounds than the env's, \[0, 1\] and not \[-1, 1\]",
        ),
        (lambda: VecNormalize(DummyVecEnv([make])), "was trained behind VecNormalize"),
    ],
)
def test_signs_of_unknown_wrappers_get_a_warning_and_a_note(wrap, message):
    ppo(wrap()).save("model")
    with pytest.warns(UserWarning, match=message):
        assert re.search(message, " ".join(compare({"bare": PPO.load("model")}).notes))


@pytest.mark.parametrize(
    "stacked",
    [
        lambda: wrappers.FrameStackObservation(make(), 2, padding_type="zero"),
        lambda: VecFrameStack(make_vec_env(make, 3), 2),
    ],
)
def test_a_stateful_wrapper_starts_afresh_in_every_drop(stacked):
    paper = policy("paper", make())

    def remembering(observation, state):
        return paper.predict(np.zeros(16) if state is None else state)[0], observation

    assert_alike(with_env(lambda both: paper.predict(both.ravel()[:16])[0], stacked()), remembering)


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_gymnasiums_vector_wrappers_are_applied_with_their_statistics_frozen(mode):
    envs = wrappers.vector.NormalizeObservation(
        gym.make_vec("EECluster-v0", 3, vectorization_mode=mode, **TINY)
    )
    as_if_trained(envs)
    mean, deviation = envs.obs_rms.mean.copy(), np.sqrt(envs.obs_rms.var + 1e-8)
    assert_alike(with_env(lambda x: np.tanh(x[:4]), envs), lambda x: np.tanh(((x - mean) / deviation)[:4]))


def test_the_inner_reward_is_scored_on_the_same_frames_whatever_the_wrappers_do():
    class Repeat(gym.Wrapper):
        def step(self, action):
            self.env.step(action)
            return self.env.step(action)

    for env in (
        wrappers.TransformReward(make(), lambda reward: 100 * reward),
        Repeat(make()),
        Repeat(make(max_episode_steps=1)),
    ):
        report = assert_alike(with_env(lambda _: np.ones(4), env), "max_power")
        assert report["one"]["reward"] == report["other"]["reward"]


def test_a_wrapper_that_closes_over_its_env_reads_the_frame_that_is_played():
    env = make()
    space = gym.spaces.Box(0, np.inf, (2, 2, 4), np.float64)
    gains = wrappers.TransformObservation(env, lambda _: env.unwrapped.problem.gain, space)
    network = env.unwrapped.scenario.problem_template
    assert_alike(
        with_env(lambda gain: env.unwrapped.action_for(solve(network.with_gain(gain), "gee").power_w), gains),
        "paper",
    )


def test_an_agent_of_single_subcarriers_is_scored_on_whole_frames_of_any_width():
    env = DiscretePower(PerSubcarrier(make()), [-1, 0.3])
    wider = make(n_subcarriers=5)
    report = assert_alike(with_env(lambda _: 1, env), lambda _: np.tile([-1, 0.3], 5), wider)
    assert report["one"]["gee"] > 0
    assert_alike(
        with_env(lambda _: np.ones(3), "EEClusterPerSubcarrier-v0"),
        "max_power",
        gym.make("EEClusterDelayed-v0"),
    )
    for other, message in (
        (make(n_cells=3), "its observation_space is"),
        (make(arrival_rate_bps=1e6), "cannot split"),
    ):
        with pytest.raises(ValueError, match=message):
            compare([with_env(lambda _: 1, env)], other)


class OneForEachCell(ViewWrapper):
    def _fit(self, scenario):
        self.observation_space = self.action_space = gym.spaces.Box(-1, 1, (scenario.n_cells,))

    def _observation(self, seen):
        return np.tanh(seen.reshape(self._scenario.shape).mean(axis=(0, 2)))

    def _action(self, seen, action):
        return np.tile(action, self._scenario.n_subcarriers)


def test_a_view_is_found_on_a_live_model_and_refitted_to_the_scored_env():
    envs = VecNormalize(make_vec_env(lambda: OneForEachCell(make()), 2))
    model = ppo(envs)

    def by_hand(seen):
        return np.tile(act(model, envs.normalize_obs(np.tanh(seen.reshape(5, 2, 4).mean(axis=(0, 2))))), 5)

    assert_alike(model, by_hand, make(n_subcarriers=5))
    with pytest.raises(ValueError, match=r"its observation_space is \(2,\), not \(3,\)"):
        compare([model], make(n_cells=3))


def test_a_subclass_of_a_wrapper_that_follows_the_scenario_may_need_arguments():
    class Scaled(PerSubcarrier):
        def __init__(self, env, scale):
            super().__init__(env)

    assert_alike(with_env(lambda _: np.ones(2), Scaled(make(), 2)), "max_power", make(n_subcarriers=5))


@pytest.mark.parametrize(("settings", "has_deadline"), [({}, False), ({"min_rate_bps": 1e5}, True)])
def test_wrappers_see_an_episode_end_as_in_the_env(settings, has_deadline):
    stage = DropEnv(make(episode_frames=2, **settings).unwrapped.scenario, DropId(Part.VALIDATION, 0, 0))
    ends = [stage.step(np.zeros(stage.action_space.shape))[2:4] for _ in range(3)]
    assert ends == [(False, False), (has_deadline, True), (has_deadline, True)]


def test_a_model_of_subcarrier_vec_env_is_applied_to_whole_frames():
    model = PPO(ee_agents.SubcarrierPolicy, ee_agents.SubcarrierVecEnv(make(), 1), n_steps=8)
    assert_alike(model, ee_agents.SubcarrierAgent(model, make()))


def test_a_policy_that_reads_its_own_envs_frame_is_warned_and_one_that_reads_the_observation_is_right():
    env = make(scheduling="agent")
    inner = env.unwrapped

    def optimal(seen, **where):
        return inner.action_for(solve(inner.problem_from(seen), "gee").power_w, **where)

    assert_alike(lambda x: optimal(x, observation=x), "paper", env)
    with pytest.raises(ResetNeeded):
        compare([lambda x: optimal(x)], env)
    env.reset(seed=0)
    with pytest.warns(UserWarning, match="of an env other than the one it is scored in"):
        compare([lambda x: optimal(x)], env)


def test_a_torch_module_gets_a_tensor_is_evaluated_and_keeps_its_mode():
    module = nn.Sequential(nn.BatchNorm1d(16), nn.Dropout(0.5), nn.Linear(16, 4), nn.Tanh()).double()
    frozen = copy.deepcopy(module).eval()
    assert_alike(module, lambda x: frozen(torch.tensor(x).double()[None])[0])
    assert module.training and module[0].num_batches_tracked == 0
    assert compare(nn.Sequential(nn.Linear(16, 4)))["Sequential"]["gee"] > 0


def test_workers_play_models_with_logs_and_subprocesses_and_may_write_to_a_policys_arrays():
    class Scribbling:
        scratch = None

        def predict(self, observation):
            self.scratch[:4] = np.tanh(observation[:4])
            return self.scratch[:4]

    scribbling = Scribbling()
    scribbling.scratch = np.zeros(500_000)
    envs = make_vec_env(
        make, 1, monitor_dir="logs", vec_env_cls=SubprocVecEnv, wrapper_class=wrappers.NormalizeObservation
    )
    try:
        model = ppo(envs, tensorboard_log="board")
        policies = {"model": model, "function": lambda x: act(model, x), "scribbling": scribbling}
        with warnings.catch_warnings(action="error"):
            there, here = (compare(policies, jobs=jobs) for jobs in (2, 1))
    finally:
        envs.close()
    assert [there[name]["gee"] for name in policies] == [here[name]["gee"] for name in policies]
    with pytest.warns(UserWarning) as caught:
        compare([model])
    assert "the vector env is closed" in str(caught[0].message)


def test_what_cannot_be_copied_or_sent_is_still_played_and_named():
    env = wrappers.RescaleAction(make(), ZERO, ONE)
    env.lock = threading.Lock()
    with pytest.warns(UserWarning) as caught:
        report = compare({"mine": with_env(lambda _: np.ones(4), env), "full": "max_power"}, jobs=2)
    assert report["mine"]["gee"] == report["full"]["gee"]
    assert "RescaleAction.lock" in str(caught[0].message) and "runs in this process" in str(caught[1].message)


def test_clipped_actions_get_a_note_with_their_share():
    notes = compare({"loud": lambda _: [2, 0, 0, 1], "fine": lambda _: np.ones(4)}).notes
    assert notes == ["25% of loud's action values lay outside [-1, 1], and were clipped."]
