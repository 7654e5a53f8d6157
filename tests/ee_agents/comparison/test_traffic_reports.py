import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import DQN, PPO

import ee_agents
import ee_gym
from ee_agents.comparison.by_task.traffic_sleep import PacketsAndLevels, _throughputs_bps, user_throughput
from ee_gym.unwrapping import make_scenario
from ee_gym.wrappers import DiscretePower, Wideband
from helpers import TINY

SMALL = TINY | {"episode_frames": 20}


def sleep_env():
    """One link that carries a file in a frame."""
    np.savez("strong.npz", gain=np.full((100, 40, 8, 1, 1), 1e12), serving=[0])
    settings = {"sleep_levels": [[0.5, 0.06, 0]], "arrival_rate_bps": 3e4, "episode_frames": 40}
    return gym.make("EEClusterTraffic-v0", channels="strong.npz", **settings)


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_notes_and_the_plot_show_the_best_policy_beside_the_bound_which_gets_no_bar():
    report = ee_agents.compare(sleep_env(), {}, drops=3)
    best, panel = max(report.rows, key=lambda row: row["reward"]), report.plot().axes[1]
    note = next(note for note in report.notes if f"best known policy here is {best['policy']}," in note)
    assert f"of {best['reward']:.6f}" in note and f"exceeds {best['reward_bound']:.6f}" in note
    lines = {line.get_label(): line.get_xdata()[0] for line in panel.lines}
    assert lines[f"Best known: {best['policy']}"] == best["percent_above_threshold"]
    bound = 100 * (1 - best["reward_bound"] / report["threshold"]["reward"])
    assert lines["Bound, which may be out of reach"] == pytest.approx(bound)
    assert len(panel.patches) == len(report.rows)


@pytest.mark.slow
def test_a_report_on_sleep_has_the_energy_saved_the_throughput_and_the_levels():
    env = sleep_env()
    send, sleep = (env.unwrapped.action_for(np.full((8, 1), 1e-3), sleep_level=level) for level in (0, 1))
    policies = {"at once": lambda seen: send, "never": lambda seen: sleep}
    report = ee_agents.compare(env, policies, drops=20)
    at_once, never, micro_w = report["at once"], report["never"], report["micro_sleep"]["consumed_power_w"]
    assert at_once["mean_upt_bps"] == at_once["p5_upt_bps"] == pytest.approx(12_000 / 0.02)
    assert (at_once["level_0_percent"], never["level_1_percent"]) == (100, 100)
    assert never["energy_saved_percent"] == pytest.approx(100 * (1 - 8 * 0.25 * 0.1 * 0.5 / micro_w))
    assert (never["p5_upt_bps"], never["mean_upt_bps"], never["upt_lost_percent"]) == (0, 0, 100)
    assert {"timer", "threshold"} < report.by_drop.keys() and "max_weight" not in report.by_drop
    report.save("out")


@pytest.mark.parametrize(
    ("arrived", "delivered", "dropped", "expected"),
    [
        ([2, 0, 0, 0], [0, 1, 0, 1], [0, 0, 0, 0], (1 + 1 / 3) / 2),
        ([1, 2, 0, 0], [0, 0.5, 0.75, 0.25], [0, 0, 0, 0], (1 / 2 + 0.5 / 2 + 0) / 3),  # Two are unfinished.
        ([3, 0, 1, 5], [0, 1, 0, 0.25], [2, 0, 0, 4], (1 + 0 + 0 + 0.25) / 4),  # The last five had no time.
        ([1, 1, 1, 1], [0, 0, 0, 0], [0, 0, 0, 0], 0),
        ([0, 0, 0, 1], [0, 0, 0, 0], [0, 0, 0, 0], np.nan),
    ],
)
def test_a_users_throughput_is_the_mean_of_its_files_served_bits_over_their_time(
    arrived, delivered, dropped, expected
):
    found = user_throughput(*np.array([arrived, delivered, dropped], float))
    assert found == pytest.approx(expected, nan_ok=True)


def test_each_user_counts_once_in_the_throughput_however_many_files_it_has():
    scenario = make_scenario("EEClusterSleep-v0", n_cells=1, episode_frames=2)
    tally, files = PacketsAndLevels(scenario), np.array([[1, 9, 0]] * 20) * 115_200  # 20 drops of 3 users
    for arrived, delivered in [(files, 0 * files), (0 * files, files * [1, 0, 0])]:
        counts = {"arrived_bits": arrived, "delivered_bits": delivered, "dropped_bits": 0 * files}
        tally.add(counts | {"queued_bits": files - delivered, "sleep_level": np.zeros((20, 1))})
    assert _throughputs_bps(scenario, tally.by_drop()) == pytest.approx((115_200 / 0.005 / 2, 0))


@pytest.mark.slow
def test_a_sweep_draws_energy_saved_against_throughput_lost():
    result = ee_agents.sweep(sleep_env(), {}, "backlog_price", [0.3, 3], drops=4, optimum=False)
    panel, rows = result.plot().axes[-1], result["threshold"]
    points = [[row["upt_lost_percent"], row["energy_saved_percent"]] for row in rows]
    assert points in [line.get_xydata().tolist() for line in panel.lines]
    assert rows[0]["energy_saved_percent"] > rows[1]["energy_saved_percent"]


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.usefixtures("validate_on_few_drops")
def test_one_sweep_may_hold_traffic_with_and_without_sleep_levels():
    env, small = gym.make("EEClusterTraffic-v0", **TINY), {"drops": 2, "optimum": False, "progress": False}
    result = ee_agents.sweep(env, [], "sleep_levels", [None, "category_1"], **small)
    assert "| micro_sleep | - | 0.0 |" in result.to_markdown(["energy_saved_percent"])
