import json
import runpy
import shutil
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch

import ee_agents
from ee_agents.reference import reinforce_queues as queues
from ee_agents.reference.reinforce_queues import DEPTH, GATE, POWER
from helpers import functions_called

TRAFFIC, SLEEP = "EEClusterTraffic-v0", "EEClusterSleep-v0"
TINY = {"n_cells": 1, "n_subcarriers": 2, "episode_frames": 3}


def random_policy():
    policy = queues.Trainer(queues.Config(width=8), np.random.default_rng(0)).policy
    generator = torch.Generator().manual_seed(0)
    for network in policy.children():
        network.head.weight.data.normal_(0, 0.05, generator=generator)
    return policy


def agent_in(env, policy=None):
    return queues.as_agent(policy or random_policy(), env)


def play(envs, agent, seed=0):
    """Yield the observations, actions, rewards and info of each frame of an episode."""
    (observations, _), state = envs.reset(seed=seed), None
    for _ in range(envs.episode_frames):
        actions, state = agent.predict(observations, state)
        following, rewards, *_, info = envs.step(actions)
        yield observations, actions, rewards, info
        observations = following


@pytest.mark.parametrize(
    ("env_id", "settings"),
    [
        (TRAFFIC, {"users_per_cell": [1, 2, 4], "queue_packets": 8, "constraint": "per_bs"}),
        (TRAFFIC, {"scheduling": "agent", "delay_frames": 1, "doppler_hz": 5}),
        (SLEEP, {"n_cells": 4, "sleep_levels": [[0.5, 0.01, 0.001]], "arrival_rate_bps": 3e6}),
    ],
)
def test_the_cells_rewards_add_up_to_the_envs_and_it_reads_each_queue(env_id, settings):
    envs = gym.make_vec(env_id, 3, episode_frames=12, n_subcarriers=3, **settings)
    agent, queued_bits = agent_in(envs), np.zeros(1)
    constants = queues.constants_of(envs)
    static_cost = envs.frame_s * envs.problem_from(envs.reset()[0]).static_power_w.sum(0).mean()
    for observations, _, rewards, info in play(envs, agent):
        assert queues.cell_rewards(constants, info).sum(1) * static_cost == pytest.approx(rewards)
        frame = queues.frame_of(constants, envs.decode(observations), queues.blank_memory(constants, 3))
        assert np.allclose(frame.backlog * 3 * 180e3 * envs.frame_s, queued_bits)
        queued_bits = info["queued_bits"]
    assert queued_bits.any()


def test_the_order_of_a_cells_users_is_immaterial():
    envs = gym.make_vec(TRAFFIC, 4, n_subcarriers=2, episode_frames=6)
    agent, order = agent_in(envs), [2, 0, 1, 3, 5, 4, 8, 7, 6]
    *_, (observations, *_) = play(envs, agent)
    actions = agent.predict(observations)[0]
    shuffled = agent.predict(observations.reshape(4, -1, 9)[..., order].reshape(4, -1))[0]
    assert shuffled == pytest.approx(actions, abs=1e-5) and np.ptp(actions) > 0.1


def test_the_state_remembers_the_fading_until_an_episode_starts():
    envs = gym.make_vec(TRAFFIC, 2, n_subcarriers=2, episode_frames=3)
    agent = agent_in(envs)
    _, (earlier, *_), (now, *_) = play(envs, agent)
    state = agent.predict(earlier)[1]
    fresh_actions, fresh = agent.predict(now)
    actions, following = agent.predict(now, state, episode_start=np.array([True, False]))
    assert np.array_equal(following[0], fresh[0]) and np.allclose(actions[0], fresh_actions[0])
    assert following[1, 1] == pytest.approx(0.98 * state[1, 1] + 0.02 * fresh[1, 0])
    assert not np.allclose(actions[1], fresh_actions[1], atol=1e-3)


def test_a_pair_without_noise_earns_alike_and_a_pair_with_noise_parts_and_meets_again():
    envs = gym.make_vec(TRAFFIC, 4, n_subcarriers=2, episode_frames=20, arrival_rate_bps=2e5)
    std = np.float32([[[0, 0, 0, 0]], [[1, 0, 0, 0]]])
    rollout = queues.play_pairs(random_policy(), envs, std, np.random.default_rng(0))
    assert rollout.rewards[:, 0] == pytest.approx(rollout.rewards[:, 1], rel=1e-4)  # Rows round differently.
    assert rollout.rewards[:, 2] != pytest.approx(rollout.rewards[:, 3], rel=0.1)
    assert rollout.apart[:, 1].any() and not rollout.apart[:, 1].all()
    was_together = ~rollout.apart[:-1, 1]
    assert np.array_equal(rollout.noise[1:, 2][was_together], -rollout.noise[1:, 3][was_together])


@pytest.mark.parametrize(
    ("control", "expected"),
    [
        (GATE, [[3, 10], [2, 0], [4, 0]]),
        (DEPTH, [[3, 10], [2, 0], [4, 0]]),
        (POWER, [[13, 13], [2, 0], [4, 0]]),
    ],
)
def test_an_advantage_is_the_pairs_difference_until_it_meets_again(control, expected):
    """Both cells send in the first frame. Cell 0 is apart after it, and together again after the second."""
    rewards, sends = np.full((3, 2, 2), -5.0), np.zeros((3, 2, 2), bool)
    rewards[:, 0] += [[1, 10], [2, 0], [4, 0]]
    sends[0], apart = True, np.array([[[True, False]], [[False, False]], [[False, False]]])
    decision = queues.Decisions(sends, [], None)
    rollout = queues.Rollout(decision, decision, None, None, rewards, apart)
    advantages = queues.estimate_advantages(rollout, np.array([control]))
    scale = np.sqrt(np.square(expected).sum(0) / [4, 2]) + queues.USUAL_ADVANTAGES[control]
    assert advantages[:, 0] == pytest.approx(expected / scale)
    assert np.array_equal(advantages[:, 1], -advantages[:, 0])


ONE_USER = {"n_cells": 1, "users_per_cell": 1, "n_subcarriers": 2, "episode_frames": 24, "shadowing_db": 0}
ONE_USER |= {"user_positions_m": [[300, 0]], "p_max_dbm": 26}
LIGHT_AND_DEEP = [[0.9, 0.02, 0], [0.01, 0.02, 0]]


def after_training(seed=0, **settings):
    """Return the `info` of unseen episodes before and after a short run, with frames and envs as axes."""
    config, rng = queues.Config(width=8, n_stations=96, learning_rate=0.04), np.random.default_rng(seed)
    trainer, envs = queues.Trainer(config, rng), queues.make_envs(TRAFFIC, ONE_USER | settings, config)

    def infos():
        frames = [info for *_, info in play(envs, agent_in(envs, trainer.policy))]
        return {name: np.stack([info[name] for info in frames]) for name in frames[0]}

    before = infos()
    for update in range(24):
        trainer.update(envs, update / 24, rng)
    return before, infos()


@pytest.mark.slow
def test_it_learns_to_let_bits_gather_where_waiting_is_cheap():
    def learns(seed):
        before, after = after_training(seed, arrival_rate_bps=3e5, backlog_price=0.03)
        sends_seldom = (after["power_w"] > 0).mean() < 0.5 * (before["power_w"] > 0).mean()
        return sends_seldom and after["delivered_bits"].sum() > 0.5 * after["arrived_bits"].sum()

    # At this high learning rate about one run in ten stops sending, and rounding decides which.
    assert sum(learns(seed) for seed in range(3)) >= 2


@pytest.mark.slow
def test_it_learns_a_low_power_where_energy_is_dear_and_a_high_power_where_waiting_is():
    def gain_db(**settings):
        before, after = (info["power_w"][info["power_w"] > 0] for info in after_training(**settings))
        return 10 * np.log10(after.mean() / before.mean())

    assert gain_db(arrival_rate_bps=3e5, backlog_price=5, sleep_fraction=1) < -3
    assert gain_db(arrival_rate_bps=4e6, backlog_price=5) > 3


@pytest.mark.slow
def test_it_learns_the_sleep_level_that_saves_most():
    settings = {"arrival_rate_bps": 3e4, "sleep_fraction": 0.9, "sleep_levels": LIGHT_AND_DEEP}
    before, after = after_training(**settings)
    assert not (before["sleep_level"] == 2).any() and (after["sleep_level"] == 2).mean() > 0.7


@pytest.mark.slow
def test_training_and_acting_call_no_rate_formula_or_baseline_except_through_the_env():
    queues.train(SLEEP, TINY, 1, n_stations=2)  # Compiling is slow while every call is noted.
    called = functions_called(lambda: queues.train(SLEEP, TINY, 1, n_stations=2), "reset", "step")
    assert "ee_agents.reference.reinforce_queues.estimate_advantages" in called
    models = ("ee_baselines", "ee_gym.model.metrics", "ee_gym.model.links", "ee_gym.tasks.traffic.kernels")
    harmless = {"check_power", "membership", "total_weight", "cell_weights", "_fit_slots", "<genexpr>"}
    assert {name.rpartition(".")[2] for name in called if name.startswith(models)} <= harmless | {
        "<listcomp>"
    }
    assert not [name for name in called if name.endswith(".problem")]  # That is the true channel.


@pytest.mark.slow
def test_a_copy_outside_the_checkout_runs_as_a_script(monkeypatch, capsys, validate_on_few_drops):
    shutil.copy(queues.__file__, "mine.py")
    monkeypatch.setattr(sys, "argv", ["mine.py", "--frames=1", f"--settings={json.dumps(TINY)}"])
    runpy.run_path("mine.py", run_name="__main__")
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("reinforce", "threshold", "validation drops"))


def test_the_file_refuses_full_buffers():
    with pytest.raises(ValueError, match="needs an env with traffic"):
        queues.train("EECluster-v0", TINY, 1)


@pytest.mark.slow
def test_a_run_is_saved_resumed_and_loaded_for_another_size(validate_on_few_drops):
    env, larger = gym.make(SLEEP, **TINY), gym.make_vec(SLEEP, 2, n_cells=2, episode_frames=30)
    first = ee_agents.train(env, "reinforce", steps=1, net_arch=[4] * 3, out="run", progress=False)
    resumed = ee_agents.train(steps=first.training["steps_done"] + 1, out="run", resume=True, progress=False)
    assert resumed.training["agent"] == "reinforce_queues" and resumed.fingerprint != first.fingerprint
    with pytest.warns(UserWarning, match="was not trained for this env"):
        loaded = ee_agents.load("run", larger)
    reference = agent_in(larger, resumed._network._layers)
    for (_, ours, *_), (_, theirs, *_) in zip(
        list(play(larger, loaded)), play(larger, reference), strict=True
    ):
        assert np.array_equal(ours, theirs)
    with pytest.raises(ValueError, match=r"state has shape \(1, 2, 6\)"):
        loaded.predict(larger.reset()[0], np.zeros((1, 2, 6)))


@pytest.mark.parametrize("call", [ee_agents.train, lambda env, kind: ee_agents.pretrained(kind, env)])
def test_minimum_rates_are_refused_with_what_would_work(call):
    with pytest.raises(ValueError, match=r"'planner'.*'ppo'"):
        call("EEClusterMinRate-v0", "reinforce")


@pytest.mark.parametrize("widths", [[8, 8], [8, 8, 4]])
def test_widths_that_the_networks_cannot_have_are_refused(widths):
    with pytest.raises(ValueError, match="net_arch"):
        ee_agents.train(TRAFFIC, "reinforce", net_arch=widths)
