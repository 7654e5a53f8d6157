"""Policies for the stations of a parallel env: one that they share, or one for each."""

import gc

import gymnasium as gym
import numpy as np
import pytest
import supersuit
import torch
from gymnasium.spaces import Box
from pettingzoo.utils import BaseParallelWrapper, parallel_to_aec
from sb3_contrib import RecurrentPPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.vec_env import VecFrameStack, VecMonitor, VecNormalize
from torch import nn

import ee_gym
from ee_agents import with_env
from ee_gym.simulation.batch import Simulation
from ee_gym.wrappers import DiscretePower, Wideband
from helpers import TINY
from own_policies import act, assert_alike, compare, make, played_there_and_here

pytestmark = pytest.mark.slow


def stations(**settings):
    return ee_gym.parallel_env(**TINY | settings)


def rows(env, **options):
    vector = supersuit.pettingzoo_env_to_vec_env_v1(env)
    return supersuit.concat_vec_envs_v1(vector, 2, base_class="stable_baselines3", **options)


def trained(envs, algorithm=PPO, policy="MlpPolicy"):
    torch.manual_seed(0)  # SuperSuit's vector env takes no seed.
    model = algorithm(policy, envs, n_steps=8, batch_size=16, n_epochs=1).learn(16)
    with torch.no_grad():
        model.policy.action_net.weight.mul_(50)
    return model


def central(env, decide):
    """`decide(view, state)` gives a station's action and its next state."""

    def policy(observation, state):
        views = env.split_observation(observation)
        answers = {name: decide(view, (state or {}).get(name)) for name, view in views.items()}
        actions, states = ({name: pair[part] for name, pair in answers.items()} for part in (0, 1))
        return env.join_actions(actions), states

    return policy


def stacked(view, last):
    return np.concatenate([0 * view if last is None else last, view])


def test_a_model_trained_through_supersuit_plays_for_every_station_live_and_loaded():
    env = stations()
    model = trained(VecMonitor(rows(env)))
    by_hand = central(env, lambda view, _: (act(model, view), None))
    model.save("model")
    assert_alike(model, by_hand)
    for named in (env, parallel_to_aec(env), supersuit.pettingzoo_env_to_vec_env_v1(env)):
        assert_alike(with_env(PPO.load("model"), named), by_hand)
    with pytest.raises(ValueError, match=r"is \(8,\), not \(16,\); name the wrappers"):
        compare([PPO.load("model")])


def test_vector_wrappers_over_supersuit_keep_a_row_for_each_station():
    env = stations()
    envs = VecNormalize(VecFrameStack(rows(env), 2))
    model = trained(envs)
    by_hand = central(env, lambda view, last: (act(model, envs.normalize_obs(stacked(view, last))), view))
    assert_alike(model, by_hand)


def test_supersuits_wrappers_are_played_for_unequal_cells_here_and_in_workers():
    env = stations(users_per_cell=[1, 2], scheduling="agent")
    padded = supersuit.pad_action_space_v0(supersuit.pad_observations_v0(env))
    model = trained(rows(supersuit.frame_stack_v1(padded, 2)))

    def decide(view, last):
        size, view = 2 + len(view) // 2, np.pad(view, (0, 8 - len(view)))
        return act(model, stacked(view, last))[:size], view

    assert_alike(model, central(env, decide), env)
    there, here = played_there_and_here(model, env)
    assert there == here


def test_each_station_has_its_own_recurrent_state():
    env = stations()
    model = trained(rows(env), RecurrentPPO, "MlpLstmPolicy")
    report = assert_alike(model, central(env, lambda x, state: model.predict(x, state, deterministic=True)))
    forgetful = compare({"one": central(env, lambda view, _: (act(model, view), None))})
    assert forgetful["one"]["gee"] != pytest.approx(report["one"]["gee"], rel=1e-4)


def test_each_station_gets_its_own_info_and_masks():
    class FirstIsOff(BaseParallelWrapper):
        def reset(self, seed=None, options=None):
            observations, infos = self.env.reset(seed, options)
            return observations, self._masked(infos)

        def step(self, actions):
            *others, infos = self.env.step(actions)
            return *others, self._masked(infos)

        def _masked(self, infos):
            return {name: info | {"action_mask": np.full(2, name != "bs_0")} for name, info in infos.items()}

    def policy(_, info, action_masks):
        return np.where(action_masks & (info["power_w"] == 0), 1, -1)

    for env in (FirstIsOff(stations()), VecFrameStack(rows(FirstIsOff(stations())), 2)):
        assert_alike(
            with_env(policy, env), lambda _, state: (np.tile([-1, -1 if state else 1], 2), not state)
        )


class OneLevel(BaseParallelWrapper):
    """Each station sees the mean of the central observation, and sets one level."""

    _follows_scenario = True

    def __init__(self, env):
        super().__init__(env)
        self._fit()

    def _fit(self):
        self._scenario = self.env.unwrapped.scenario
        self._spaces = {name: Box(-1, 1, (1,)) for name in self.env.possible_agents}

    def observation_space(self, agent):
        return self._spaces[agent]

    action_space = observation_space

    def reset(self, seed=None, options=None):
        _, infos = self.env.reset(seed, options)
        if self.env.unwrapped.scenario is not self._scenario:
            self._fit()
        return self._observe(), infos

    def step(self, actions):
        levels = {name: np.repeat(level, self._scenario.n_subcarriers) for name, level in actions.items()}
        _, *others = self.env.step(levels)
        return self._observe(), *others

    def _observe(self):
        return dict.fromkeys(self._spaces, np.tanh(self.env.state().mean(keepdims=True)))


def test_a_parallel_wrapper_that_follows_the_scenario_plays_at_other_sizes():
    env, larger = OneLevel(stations()), make(n_cells=3, n_subcarriers=4)
    assert_alike(with_env(lambda mean: mean, env), lambda x: np.full(12, np.tanh(x.mean())), larger)
    assert not env.agents
    for other, message in (
        (stations(), r"its observation_space is \(8,\), not \(24,\)"),
        (supersuit.agent_indicator_v0(env), "is for 2 stations, not 3"),
        (VecFrameStack(rows(OneLevel(stations(n_cells=1))), 2), "have 2 rows for 3 stations"),
    ):
        with pytest.raises(ValueError, match=message):
            compare([with_env(lambda mean: mean[:1], other)], larger)


@pytest.mark.usefixtures("validate_on_few_drops")
@pytest.mark.parametrize(
    "other", [{"n_subcarriers": 3}, {"users_per_cell": [1, 3]}, {"load_profile": [1, 2]}, {"n_cells": 3}]
)
def test_a_policy_shared_behind_wideband_plays_in_any_cluster(other):
    def decide(features):
        return np.stack([np.ones_like(features[..., 0]), np.tanh(features.mean(axis=-1))], axis=-1)

    env = make(arrival_rate_bps=1e6, **other)
    central = with_env(lambda x: decide(x.reshape(-1, 7)).ravel(), Wideband(env))
    report = assert_alike(with_env(decide, Wideband(stations(arrival_rate_bps=1e6))), central, env, drops=2)
    assert report["one"]["gee"] > 0


def test_each_station_may_have_a_policy_of_its_own_here_and_in_workers():
    def blinking(_, state):
        return np.full(2, -1.0 if state else 1.0), not state

    def by_hand(observation, state):
        views = env.split_observation(observation)
        action, state = blinking(views["bs_1"], state)
        return env.join_actions({"bs_0": np.tanh(views["bs_0"][:2]), "bs_1": action}), state

    env, each = stations(), {"bs_1": blinking, "bs_0": lambda view: np.tanh(view[:2])}
    for named in (env, parallel_to_aec(env), VecFrameStack(rows(env), 1)):
        assert_alike(with_env(each, named), by_hand)
    there, here = played_there_and_here(with_env(each, env), env)
    assert there == here


def test_each_stations_module_is_evaluated_and_keeps_its_mode():
    env = stations()
    modules = {
        name: nn.Sequential(nn.Linear(8, 2), nn.Dropout(0.9), nn.Tanh()) for name in env.possible_agents
    }
    plain = {name: nn.Sequential(module[0], module[2]) for name, module in modules.items()}
    assert_alike(with_env(nn.ModuleDict(modules), env), with_env(plain, env))
    assert all(module.training for module in modules.values())


def test_a_dqn_for_each_station_plays_behind_discrete_power():
    env = DiscretePower(stations(n_subcarriers=1), [-1, 0, 1])
    models = {}
    for name, choice in zip(env.possible_agents, (2, 1), strict=True):
        alone = gym.Env()
        alone.observation_space, alone.action_space = env.observation_space(name), env.action_space(name)
        models[name] = DQN("MlpPolicy", alone, buffer_size=1)
        with torch.no_grad():
            models[name].q_net.q_net[-1].bias[choice] = 100
    assert_alike(with_env(models, env), lambda _: [1, 0], make(n_subcarriers=1))
    assert compare([with_env(models, env)], make(n_subcarriers=1), drops=1)["DQN"]["gee"] > 0


def test_a_dict_that_does_not_match_the_stations_is_refused_with_the_reason():
    def loud(_):
        return np.ones(2)

    each = {"bs_0": loud, "bs_1": loud}
    for agent, env, message in (
        (
            with_env({0: loud, 1: loud}, stations()),
            make(),
            r"for \[0, 1\], but the stations are \['bs_0', 'bs_1'\]",
        ),
        (with_env(each, OneLevel(stations())), make(n_cells=3), "but the stations are .*bs_2"),
        (with_env(each | {"bs_1": PPO("MlpPolicy", make())}, stations()), make(), r"is \(16,\), not \(8,\)"),
        (with_env(each, make()), make(), "needs their env"),
        (each, make(), "needs their env"),
    ):
        with pytest.raises(ValueError, match=message):
            compare({"mine": agent}, env)
    with pytest.raises(TypeError, match="got 'paper'"):
        with_env(each | {"bs_1": "paper"}, stations())


def test_envs_that_supersuit_keeps_in_other_processes_are_refused_with_the_cure():
    envs = rows(stations(), num_cpus=2)
    try:
        with pytest.raises(ValueError, match=r"unless num_cpus is 0; name .*with_env"):
            compare([PPO("MlpPolicy", envs)])
    finally:
        envs.close()


def test_supersuits_caches_do_not_keep_the_played_drops():
    def count():
        gc.collect()
        return sum(type(one) is Simulation for one in gc.get_objects())

    agent, before = with_env(lambda _: np.ones(2), supersuit.frame_stack_v1(stations(), 2)), count()
    compare([agent], drops=12, frames=1)
    assert count() - before < 10
