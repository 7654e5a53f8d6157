import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import DQN, PPO

import ee_agents
import ee_gym
from ee_gym.wrappers import DiscretePower, Wideband
from helpers import TINY

SMALL = TINY | {"episode_frames": 20}


def sleep_env():
    """One link that carries a file in a frame."""
    np.savez("strong.npz", gain=np.full((100, 40, 8, 1, 1), 1e12), serving=[0])
    settings = {"sleep_levels": [[0.5, 0.06, 0]], "arrival_rate_bps": 3e4, "episode_frames": 40}
    return gym.make("EEClusterTraffic-v0", channels="strong.npz", **settings)


def test_a_report_gives_the_lead_over_threshold_and_a_bound_on_the_mean():
    env = gym.make("EEClusterTraffic-v0", **SMALL)
    report = ee_agents.compare(env, {"threshold": "max_power"}, drops=30)
    best, mine = report["threshold baseline"], report["threshold"]
    assert report["max_weight"]["percent_above_strongest"] == best["percent_above_threshold"] == 0
    assert mine["percent_above_threshold"] == pytest.approx(100 * (1 - mine["reward"] / best["reward"]))
    assert best["cost_above_bound_percent"] == pytest.approx(
        100 * (best["reward"] / best["reward_bound"] - 1)
    )
    assert best["cost_above_bound_percent"] > 0 and best["reward_bound_interval"] > 0
    assert "bounds the mean" in str(report) and "energy_saved_percent" not in best
    assert "reward_bound" not in ee_agents.compare(env, {}, drops=2, optimum=False)["threshold"]


def test_a_report_on_sleep_has_the_energy_saved_the_throughput_and_the_levels():
    env = sleep_env()
    send, sleep = (env.unwrapped.action_for(np.full((8, 1), 1e-3), sleep_level=level) for level in (0, 1))
    policies = {"at once": lambda seen: send, "never": lambda seen: sleep}
    report = ee_agents.compare(env, policies, drops=20)
    at_once, never, micro_w = report["at once"], report["never"], report["micro_sleep"]["consumed_power_w"]
    assert at_once["mean_upt_bps"] == at_once["p5_upt_bps"] == pytest.approx(12_000 / 0.02)
    assert (at_once["level_0_percent"], never["level_1_percent"]) == (100, 100)
    assert never["energy_saved_percent"] == pytest.approx(100 * (1 - 8 * 0.25 * 0.1 * 0.5 / micro_w))
    assert 12_000 / 0.8 <= never["p5_upt_bps"] < never["mean_upt_bps"] <= 12_000 / 0.1
    assert {"timer", "threshold"} < report.by_drop.keys() and "max_weight" not in report.by_drop
    report.save("out")


def test_a_sweep_draws_energy_saved_against_throughput_lost():
    result = ee_agents.sweep(sleep_env(), {}, "backlog_price", [0.3, 3], drops=4, optimum=False)
    panel, rows = result.plot().axes[-1], result["threshold"]
    points = [[row["upt_lost_percent"], row["energy_saved_percent"]] for row in rows]
    assert points in [line.get_xydata().tolist() for line in panel.lines]
    assert rows[0]["energy_saved_percent"] > rows[1]["energy_saved_percent"]


def test_compare_finds_wideband_by_itself():
    env = gym.make("EEClusterTraffic-v0", **SMALL)
    shared = ee_agents.with_env(
        lambda seen: np.array([1, 0.5]), Wideband(ee_gym.parallel_env("EEClusterTraffic-v0", **SMALL))
    )
    ppo = PPO("MlpPolicy", Wideband(gym.make(env.spec)), seed=0)
    ppo.policy.action_net.weight.data[:], ppo.policy.action_net.bias.data[:] = 0, 0.5
    dqn = DQN("MlpPolicy", DiscretePower(Wideband(gym.make(env.spec)), [0.5, 0.5]), buffer_size=10)
    policies = {"plain": lambda seen: np.full(4, 0.5), "ppo": ppo, "dqn": dqn, "shared": shared}
    report = ee_agents.compare(env, policies, drops=3, optimum=False)
    assert [report[name]["reward"] for name in policies] == pytest.approx([report["plain"]["reward"]] * 4)
