import gymnasium as gym
import numpy as np
import pytest

import ee_gym
from ee_baselines import policy
from ee_baselines.policies.validation import play
from ee_baselines.tasks.traffic.drift import MaxWeight
from ee_baselines.tasks.traffic.timer import Timer
from ee_gym.support.seeding import Part, drop_ids
from ee_gym.unwrapping import make_scenario
from helpers import TINY


def played(scenario, player, drops=8):
    """The mean cost, and each entry of `info` by frame and drop."""
    player = policy(player, scenario) if isinstance(player, str) else player
    rewards, infos = zip(*play(scenario, player, drop_ids(Part.VALIDATION, 1, range(drops))), strict=True)
    return -np.mean(rewards), {name: np.array([info[name] for info in infos]) for name in infos[0]}


@pytest.mark.parametrize(("load", "tuned", "lead"), [(1e5, (4, 16, 4), 0.002), (1e6, (0.5, 1, 1), 0.009)])
def test_threshold_is_cheaper_than_tuned_max_weight(load, tuned, lead):
    scenario = make_scenario("EEClusterTraffic-v0", arrival_rate_bps=load)
    cost, rival = (played(scenario, one, 24)[0] for one in ("threshold", MaxWeight(scenario, tuned)))
    assert cost < (1 - lead) * rival


def test_its_powers_just_empty_the_queues():
    _, info = played(make_scenario("EEClusterTraffic-v0", arrival_rate_bps=3e5), "threshold")
    sends = (info["power_w"].sum(axis=2) > 0).repeat(3, axis=-1)
    assert (info["queued_bits"] - info["arrived_bits"])[sends].sum() < 0.02 * info["delivered_bits"].sum()


@pytest.mark.parametrize(("gain", "packets"), [(4.0, 2), (0.05, 40)])
def test_it_neither_hurries_nor_overpays_for_a_user_in_a_deep_fade(gain, packets):
    """At full power a frame carries 4 packets in the first case, and in the second 800 bits for 0.3 J."""
    channels = ee_gym.load_channels(np.full((16, 1, 1), gain), serving=[0])
    env = gym.make("EEClusterTraffic-v0", channels=channels, arrival_rate_bps=1e5)
    observation = env.reset(seed=0)[0]
    observation[-1] = packets / 50
    assert (policy("threshold", env).predict(observation)[0] == -1).all()


def test_it_does_not_idle_awake_over_the_last_bits_of_a_file():
    scenario = make_scenario("EEClusterSleep-v0")
    with_weak_users = drop_ids(Part.VALIDATION, 5, range(3, 9, 5))
    infos = [info for _, info in play(scenario, policy("threshold", scenario), with_weak_users)]
    assert np.mean([(info["sleep_level"] == 0) & ~info["power_w"].any(axis=1) for info in infos]) < 0.01


def test_it_sends_before_packets_are_dropped_even_if_waiting_is_free():
    _, info = played(make_scenario("EEClusterTraffic-v0", backlog_price=0, arrival_rate_bps=5e5), "threshold")
    assert info["dropped_bits"].sum() < 0.005 * info["arrived_bits"].sum()
    assert 0 < (info["power_w"].sum(axis=2) > 0).mean() < 0.25


def test_it_keeps_room_for_whole_files_in_a_small_buffer():
    scenario = make_scenario(
        "EEClusterSleep-v0", backlog_price=0, queue_packets=5, load_profile=None, episode_frames=300
    )
    _, info = played(scenario, "threshold", 2)
    assert info["dropped_bits"].sum() < 0.01 * info["arrived_bits"].sum()


@pytest.mark.parametrize(
    ("frame_s", "episode_frames", "level"), [(0.005, 800, 1), (0.05, 800, 2), (0.0005, 32_000, 2)]
)
def test_an_idle_station_sleeps_deep_only_if_that_pays_within_an_episode(frame_s, episode_frames, level):
    """In category 2, deep sleep saves its extra energy after 14.5 s, and waking from it takes 10 s."""
    settings = {"sleep_levels": "category_2", "arrival_rate_bps": 0, "frame_s": frame_s}
    env = gym.make("EEClusterSleep-v0", **TINY | settings | {"episode_frames": episode_frames})
    action = policy("threshold", env).predict(env.reset(seed=0)[0])[0]
    assert (env.step(action)[-1]["sleep_level"] == level).all()


def test_each_station_sleeps_by_the_load_of_its_own_cell():
    scenario = make_scenario("EEClusterSleep-v0", load_profile=[[5, 100, 0]], episode_frames=100)
    level = played(scenario, "threshold", 4)[1]["sleep_level"]
    assert [set(level[..., m].ravel()) - {0} for m in range(3)] == [{2}, {1}, {2}]


@pytest.mark.parametrize(
    "settings",
    [
        {"energy_price": 0},
        {"backlog_price": 0, "drop_price": 0},
        {"arrival_rate_bps": 0},
        {"arrival_rate_bps": [0, 1e9, 5, 1e6]},
        {"queue_packets": 1},
        {"packet_bits": 1, "queue_packets": 10**6},
        {"sleep_levels": [[0.5, 0, 0], [0, 0.1, 0]], "sleep_fraction": 1},
        {"users_per_cell": [1, 3], "delay_frames": 1},
    ],
)
def test_it_plays_odd_settings(settings):
    scenario = make_scenario("EEClusterSleep-v0", **TINY | {"load_profile": None} | settings)
    for player in ("threshold", Timer(scenario, (1, 1))):
        assert np.isfinite(played(scenario, player, 2)[0])


def test_it_sleeps_deep_at_a_low_load_and_light_at_a_high_one():
    for load, level in ((3e4, 2), (6e5, 1)):
        scenario = make_scenario(
            "EEClusterSleep-v0", arrival_rate_bps=load, load_profile=None, episode_frames=100
        )
        cost, info = played(scenario, "threshold", 4)
        micro_cost, micro = played(scenario, "micro_sleep", 4)
        assert set(info["sleep_level"].ravel()) == {0, level} and not micro["sleep_level"].any()
        assert cost < micro_cost


@pytest.mark.slow
def test_the_timer_goes_deeper_with_idle_time_and_starts_again_with_the_episode():
    env = gym.make("EEClusterSleep-v0", arrival_rate_bps=0)
    timer, observation, state, levels = (
        Timer(env.unwrapped.scenario, (1, 0.5)),
        env.reset(seed=0)[0],
        None,
        [],
    )
    for _ in range(25):
        action, state = timer.predict(observation, state)
        observation, *_, info = env.step(action)
        levels.append(info["sleep_level"][0])
    assert levels == [0] * 5 + [1] * 17 + [2] * 3  # 5.96 and 20.9 frames, and 2 more to wake from light sleep
    assert timer.predict(observation, state, np.array([True]))[1][0].max() == 1
    with pytest.raises(ValueError, match="needs an env with sleep_levels"):
        policy("timer", gym.make("EEClusterTraffic-v0", **TINY))


@pytest.mark.parametrize("kind", [bool, int, float])
def test_the_timer_counts_idle_frames_whatever_the_type_of_episode_start(kind):
    env, state = gym.make("EEClusterSleep-v0", **TINY), None
    timer, idle = Timer(env.unwrapped.scenario, (1, 1)), env.reset(seed=0)[0]
    for is_start in (1, 0, 0, 1, 0, 0, 0):
        state = timer.predict(idle, state, np.array([is_start], kind))[1]
    assert (state[0] == 4).all()


@pytest.mark.filterwarnings("ignore:queue_packets")
@pytest.mark.parametrize("queue_packets", [50, 500])
def test_under_overload_max_weight_still_sends_where_its_tuning_starts(queue_packets):
    settings = {"arrival_rate_bps": 1e8, "queue_packets": queue_packets, "episode_frames": 8}
    scenario = make_scenario("EEClusterTraffic-v0", **settings)
    ours, best = (
        played(scenario, player, 2)[1]["delivered_bits"].sum()
        for player in (MaxWeight(scenario, (0.25, 0.25, 1)), "threshold")
    )
    assert ours > 0.5 * best
