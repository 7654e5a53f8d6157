import gymnasium as gym
import numpy as np
import pytest

from helpers import IDS, TINY


def played(env_id, n_frames, level=-0.9, **settings):
    """The env, and the observation and `info` after some frames at one level of every action."""
    env = gym.make(env_id, **TINY | settings)
    env.reset(seed=0)
    infos = []
    for _ in range(n_frames):
        observation, *_, info = env.step(np.full(env.action_space.shape, level))
        infos.append(info)
    return env.unwrapped, observation, infos


@pytest.mark.parametrize("env_id", IDS)
def test_a_batch_of_any_shape_decodes_as_its_observations_do_in_both_envs(env_id):
    env, observation, _ = played(env_id, 3)
    single = env.decode(observation)
    batch = gym.make_vec(env_id, 1, **TINY).decode(np.tile(observation, (2, 3, 1)))
    assert batch.keys() == single.keys()
    for name, part in single.items():
        assert batch[name].shape == (2, 3, *part.shape) and np.array_equal(batch[name][1, 2], part), name


def test_the_gain_is_the_frames_own():
    env, observation, _ = played("EECluster-v0", 1)
    assert env.decode(observation).keys() == {"gain"}
    assert env.decode(observation)["gain"] == pytest.approx(env.problem.gain, rel=1e-5)


def test_the_long_term_gain_is_the_mean_over_the_fading():
    env, observation, _ = played("EEClusterMinRate-v0", 1, n_subcarriers=4000)
    parts = env.decode(observation)
    assert parts["long_term_gain"] == pytest.approx(parts["gain"].mean(axis=0, keepdims=True), rel=0.06)


def test_queues_are_in_bits_and_loads_in_bits_per_second():
    settings = {"arrival_rate_bps": [1e6, 2e6, 3e6, 4e6], "load_profile": [[1, 2]]}
    env, observation, infos = played("EEClusterTraffic-v0", 3, level=-1, **settings)
    parts = env.decode(observation)
    assert parts["queued_bits"].any() and parts["queued_bits"] == pytest.approx(infos[-1]["queued_bits"])
    assert parts["arrival_rate_bps"] == pytest.approx([0.5e6, 1e6, 3e6, 4e6])


def test_a_sleeping_station_has_its_level_and_sends_after_its_frames_to_wake():
    env, observation, _ = played("EEClusterSleep-v0", 2, level=1, episode_frames=100, arrival_rate_bps=2e7)
    parts = env.decode(observation)
    assert parts["sleep_level"].tolist() == [2, 2]
    wake = env.action_for(np.full((2, 2), 0.1))
    is_silent = [env.step(wake)[-1]["radiated_power_w"] == 0 for _ in range(20)]
    assert parts["frames_to_wake"].tolist() == [is_silent.index(False)] * 2


def test_minimum_rates_count_down_the_bits_and_the_frames():
    env, observation, infos = played("EEClusterMinRate-v0", 2, level=0, min_rate_bps=[0, 5e6, 5e6, 5e6])
    received_bits = sum(info["user_rate"] for info in infos) * env.frame_s
    parts = env.decode(observation)
    assert parts["remaining_frames"] == 4
    assert parts["remaining_bits"] == pytest.approx([0, *(5e6 * 6 * env.frame_s - received_bits[1:])])


def test_a_wrong_observation_is_refused():
    with pytest.raises(ValueError, match="observation has shape"):
        gym.make("EECluster-v0").unwrapped.decode(np.zeros(5))
