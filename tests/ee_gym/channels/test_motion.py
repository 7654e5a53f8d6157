import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded

import ee_gym
from ee_gym.channels.tr38901.model import Uma
from ee_gym.simulation.spaces import Spaces, decode_gain
from ee_gym.support.seeding import DropId, Part
from ee_gym.unwrapping import make_scenario

MODELS = ["paper", "uma", "umi", "rma"]


def drop_of(model, number=0, **settings):
    scenario = make_scenario("EECluster-v0", channel_model=model, **settings)
    return scenario.source.open(scenario, DropId(Part.TRAINING, 0, number))


def long_term_db(drop, count):
    drop.frames(count)
    return 10 * np.log10(drop.long_term_gain[:, 0])


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.filterwarnings("ignore:user_positions_m is used as given")
def test_users_start_where_they_are_put_and_move_at_their_speeds(model):
    start_m, speeds = np.random.default_rng(0).uniform(-20, 20, (9, 2)), np.arange(9.0)
    env = gym.make("EECluster-v0", channel_model=model, user_positions_m=start_m, speed_mps=speeds)
    with pytest.raises(ResetNeeded):
        _ = env.unwrapped.user_positions_m
    env.reset(seed=0)
    assert env.unwrapped.user_positions_m == pytest.approx(start_m)
    for _ in range(100):
        env.step(np.zeros(48))
    assert np.hypot(*(env.unwrapped.user_positions_m - start_m).T) == pytest.approx(2 * speeds)
    env.reset()
    assert env.unwrapped.user_positions_m == pytest.approx(start_m)


def test_every_kind_of_env_tells_the_positions_and_own_channels_have_none():
    single, many = gym.make("EEClusterUrban-v0"), gym.make_vec("EEClusterUrban-v0", 2)
    stations, own = ee_gym.parallel_env("EEClusterUrban-v0"), ee_gym.load_channels(np.full((2, 1, 1), 1e3))
    others = (
        gym.make("EEClusterPerSubcarrier-v0"),
        gym.make("EECluster-v0"),
        gym.make("EECluster-v0", channels=own),
    )
    for env in (single, many, stations, *others):
        env.reset(seed=4)
    assert many.user_positions_m.shape == (2, 9, 2)
    assert np.array_equal(many.user_positions_m[0], single.unwrapped.user_positions_m)
    assert np.array_equal(stations.user_positions_m, single.unwrapped.user_positions_m)
    assert np.array_equal(others[0].unwrapped.user_positions_m, others[1].unwrapped.user_positions_m)
    assert others[2].unwrapped.user_positions_m is None


@pytest.mark.parametrize("model", ["paper", "umi"])
def test_users_stay_in_the_cluster_and_clear_of_its_sites(model):
    source = make_scenario("EECluster-v0", channel_model=model).source
    sites_m = source.unit_layout(3).all_sites * source.site_distance_m
    for number in range(10):
        tracks_m = drop_of(model, number, speed_mps=50).trajectories.positions_m(np.arange(5000))
        assert np.abs(tracks_m).max() <= source.site_distance_m / 3**0.5 + 1e-6
        assert np.abs(tracks_m[..., None] - sites_m).min() >= source.min_distance_m - 1e-6
        steps_m = np.abs(np.diff(tracks_m, axis=0))
        assert steps_m.max() <= 1 + 1e-6 and np.median(steps_m) == pytest.approx(1)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("speed_mps", [0, 3, 80])
def test_a_run_does_not_depend_on_how_it_is_cut_and_starts_as_it_would_stand(model, speed_mps):
    whole, parts = (drop_of(model, speed_mps=speed_mps, p_out_dbm=10) for _ in range(2))
    gain = whole.frames(150)
    assert np.array_equal(gain, np.concatenate([parts.frames(count) for count in (1, 16, 17, 116)]))
    assert gain[0] == pytest.approx(drop_of(model, p_out_dbm=10).frames(1)[0], rel=1e-9)


@pytest.mark.parametrize("model", MODELS)
def test_the_long_term_gain_changes_far_but_by_small_steps(model):
    gain_db = long_term_db(drop_of(model, speed_mps=1.5, n_subcarriers=1), 3000)
    assert np.median(np.ptp(gain_db, axis=0)) > 12
    assert np.percentile(np.abs(np.diff(gain_db, axis=0)), 99.9) < 1.5


@pytest.mark.filterwarnings("ignore:user_positions_m is used as given")
def test_in_the_papers_model_path_loss_follows_the_way_and_shadowing_forgets_over_50_m():
    plain = drop_of("paper", speed_mps=50, shadowing_db=0)
    sites_m = 1732 * make_scenario("EECluster-v0").source.unit_layout(3).sites[:, None]
    distance_m = np.abs(plain.trajectories.positions_m(np.arange(400))[:, None] - sites_m)
    assert np.ptp(long_term_db(plain, 400) + 40 * np.log10(distance_m)) < 1e-6

    still = {"speed_mps": 50, "users_per_cell": 400, "n_subcarriers": 1, "reference_distance_m": 1e4}
    shadowing_db = long_term_db(drop_of("paper", user_positions_m=np.zeros((1200, 2)), **still), 101)
    assert shadowing_db[[0, 100]].std(axis=(1, 2)) == pytest.approx(8, abs=0.3)
    assert np.corrcoef(shadowing_db[[0, 50, 100]].reshape(3, -1))[0, 1:] == pytest.approx(
        np.exp([-1, -2]), abs=0.04
    )


def test_line_of_sight_comes_and_goes_over_10_m_and_keeps_its_probability():
    source, rng, users_m = Uma(indoor_share=0), np.random.default_rng(0), np.full(5000, 50.0j)
    history = [source.draw_paths(np.zeros(1), users_m, rng)]
    for _ in range(150):
        history.append(source.propagation.moved(history[-1], users_m[None], np.ones(5000), rng))
    los = np.array([paths.los[0] for paths in history])
    assert np.abs(np.diff(los, axis=0)).max() == pytest.approx(0.1)
    assert los[-1].mean() == pytest.approx(0.6494, abs=0.02) and np.corrcoef(los[0], los[-1])[0, 1] < 0.1
    blocked = los[:11].max(axis=0) == 0
    shadowing = np.array([history[index].shadowing[0, blocked] for index in (0, 10)])
    assert np.corrcoef(shadowing)[0, 1] == pytest.approx(np.exp(-10 / 50), abs=0.03)


@pytest.mark.parametrize("model", ["paper", "uma"])
@pytest.mark.parametrize("settings", [{"delay_frames": 2, "estimation_error": 0.1}, {"min_rate_bps": 1e5}])
def test_the_observed_long_term_gain_is_that_of_the_present_frame(model, settings):
    env = gym.make("EECluster-v0", channel_model=model, speed_mps=20, **settings)
    seen = [env.reset(seed=0)[0]] + [env.step(np.zeros(env.action_space.shape))[0] for _ in range(99)]
    scenario = env.unwrapped.scenario
    drop = scenario.source.open(scenario, DropId.for_training(gym.utils.seeding.np_random(0)[0]))
    drop.frames(100)
    assert decode_gain(Spaces(scenario).split(np.array(seen)).long_term) == pytest.approx(
        drop.long_term_gain, rel=1e-4
    )


@pytest.mark.parametrize("start_m", [(0, 300), (0, 500 / 3**0.5), (20, 288.7), (400, 100)])
@pytest.mark.filterwarnings("ignore:user_positions_m is used as given")
def test_a_user_who_starts_out_of_bounds_walks_the_way_that_it_heads(start_m):
    motion = drop_of("uma", speed_mps=0.01, users_per_cell=30, user_positions_m=[start_m] * 90).trajectories
    assert motion.positions_m(1) - motion.positions_m(0) == pytest.approx(2e-4 * motion.headings(0), abs=1e-9)


NEAR_OWN_SITE_M = np.array([[0, 200], [-180, -100], [180, -100]])


@pytest.mark.parametrize(
    ("settings", "warning"),
    [
        ({"channel_model": "umi"}, "user 0 is outside the cluster, which ends 115 m"),
        ({"user_positions_m": NEAR_OWN_SITE_M / 1000}, "the unit is the metre"),
        ({"user_positions_m": NEAR_OWN_SITE_M * [[1.4], [1], [1]]}, "user 0 is within min_distance_m"),
        ({"user_positions_m": NEAR_OWN_SITE_M[::-1]}, "list them cell by cell"),
        ({"doppler_hz": 10}, "does not set their fading"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_implausible_positions_and_an_overridden_speed_get_a_warning(settings, warning):
    sound = {"users_per_cell": 1, "user_positions_m": NEAR_OWN_SITE_M}
    gym.make("EEClusterUrban-v0", **sound)
    with pytest.warns(UserWarning, match=warning):
        gym.make("EEClusterUrban-v0", **sound | settings)
