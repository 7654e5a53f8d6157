import warnings

import gymnasium as gym
import numpy as np
import pytest

import ee_gym


def play(actions, **settings):
    env = gym.make("EEClusterTraffic-v0", **settings)
    env.reset(seed=0)
    return [(env.unwrapped.problem, *env.step(action)) for action in actions]


@pytest.mark.parametrize("scheduling", ["rule", "agent"])
def test_bits_are_conserved_and_queues_stay_within_their_capacity(scheduling):
    size = 48 + 144 * (scheduling == "agent")
    actions = np.random.default_rng(0).uniform(-2, 0.5, (100, size))
    totals, queued = dict.fromkeys(("arrived_bits", "delivered_bits", "dropped_bits"), 0), np.zeros(9)
    for problem, observation, *_, info in play(actions, arrival_rate_bps=3e6, scheduling=scheduling):
        assert (info["delivered_bits"] <= queued).all()
        assert (
            info["slot_rate"]
            <= ee_gym.evaluate(problem, info["power_w"], info["user"]).slot_rate * (1 + 1e-9)
        ).all()
        assert info["sum_rate"] * 0.02 == pytest.approx(info["delivered_bits"].sum())
        totals, queued = {name: total + info[name] for name, total in totals.items()}, info["queued_bits"]
        assert totals["arrived_bits"] == pytest.approx(
            totals["delivered_bits"] + totals["dropped_bits"] + queued
        )
        assert (
            observation[-9:] == pytest.approx(queued / 600_000)
            and 0 <= queued.min() <= queued.max() <= 600_000
        )
    assert totals["dropped_bits"].sum() > 0 and totals["delivered_bits"].sum() > 0
    assert totals["arrived_bits"].mean() / 2 == pytest.approx(3e6, rel=0.05)


def test_a_station_that_sends_nothing_draws_a_tenth_of_its_static_power():
    first, *_, last = play([np.tile([1, -1, -1], 16)] * 5)
    assert first[-1]["consumed_power_w"] == pytest.approx(2.4)  # The queues start empty.
    assert last[-1]["slot_consumed_power_w"].sum(axis=0) == pytest.approx([4 + 3.8 * 10**0.5, 0.8, 1.2])


def test_the_reward_charges_energy_backlog_and_drops_at_their_prices():
    prices = {"energy_price": 2, "backlog_price": 3, "drop_price": 5}
    _, _, reward, _, _, info = play([np.full(48, -1)] * 60, **prices)[-1]
    assert info["dropped_bits"].sum() > 0
    assert -reward == pytest.approx(
        2 * 2.4 * 0.02 + (3 * info["queued_bits"] + 5 * info["dropped_bits"]).sum() / 1e6
    )


def test_the_scheduler_moves_on_once_the_best_users_queue_is_empty():
    np.savez("unequal.npz", gain=np.tile([1e6, 1e4], (8, 1, 1)), serving=[0, 0])
    *_, before, (*_, info) = play([np.full(8, -1)] * 3 + [np.ones(8)], channels="unequal.npz")
    assert info["delivered_bits"] == pytest.approx(before[-1]["queued_bits"])
    assert (info["delivered_bits"] > 0).all()


def test_a_buffer_that_overflows_within_one_frame_gets_a_warning_with_the_loss():
    with pytest.warns(UserWarning, match="queue_packets is 50.* 70% of them.* about 207"):
        env = gym.make("EEClusterTraffic-v0", arrival_rate_bps=[1e8, *[0] * 8])
    with warnings.catch_warnings(action="error"):
        env.reset(options={"p_max_dbm": 30})
        env.reset(options={"queue_packets": 207})
        gym.make("EEClusterSleep-v0"), gym.make("EEClusterTraffic-v0", arrival_rate_bps=0, queue_packets=1)
    with pytest.warns(UserWarning, match="38% of them"):
        env.reset(options={"frame_s": 0.04})
    with pytest.warns(UserWarning, match="37% of them"):  # 1 / e of Poisson arrivals with a mean of 1
        gym.make_vec("EEClusterTraffic-v0", arrival_rate_bps=6e5, queue_packets=1)
