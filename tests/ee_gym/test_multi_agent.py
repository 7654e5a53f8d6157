import warnings

import gymnasium as gym
import numpy as np
import pytest
import supersuit
from pettingzoo.test import parallel_api_test, parallel_seed_test

import ee_gym
from ee_gym.wrappers import DiscretePower, Wideband
from helpers import IDS, OBJECTIVES


@pytest.mark.parametrize("env_id", IDS)
def test_pettingzoos_own_tests_pass(env_id):
    with warnings.catch_warnings(action="error"):
        parallel_api_test(ee_gym.parallel_env(env_id), 150)
        parallel_seed_test(lambda: ee_gym.parallel_env(env_id))


@pytest.mark.parametrize("scheduling", ["rule", "agent"])
@pytest.mark.parametrize("env_id", IDS)
def test_the_stations_together_are_the_central_env(env_id, scheduling):
    settings = {"users_per_cell": [1, 2, 4], "scheduling": scheduling, "episode_frames": 5}
    stations, central = ee_gym.parallel_env(env_id, **settings), gym.make(env_id, **settings)
    views, state, rng = stations.reset(seed=2)[0], central.reset(seed=2)[0], np.random.default_rng(0)
    users = {"bs_0": slice(0, 1), "bs_1": slice(1, 3), "bs_2": slice(3, 7)}
    # The task's entries for the users, for the stations, and for all.
    sizes = {IDS[3]: (7, 0, 0), IDS[4]: (7, 0, 1), IDS[6]: (14, 6, 0)}.get(env_id, (0, 0, 0))
    for _ in range(5):
        assert np.array_equal(stations.state(), state)
        levels, scores = (
            rng.uniform(-1, 1, (16, 3)),
            rng.uniform(-1, 1, (16 if scheduling == "agent" else int("MinRate" in env_id), 7)),
        )
        actions, depths = {}, rng.uniform(-1, 1, (int("Sleep" in env_id), 3))
        gains, by_user, by_station, common = np.split(state, len(state) - np.cumsum(sizes[::-1])[::-1])
        for m, (agent, own) in enumerate(users.items()):
            seen = np.roll(gains.reshape(-1, 3, 7), -m, axis=1)[..., own]
            parts = seen, by_user.reshape(-1, 7)[:, own], by_station.reshape(-1, 3)[:, m], common
            assert np.array_equal(views[agent], np.concatenate(parts, axis=None))
            assert views[agent] in stations.observation_space(agent)
            actions[agent] = np.concatenate([levels[:, m], scores[:, own], depths[:, m]], axis=None)
            assert actions[agent].shape == stations.action_space(agent).shape
        views, rewards, _, truncations, _ = stations.step(actions)
        state, reward, _, truncated, _ = central.step(np.concatenate([levels, scores, depths], axis=None))
        assert (rewards, truncations) == (dict.fromkeys(users, reward), dict.fromkeys(users, truncated))
    assert stations.agents == []


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_an_own_cell_reward_is_the_objective_of_that_cells_slots(objective):
    stations, central = ee_gym.parallel_env(reward="own_cell", objective=objective), gym.make("EECluster-v0")
    stations.reset(seed=0), central.reset(seed=0)
    rewards = stations.step({agent: np.zeros(16) for agent in stations.agents})[1]
    info = central.step(np.zeros(48))[-1]
    rate, consumed_w = info["slot_rate"][:, 1] / 1e6, info["slot_consumed_power_w"][:, 1]
    expected = {
        "gee": rate.sum() / consumed_w.sum(),
        "sum_ee": (rate / consumed_w).sum() / 48,
        "prod_ee": np.prod(rate / consumed_w) ** (1 / 16),
        "sum_rate": rate.sum(),
    }
    assert rewards["bs_1"] == pytest.approx(expected[objective])


@pytest.mark.parametrize("env_id", IDS[3:5])
def test_own_cell_costs_add_up_to_the_shared_one(env_id):
    rewards = {}
    for kind in ("shared", "own_cell"):
        stations = ee_gym.parallel_env(env_id, reward=kind)
        stations.reset(seed=0)
        for _ in range(3):
            rewards[kind] = stations.step(
                {agent: np.zeros(stations.action_space(agent).shape) for agent in stations.agents}
            )[1]
    assert sum(rewards["own_cell"].values()) == pytest.approx(rewards["shared"]["bs_0"])


def test_a_missing_or_misshapen_action_is_refused():
    stations = ee_gym.parallel_env()
    stations.reset(seed=0)
    with pytest.raises(ValueError, match="must have the keys"):
        stations.step({"bs_0": np.zeros(16)})
    with pytest.raises(ValueError, match="action of bs_0 has shape"):
        stations.step(dict.fromkeys(stations.agents, 0.0))


@pytest.mark.parametrize(("reward", "costs"), [("own_cell", [12, 0, 0]), ("shared", [12, 12, 12])])
def test_a_stations_cost_follows_its_reward_and_it_has_its_users_missing_bits(reward, costs):
    stations = ee_gym.parallel_env(
        "EEClusterMinRate-v0", reward=reward, min_rate_bps=[1e6, 2e6, 3e6, *[0] * 6]
    )
    stations.reset(seed=0)
    while stations.agents:
        infos = stations.step(dict.fromkeys(stations.agents, np.full(19, -1)))[-1]
    assert [info["cost"] for info in infos.values()] == pytest.approx(costs)
    assert infos["bs_0"]["missing_bits"] == pytest.approx([2e6, 4e6, 6e6])
    assert infos["bs_1"]["missing_bits"].tolist() == [0, 0, 0]


def test_a_station_has_its_users_counts_of_traffic():
    settings = {"users_per_cell": [1, 2, 4], "arrival_rate_bps": 5e6}
    stations, central = ee_gym.parallel_env(IDS[3], **settings), gym.make(IDS[3], **settings)
    stations.reset(seed=0), central.reset(seed=0)
    for _ in range(3):
        own = stations.step(dict.fromkeys(stations.agents, np.zeros(16)))[-1]["bs_1"]
        whole = central.step(np.zeros(48))[-1]
    for name in ("arrived_bits", "delivered_bits", "dropped_bits", "queued_bits"):
        assert np.array_equal(own[name], whole[name][1:3])


@pytest.mark.parametrize("wrap", [lambda env: env, Wideband, DiscretePower])
def test_supersuit_skips_frames_and_the_envs_seed_decides_how_many(wrap):
    def lengths(n_frames, seed):
        env = supersuit.frame_skip_v0(wrap(ee_gym.parallel_env(IDS[3], episode_frames=24)), n_frames)
        env.reset(seed=seed)
        played = [0]
        while env.agents:
            env.step({agent: env.action_space(agent).sample() for agent in env.agents})
            played.append(len(env.unwrapped._central._rewards))
        return np.diff(played).tolist()

    assert lengths(4, seed=0) == [4] * 6
    assert lengths((1, 4), seed=0) == lengths((1, 4), seed=0) != lengths((1, 4), seed=1)
