"""One policy that the stations of a parallel env share."""

import gc

import numpy as np
import pytest
import supersuit
import torch
from gymnasium.spaces import Box
from pettingzoo.utils import BaseParallelWrapper, parallel_to_aec
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecFrameStack, VecMonitor, VecNormalize

import ee_gym
from ee_agents import with_env
from ee_gym.simulation.batch import Simulation
from helpers import TINY
from own_policies import act, assert_alike, compare, make, played_there_and_here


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
