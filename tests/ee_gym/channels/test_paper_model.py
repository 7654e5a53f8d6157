import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from ee_gym.channels.geometry import layout
from ee_gym.scenario import Scenario
from ee_gym.support.seeding import Part, drop_ids
from helpers import frames

NOISE_DBW = -174 + 3 + 10 * np.log10(180e3) - 30


def path_gain_db(distance_m):
    """Free space to 100 m at 1800 MHz, by the textbook's formula in km and MHz; then the fourth power."""
    return -(32.448 + 20 * np.log10(0.1 * 1800)) - 40 * np.log10(distance_m / 100)


def drops(count, **settings):
    scenario = Scenario.from_settings(**settings)
    return [scenario.source.open(scenario, one) for one in drop_ids(Part.TRAINING, 0, range(count))]


def distances_m(drop, sites):
    return np.abs(drop.user_positions_m - 1732 * sites[:, None])


def test_three_sites_share_a_corner_and_the_24_nearest_others_interfere():
    grid = layout(3)
    squared = np.round(3 * np.abs(np.concatenate([grid.sites, grid.outside_sites])) ** 2)
    assert squared.tolist() == [1] * 3 + [4] * 3 + [7] * 6 + [13] * 6 + [16] * 3 + [19] * 6


@pytest.mark.parametrize(("n_cells", "n_outside"), [(1, 18), (2, 22), (7, 30), (19, 42)])
def test_other_clusters_are_compact_with_two_rings(n_cells, n_outside):
    assert (len(layout(n_cells).sites), len(layout(n_cells).outside_sites)) == (n_cells, n_outside)


def test_users_are_uniform_in_the_hexagon_clear_of_the_sites_and_join_the_best():
    many, sites = drops(600), layout(3).sites
    points = np.concatenate([drop.user_positions_m for drop in many]) / 1732
    to_edge = (points[:, None] * np.exp(-1j * np.pi * np.arange(6) / 3)).real.max(axis=1) / 0.5
    assert stats.kstest(to_edge**2, "uniform").statistic < 0.025
    assert to_edge.max() <= 1
    assert min(distances_m(drop, sites).min() for drop in many) >= 100
    assert all(drop.long_term_gain[0].argmax(axis=0).tolist() == [0, 0, 0, 1, 1, 1, 2, 2, 2] for drop in many)


def test_path_loss_and_noise_are_the_papers():
    (drop,) = drops(1, shadowing_db=0)
    expected_db = path_gain_db(distances_m(drop, layout(3).sites)) - NOISE_DBW
    assert 10 * np.log10(drop.long_term_gain[0]) == pytest.approx(expected_db, abs=0.01)


def test_outside_stations_add_their_long_term_power_to_the_noise():
    (quiet,), (loud,) = drops(1, shadowing_db=0), drops(1, shadowing_db=0, p_out_dbm=20)
    outside_w = 0.1 * (10 ** (path_gain_db(distances_m(loud, layout(3).outside_sites)) / 10)).sum(axis=0)
    rise = quiet.long_term_gain[0, 0] / loud.long_term_gain[0, 0]
    assert rise == pytest.approx(1 + outside_w / 10 ** (NOISE_DBW / 10), rel=1e-3)


@pytest.mark.parametrize("per_subcarrier", [False, True])
def test_shadowing_is_log_normal_with_8_db(per_subcarrier):
    many = drops(100, n_cells=1, users_per_cell=50, shadowing_per_subcarrier=per_subcarrier)
    shadowing_db = np.array(
        [
            10 * np.log10(d.long_term_gain) - path_gain_db(distances_m(d, layout(1).sites)) + NOISE_DBW
            for d in many
        ]
    )
    assert shadowing_db.shape[1] == (16 if per_subcarrier else 1)
    assert stats.kstest(shadowing_db.ravel(), "norm", (0, 8)).statistic < 0.02


@pytest.mark.parametrize(("doppler_hz", "correlation"), [(None, 0), (10, 0.6425)])
def test_fading_is_rayleigh_with_the_stated_correlation(doppler_hz, correlation):
    (drop,) = drops(1, doppler_hz=doppler_hz)
    fading = drop.frames(400) / drop.long_term_gain
    assert stats.kstest(fading.ravel(), "expon").statistic < 0.006
    assert np.corrcoef(fading[1:].ravel(), fading[:-1].ravel())[0, 1] == pytest.approx(
        correlation**2, abs=0.012
    )
    assert abs(np.corrcoef(fading[:, 1:].ravel(), fading[:, :-1].ravel())[0, 1]) < 0.012


def test_a_seed_has_the_same_fading_at_any_outside_power():
    ratio = frames(1).gain / frames(1, p_out_dbm=30).gain
    assert ratio == pytest.approx(np.broadcast_to(ratio[0, 0, 0], ratio.shape))


@pytest.mark.parametrize(
    "settings",
    [
        {"n_subcarriers": 1},
        {"doppler_hz": 5, "delay_frames": 3, "estimation_error": 0.1},
        {"arrival_rate_bps": 1e6},
    ],
)
def test_frames_do_not_depend_on_the_length_of_the_episode(settings):
    def observations(episode_frames):
        env = gym.make("EECluster-v0", episode_frames=episode_frames, **settings)
        return [env.reset(seed=1)[0]] + [env.step(np.zeros(env.action_space.shape))[0] for _ in range(50)]

    assert np.array_equal(observations(50), observations(333))
