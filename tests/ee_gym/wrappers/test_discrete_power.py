import gymnasium as gym
import numpy as np
import pytest

from ee_gym.wrappers.discrete_power import DiscretePower
from ee_gym.wrappers.per_subcarrier import PerSubcarrier


def test_on_one_subcarrier_the_digits_of_an_action_are_the_stations_levels():
    env = DiscretePower(PerSubcarrier(gym.make("EECluster-v0")), levels=[-1, 0.25, 1])
    assert env.action_space == gym.spaces.Discrete(27)
    assert env.action(np.int64(2 * 9 + 0 * 3 + 1)).tolist() == [1, -1, 0.25]
    assert gym.make(env.spec).action(1).tolist() == [-1, -1, 0.25]


@pytest.mark.parametrize(
    ("p_max_dbm", "expected_w"),
    [
        (30, [0, 0.004, 0.01, 0.025, 1]),
        (40, [0, 0.004, 0.01, 0.025, 10]),
        (0, [0, 6.3e-5, 1.6e-4, 4e-4, 1e-3]),
    ],
)
def test_on_whole_frames_the_levels_are_off_the_limit_and_4_db_steps_around_the_reference(
    p_max_dbm, expected_w
):
    env = DiscretePower(
        gym.make("EECluster-v0", n_cells=5, n_subcarriers=1, p_max_dbm=p_max_dbm, static_power_w=0.38)
    )
    assert env.action_space == gym.spaces.MultiDiscrete([5] * 5)
    env.reset(seed=0)
    assert env.step(range(5))[-1]["power_w"].ravel() == pytest.approx(expected_w, rel=0.16)
    assert DiscretePower(env.env, 2).action([0, 1, 0, 0, 0]).tolist() == [-1, 1, -1, -1, -1]


def test_an_agent_that_schedules_picks_a_seat_for_each_slot():
    np.savez(
        "own.npz", gain=np.where(np.arange(2)[:, None] == [1, 0, 1, 1], 1e3, 1)[None], serving=[1, 0, 1, 1]
    )
    env = DiscretePower(gym.make("EECluster-v0", channels="own.npz", scheduling="agent"))
    assert env.action_space.nvec.tolist() == [5, 5, 1, 3]
    env.reset(seed=0)
    assert env.step([4, 4, 0, 1])[-1]["user"].tolist() == [[1, 2]]


def test_what_is_no_choice_is_refused():
    whole, split = gym.make("EECluster-v0", n_subcarriers=1), gym.make("EEClusterPerSubcarrier-v0")
    for env, action in [
        (whole, [0, 0, 5]),
        (whole, [0, -1, 0]),
        (whole, [0, 0.5, 0]),
        (split, 125),
        (split, -1),
        (split, [1, 2]),
    ]:
        with pytest.raises(ValueError, match="action must be"):
            DiscretePower(env).action(action)
    for env, levels, message in [
        (whole, 1, "levels must be"),
        (whole, [0, 2], "at most 1"),
        (gym.make("EEClusterPerSubcarrier-v0", n_cells=19), 5, "too many joint actions"),
        (gym.wrappers.RescaleAction(whole, np.float32(0), np.float32(1)), 5, "the env's own actions"),
    ]:
        with pytest.raises(ValueError, match=message):
            DiscretePower(env, levels)


def test_with_minimum_rates_each_user_takes_one_of_as_many_priorities():
    env = DiscretePower(gym.make("EEClusterMinRate-v0", n_cells=1, n_subcarriers=1), [-1, 0.5, 1])
    assert env.action([1, 0, 1, 2]).tolist() == [0.5, -1, 0, 1]
