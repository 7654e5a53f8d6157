import gymnasium as gym
import numpy as np
import pytest

ID = "EEClusterSleep-v0"
UNITS_PER_W = 145 / (16 * 2.6)  # of TR 38.864, in which a station that sends draws 145 and more
FULL_W = 10 ** (38.06 / 10 - 3) / 16


def play(levels, power_w=0.0, **settings):
    """Station 0's power in the report's units, and the infos, as all are asked for each of `levels`."""
    env = gym.make(ID, **settings)
    env.reset(seed=0)
    action_for = env.unwrapped.action_for
    infos = [env.step(action_for(np.full((16, 3), power_w), sleep_level=level))[-1] for level in levels]
    return np.array([info["slot_consumed_power_w"][:, 0].sum() for info in infos]) * UNITS_PER_W, infos


def test_an_idle_station_draws_55_and_a_full_one_280():
    power, _ = play([0] * 4, FULL_W, arrival_rate_bps=1e9, load_profile=None)
    assert power == pytest.approx([55, 280, 280, 280], rel=1e-5)


@pytest.mark.parametrize(("level", "waking", "energy"), [(2, 10, 1200), (1, 2, 5090)])
def test_200_ms_of_sleep_cost_what_the_report_says(level, waking, energy):
    power, infos = play([level] * (40 - waking) + [0] * (waking + 1))
    assert 5 * power[:40].sum() == pytest.approx(energy)
    assert [info["sleep_level"][0] for info in infos] == [level] * 40 + [0]


def test_a_station_wakes_before_it_enters_another_level():
    power, infos = play([1, 2, 1, 2, 2])
    assert [info["sleep_level"][0] for info in infos] == [1, 1, 1, 2, 2]
    assert power == pytest.approx([25 + 90 / 5, 25, 25, 1 + 1000 / 5, 1])


@pytest.mark.parametrize("scheduling", ["rule", "agent"])
@pytest.mark.parametrize("seed", range(3))
def test_for_any_actions_the_accounts_hold(seed, scheduling):
    rng = np.random.default_rng(seed)
    table = np.c_[[0.5, 0.2, 0.1], rng.permutation([0, 0.004, 0.017]), rng.uniform(0, 0.02, 3)]
    rates = rng.uniform(0, 2e7, 9).tolist()
    settings = {"sleep_levels": table, "arrival_rate_bps": rates, "queue_packets": 4, "load_profile": [1, 2]}
    env = gym.make(ID, scheduling=scheduling, **settings)
    env.reset(seed=seed)
    share, entry_s = np.append(1, table[:, 0]), np.append(0, table[:, 2])
    wake_frames, gamma = np.append(0, np.ceil(table[:, 1] / 0.005)), env.unwrapped.scenario.amplifier_factor
    queued, wanted, sent = np.zeros(9), np.zeros(3, int), 0
    level, waking = np.zeros(3, int), np.full(3, -1)  # Waking frames that are left; −1 if it does not wake.
    for _ in range(300):
        action = rng.uniform(-1.5, 1.5, env.action_space.shape)
        wanted = np.where(rng.random(3) < 0.3, rng.choice([0, 0, 0, 1, 2, 3], 3), wanted)
        action[-3:] = (wanted + rng.uniform(0.01, 0.99, 3)) / 2 - 1
        observation, reward, *_, info = env.step(action)

        waking = np.where((waking < 0) & (wanted != level), wake_frames[level], waking)
        enters = waking == 0
        level, waking = np.where(enters, wanted, level), np.maximum(waking - 1, -1)
        radiated_w = info["power_w"].sum(axis=0)
        assert np.array_equal(info["sleep_level"], level) and not radiated_w[level > 0].any()
        resting_w = 41.6 * 55 / 145 * (share[level] + enters * entry_s[level] / 0.005)
        consumed_w = np.where(radiated_w > 0, 41.6 + gamma * radiated_w, resting_w)
        assert info["slot_consumed_power_w"].sum(axis=0) == pytest.approx(consumed_w)
        assert np.array_equal(info["power_w"] > 0, info["slot_rate"] > 0)
        assert not info["delivered_bits"][level.repeat(3) > 0].any()
        queued += info["arrived_bits"] - info["dropped_bits"] - info["delivered_bits"]
        assert info["queued_bits"] == pytest.approx(queued, abs=1e-3)
        bits_cost = (queued + 200 * info["dropped_bits"]).sum() / 1e6
        assert -reward == pytest.approx(0.005 * consumed_w.sum() + bits_cost)

        level, waking = np.where(waking == 0, 0, level), np.where(waking == 0, -1, waking)
        assert observation[-6:-3] * 3 == pytest.approx(level)
        assert observation[-3:] * 4 == pytest.approx(np.where(waking > 0, waking, wake_frames[level]))
        sent += info["delivered_bits"].sum()
    assert sent > 1e6


def test_each_drop_draws_a_load_from_the_profile_and_the_observation_tells_it():
    rates = np.arange(1, 10) * 1e8
    envs = gym.make_vec("EEClusterTraffic-v0", 40, arrival_rate_bps=rates, load_profile=[0, 30, 120])
    load = envs.reset(seed=0)[0][:, -9:] * 9e8
    assert set(np.round(load / rates, 4).ravel()) == {0, 0.25, 1}
    arrived = sum(envs.step(np.zeros(envs.action_space.shape))[-1]["arrived_bits"] for _ in range(50))
    assert arrived == pytest.approx(load, rel=0.1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sleep_levels": "category_3"}, "category_1"),
        ({"sleep_levels": [0.5, 0.1, 0]}, "rows of"),
        ({"sleep_levels": [[25, 0.006, 90]]}, "shares of micro sleep's"),
        ({"sleep_levels": [[0.5, -1, 0]]}, "sleep_levels"),
        ({"load_profile": [0, 0]}, "positive number"),
        ({"load_profile": [[[1, 2]]]}, "a list of numbers"),
        ({"load_profile": [1, np.nan]}, "load_profile"),
        ({"arrival_rate_bps": [1, 2]}, "one for each user"),
    ],
)
def test_bad_tables_and_profiles_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        gym.make(ID, **settings)


@pytest.mark.slow
def test_the_picture_shows_who_sleeps():
    env, pictures = gym.make(ID, render_mode="rgb_array"), []
    for level in (0, [0, 2, 0]):
        env.reset(seed=0)
        env.step(env.unwrapped.action_for(np.zeros((16, 3)), sleep_level=level))
        pictures.append(env.render())
    assert [picture[115, 570, 0] for picture in pictures] == [234, 51]  # in the row of station 1


def test_stations_that_draw_nothing_have_an_efficiency_of_0():
    power, (info,) = play([1], sleep_levels=[[0, 0.05, 0]])
    assert [power[0], info["gee"], info["sum_ee"], info["prod_ee"]] == [0, 0, 0, 0]


@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ({}, {"sleep_levels": [[0.5, 0, 0], [0.2, 0, 0], [0.1, 0, 0]]}),
        ({"users_per_cell": 2, "sleep_levels": None}, {"sleep_levels": "category_1", "load_profile": None}),
    ],
)
def test_reset_refuses_levels_that_would_change_the_action(settings, options):
    env = gym.make(ID, **settings)
    before = env.unwrapped.scenario
    with pytest.warns(UserWarning, match="sleep_levels.*would change the spaces"):
        env.reset(options=options)
    assert env.unwrapped.scenario == before
