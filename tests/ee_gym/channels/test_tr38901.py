import gymnasium as gym
import numpy as np
import pytest
from scipy.special import j0

import ee_baselines
from ee_baselines.studies.calibration import PERCENTS, REFERENCE_DB, survey
from ee_gym.channels.geometry import BORESIGHTS, sector_layout
from ee_gym.channels.tr38901.antenna import sector_gains_db
from ee_gym.channels.tr38901.model import Rma, Uma, Umi
from ee_gym.channels.tr38901.taps import DELAYS, POWERS, Taps
from ee_gym.simulation.spaces import Spaces, decode_gain
from ee_gym.support.seeding import Part, drop_ids
from ee_gym.unwrapping import make_scenario

URBAN = "EEClusterUrban-v0"
GROUND_M = np.array([50.0, 200, 1000, 4500])
# From Sionna 2.2 at 3.5 GHz and 1.5 m: the loss with line of sight, without it, and its probability.
KNOWN = {
    Uma: ([77.212, 89.570, 109.406, 135.530], [92.511, 114.462, 141.666, 167.189],
          [0.64940, 0.12805, 0.01800, 0.00400]),
    Umi: ([79.090, 91.611, 119.147, 145.275], [94.181, 115.229, 139.889, 162.947],
          [0.51959, 0.09352, 0.01800, 0.00400]),
    Rma: ([79.147, 90.149, 105.460, 124.137], [83.262, 103.643, 130.424, 155.651],
          [0.96079, 0.82696, 0.37158, 0.01122]),
}  # fmt: skip


def drops(count, **settings):
    scenario = make_scenario(URBAN, **settings)
    return [scenario.source.open(scenario, one) for one in drop_ids(Part.TRAINING, 0, range(count))]


def fading(count, n_subcarriers, spread=0.05, doppler=0.1, direct_share=0.0, links=3000):
    """(count, N, links) of mean 1."""
    taps = Taps(*np.outer([spread, doppler, direct_share], np.ones(links)), np.random.default_rng(0))
    slow = np.ones((count, links))
    return taps.gains(n_subcarriers, slow, slow * direct_share, slow * doppler)


def correlation(one, other):
    return np.corrcoef(one.ravel(), other.ravel())[0, 1]


@pytest.mark.parametrize("model", KNOWN)
def test_path_loss_and_line_of_sight_are_the_known_answers(model):
    los_db, nlos_db, probability = KNOWN[model]
    assert np.array(model.terrain.path_loss_db(GROUND_M, 1.5, 3.5)) == pytest.approx(
        np.array([los_db, nlos_db]), abs=1e-3
    )
    assert model.terrain.los_probability(GROUND_M, 1.5) == pytest.approx(probability, abs=1e-5)


@pytest.mark.parametrize(
    ("model", "deviations_db", "car_db"),
    [(Uma, (4, 6), (0, 0)), (Umi, (4, 7.82), (0, 0)), (Rma, (4, 8), (9, 5))],
)
def test_drawn_links_have_that_probability_that_loss_and_the_reports_shadowing(model, deviations_db, car_db):
    source, users_m = model(indoor_share=0), np.full(60_000, 200 * BORESIGHTS[0])
    paths = source.draw_paths(np.zeros(1), users_m, np.random.default_rng(0))
    antenna_db = sector_gains_db(users_m, source.terrain.station_height_m - 1.5, source.terrain.tilt_deg)[0]
    loss_db, (*known_db, probability) = antenna_db - source.propagation.gains_db(paths)[0, 0], KNOWN[model]
    assert paths.los.mean() == pytest.approx(probability[1], abs=0.005)
    for state, mean_db, deviation_db in zip((1, 0), known_db, deviations_db, strict=True):
        own = loss_db[paths.los[0] == state]
        expected = mean_db[1] + car_db[0], np.hypot(deviation_db, car_db[1])
        assert (own.mean(), own.std()) == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize(
    ("model", "carrier_hz", "mean_db", "mean_height_m"),
    [
        (Uma, 3.5e9, 20 + 12.5 / 2, 9),
        (Umi, 6e9, (13.40 + 30.69) / 2 + 25 / 6, 9),
        (Rma, 3.5e9, 12.70 + 10 / 6, 1.5),
    ],
)
def test_indoor_users_have_the_reports_loss_and_height(model, carrier_hz, mean_db, mean_height_m):
    paths = model(carrier_hz=carrier_hz).draw_paths(
        np.zeros(1), np.full(60_000, 99j), np.random.default_rng(0)
    )
    assert paths.is_indoor.mean() == pytest.approx(0.5 if model is Rma else 0.8, abs=0.01)
    assert paths.penetration_db[0, paths.is_indoor].mean() == pytest.approx(mean_db, abs=0.15)
    assert paths.height_m[paths.is_indoor].mean() == pytest.approx(mean_height_m, abs=0.1)
    assert (paths.height_m[~paths.is_indoor] == 1.5).all()


def test_a_sector_peaks_at_its_tilt_and_is_3_db_down_at_half_its_width():
    users_m = BORESIGHTS[1] * np.exp(1j * np.radians([0, 32.5, -32.5, 180]))
    peak_db = 8 + 10 - 12 * (12 / 65) ** 2
    assert sector_gains_db(users_m, np.tan(np.radians(12)), 12)[1] == pytest.approx(
        [peak_db, peak_db - 3, peak_db - 3, 18 - 30]
    )


@pytest.mark.parametrize(("name", "model"), [("UMa", Uma), ("UMi", Umi)])
def test_coupling_loss_and_sir_lie_on_3gpps_curves(name, model):
    for quantity, ours_db in survey(model(carrier_hz=6e9), np.random.default_rng(0)).items():
        assert np.percentile(ours_db, PERCENTS) == pytest.approx(REFERENCE_DB[name, quantity], abs=1.5)


def test_fading_is_rayleigh_or_rician_with_mean_1():
    for share in (0, 0.9):
        gain = fading(8, 8, spread=1, doppler=0.38, direct_share=share)
        assert (gain.mean(), gain.var()) == pytest.approx((1, 1 - share**2), rel=0.025)
    assert (fading(8, 8, spread=1, doppler=0.38) < 0.1).mean() == pytest.approx(1 - np.exp(-0.1), abs=0.004)


@pytest.mark.parametrize("direct_share", [0, 0.8])
def test_the_correlation_over_frequency_is_that_of_the_taps_at_the_asked_spread(direct_share):
    powers = np.append(direct_share, (1 - direct_share) * POWERS)
    delays = np.append(0, DELAYS) * 0.03 / np.sqrt(np.cov(np.append(0, DELAYS), aweights=powers, ddof=0))
    gain = fading(6, 17, spread=0.03, doppler=0.38, direct_share=direct_share)
    for lag in (1, 4, 16):
        expected = abs(powers @ np.exp(-2j * np.pi * lag * delays)) ** 2 - direct_share**2
        assert correlation(gain[:, 0], gain[:, lag]) == pytest.approx(
            expected / (1 - direct_share**2), abs=0.025
        )


def test_the_correlation_over_time_is_jakes_and_the_power_holds_for_long():
    gain = fading(12, 4, spread=1)
    for lag in (1, 2, 4, 6, 11):
        assert correlation(gain[0], gain[lag]) == pytest.approx(j0(2 * np.pi * 0.1 * lag) ** 2, abs=0.03)
    assert fading(300_000, 1, links=2)[-20_000:].mean(axis=(0, 1)) == pytest.approx(1, abs=0.03)


def test_the_delay_spread_is_the_reports_and_shorter_where_shadowing_is_light():
    source, rng = Uma(indoor_share=0), np.random.default_rng(0)
    paths = source.draw_paths(np.zeros(1), np.full(40_000, 60.0j), rng)
    log_spread = np.log10(source.propagation.draw_delay_spread_s(paths, rng))
    for state, expected in ((1, (-7.030, 0.66, -0.4)), (0, (-6.439, 0.39, -0.4))):
        own, shadowing = log_spread[paths.los == state], paths.shadowing[paths.los == state]
        assert (own.mean(), own.std(), correlation(own, shadowing)) == pytest.approx(expected, abs=0.015)


def test_an_env_fades_over_its_band_by_that_spread():
    gain = np.array([one.frames(1)[0] / one.long_term_gain[0] for one in drops(300, indoor_share=1)])
    spread = 180e3 * 10 ** np.random.default_rng(0).normal(-6.62, 0.32, 5000)
    expected = np.mean(np.abs(np.exp(-2j * np.pi * 3 * np.outer(spread, DELAYS)) @ POWERS) ** 2)
    assert correlation(gain[:, 3:], gain[:, :-3]) == pytest.approx(expected, abs=0.03)


def test_three_sectors_face_one_corner_and_serve_the_users_for_whom_they_are_strongest():
    grid = sector_layout(3)
    assert -grid.sites / abs(grid.sites) == pytest.approx(BORESIGHTS[grid.sectors])
    assert len(grid.all_sites) == 27
    for n_cells in (1, 3, 7):
        sites_m = sector_layout(n_cells).sites[:, None] * 500
        for drop in drops(20, n_cells=n_cells, users_per_cell=2):
            assert drop.long_term_gain[0].argmax(axis=0).tolist() == np.repeat(range(n_cells), 2).tolist()
            assert np.abs(drop.user_positions_m - sites_m).min() >= 35


def test_outside_sectors_add_their_power_to_the_noise_and_change_nothing_else():
    quiet, loud, louder = (drops(1, p_out_dbm=dbm, speed_mps=50)[0].frames(9) for dbm in (None, 20, 30))
    assert (quiet > loud).all() and quiet / louder - 1 == pytest.approx(10 * (quiet / loud - 1))
    assert quiet[0] / loud[0] == pytest.approx(np.broadcast_to((quiet / loud)[0, 0, 0], (16, 3, 9)))


@pytest.mark.parametrize("delay", [1, 2, 3])
def test_the_expected_gain_follows_each_users_own_jakes_correlation(delay):
    speeds = np.array([0.2, 0.83, 1.3] * 3)
    envs = gym.make_vec(URBAN, 400, speed_mps=speeds, delay_frames=delay, episode_frames=1)
    observations, spaces = envs.reset(seed=0)[0], Spaces(envs.scenario)  # So the reports predate the episode.
    long_term = decode_gain(spaces.split(observations).long_term)
    report, true = envs.problem_from(observations).gain / long_term, envs.problem.gain / long_term
    report_weight = j0(2 * np.pi * speeds * 3.5e9 / 3e8 * 0.02 * delay) ** 2
    slopes = [np.polyfit(report[..., k::3].ravel(), true[..., k::3].ravel(), 1)[0] for k in range(3)]
    assert slopes == pytest.approx(report_weight[:3], abs=0.04)
    on_expected_gain = envs.problem.with_gain(long_term * (report_weight * report + 1 - report_weight))
    action = ee_baselines.policy("predictive", envs).predict(observations[:5])[0]
    solved = ee_baselines.solve(on_expected_gain.with_gain(on_expected_gain.gain[:5]), "gee")
    assert np.abs(action - Spaces(envs.scenario).action_for(solved.power_w)).mean() < 2e-3


def test_the_urban_id_has_earths_macro_station_for_its_share_of_10_mhz():
    network = make_scenario(URBAN).problem_template
    assert network.limit_w == pytest.approx(np.full((16, 3), 20 / 50), rel=1e-3)
    assert (network.static_power_w == 130 / 50).all() and (network.amplifier_factor == 4.7).all()


def test_each_model_has_its_own_defaults_and_keeps_what_is_given():
    urban = make_scenario(URBAN)
    assert [urban.replace(channel_model=name).source.site_distance_m for name in ("UMi", "rma", "paper")] == [
        200, 5000, 1732
    ]  # fmt: skip
    wide = make_scenario("EECluster-v0", channel_model="uma", site_distance_m=1732, carrier_hz=1.8e9)
    assert wide.replace(p_max_dbm=20).source == Uma(site_distance_m=1732, carrier_hz=1.8e9)
    assert type(wide).from_settings(**wide.settings()) == wide


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"channel_model": "urban"}, "choose from paper, uma, umi, rma"),
        ({"shadowing_db": 6}, "shadowing_db has no effect with channel_model='uma'"),
        ({"channel_model": "paper", "indoor_share": 0.5}, "no effect with channel_model='paper'"),
        ({"channel_model": "rma", "carrier_hz": 6e10}, r"carrier_hz of rma must be at most 3e\+10"),
        ({"carrier_hz": 1e8}, "at least 5e"),
        ({"speed_mps": [1, 2]}, "one number or 9"),
        ({"speed_mps": -1}, "must not be negative"),
        ({"user_positions_m": np.zeros((2, 9))}, r"must be \(9, 2\)"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, message):
    with pytest.raises(ValueError, match=message):
        gym.make(URBAN, **settings)


def test_a_batch_whose_rays_would_not_fit_is_refused_before_they_are_drawn():
    with pytest.raises(ValueError, match="too large: 30,000 × 384 × 3 × 9"):
        gym.make_vec(URBAN, 30_000)


def test_reset_can_change_the_model():
    env, fresh = gym.make("EECluster-v0"), gym.make("EECluster-v0", channel_model="rma", speed_mps=3)
    changed = env.reset(seed=0, options={"channel_model": "rma", "speed_mps": 3})[0]
    assert np.array_equal(changed, fresh.reset(seed=0)[0])
