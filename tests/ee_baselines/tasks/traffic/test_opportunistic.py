import numpy as np
import pytest

from ee_baselines.policies.validation import play
from ee_baselines.tasks.traffic.opportunistic import Opportunistic
from ee_baselines.tasks.traffic.threshold import Threshold
from ee_gym import load_channels
from ee_gym.registry import EARTH_MACRO, SLEEP_SIZES
from ee_gym.simulation.batch import Simulation
from ee_gym.support.seeding import Part, drop_ids
from ee_gym.unwrapping import make_scenario

DROPS = drop_ids(Part.VALIDATION, 1, range(3))
AWAKE, LIGHT_SLEEP = -1, 0  # The entries of an action that ask for these levels.


def one_user(snr_db, files=1.0, **settings):
    """A scenario and an observation of an awake station, whose flat channel has `snr_db` at full power."""
    channels = load_channels(np.full((16, 1, 1), 10 ** (snr_db / 10) / 0.4), serving=[0])
    files_and_sleep = EARTH_MACRO | SLEEP_SIZES | {"sleep_levels": "category_1", "arrival_rate_bps": 1e5}
    del files_and_sleep["p_out_dbm"]  # Only the built-in channels have it.
    scenario = make_scenario("EECluster-v0", channels=channels, **files_and_sleep | settings)
    observation = Simulation.of_drops(scenario, DROPS[:1]).observe()[0]
    observation[-3] = files / 50
    return scenario, observation


def last_action(kind, history_db, **settings):
    """Whether the station sends, its mean power entry and its sleep entry, after a history of gains."""
    frames = {snr_db: one_user(snr_db, **settings) for snr_db in set(history_db)}
    player, state = kind(frames[history_db[0]][0]), None
    for snr_db in history_db:
        action, state = player.predict(frames[snr_db][1], state)
    return (action[:-1] > -1).any(), action[:-1].mean(), action[-1]


def test_it_sleeps_through_a_passing_fade_in_which_threshold_sends():
    fade = [12] * 20 + [0, 0]
    assert last_action(Threshold, fade)[::2] == (True, AWAKE)
    assert last_action(Opportunistic, fade)[::2] == (False, LIGHT_SLEEP)


def test_it_sends_at_the_same_gain_if_that_gain_is_usual():
    assert last_action(Opportunistic, [0] * 22)[::2] == (True, AWAKE)


def test_it_waits_awake_if_the_fade_is_ending():
    assert last_action(Opportunistic, [12] * 20 + [-5, 0])[::2] == (False, AWAKE)


def test_it_waits_awake_if_waking_outlasts_a_fade():
    fade = [12] * 20 + [0, 0]
    assert last_action(Opportunistic, fade, sleep_levels=[[0.4, 0.1, 0.001]])[::2] == (False, AWAKE)


def test_it_lowers_the_power_for_a_file_that_needs_two_frames_anyway():
    sends, power, _ = last_action(Opportunistic, [20])
    assert sends
    assert power < last_action(Threshold, [20])[1] - 0.05


@pytest.fixture(scope="module")
def episode():
    """A policy, and the observations (frames, drops, size) and actions of its episodes."""
    scenario = make_scenario("EEClusterSleep-v0", load_profile=None, episode_frames=40)
    player, simulation, state, frames = (
        Opportunistic(scenario),
        Simulation.of_drops(scenario, DROPS),
        None,
        [],
    )
    for _ in range(scenario.episode_frames):
        observations = simulation.observe().copy()
        actions, state = player.predict(observations, state)
        simulation.step(actions.astype(float))
        frames.append((observations, actions))
    return player, *map(np.array, zip(*frames, strict=True)), state


def test_a_batch_equals_single_calls(episode):
    player, observations, actions, _ = episode
    for row in range(len(DROPS)):
        state = None
        for observation, expected in zip(observations[:, row], actions[:, row], strict=True):
            action, state = player.predict(observation, state)
            np.testing.assert_allclose(action, expected, atol=1e-5)


def test_episode_start_clears_the_memory_of_its_rows_only(episode):
    player, observations, _, state = episode
    fresh, kept, mixed = (
        np.array(player.predict(observations[0], *memory)[1])
        for memory in ((), (state,), (state, [False, True, False]))
    )
    assert (fresh[1:] != kept[1:]).all()
    np.testing.assert_array_equal(mixed[:, 1], fresh[:, 1])
    np.testing.assert_array_equal(mixed[:, ::2], kept[:, ::2])


def test_it_is_cheaper_than_threshold_with_sleep_levels():
    scenario = make_scenario("EEClusterSleep-v0", load_profile=None, episode_frames=150)
    cost, rival = (
        -np.mean([reward for reward, _ in play(scenario, kind(scenario), DROPS)])
        for kind in (Opportunistic, Threshold)
    )
    assert cost < 0.99 * rival


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("price", ["energy_price", "backlog_price", "drop_price"])
def test_it_serves_a_long_backlog_if_a_price_is_zero(price):
    assert last_action(Opportunistic, [10], files=49, **{price: 0})[0]


def test_it_serves_many_files_of_a_strong_user():
    """The search's utility of emptying this queue is negative, but that of one frame's bits is not."""
    assert last_action(Opportunistic, [30], files=20)[0]
