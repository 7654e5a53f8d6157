"""Compare the 3GPP models with Sionna's, at many distances, heights and carriers. Needs the sionna extra."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from sionna.phy import config
from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies, tr38901

from ee_gym.channels.built_in import SPEED_OF_LIGHT_M_S
from ee_gym.channels.geometry import BORESIGHTS, sector_layout, spread_over
from ee_gym.channels.tr38901.antenna import sector_gains_db
from ee_gym.channels.tr38901.model import SectorDrop
from ee_gym.channels.tr38901.taps import Taps
from ee_gym.channels.tr38901.terrains import RuralMacro, Terrain, UrbanMacro, UrbanMicro
from ee_gym.scenario import Scenario
from ee_gym.support.seeding import Part, drop_ids

Finding = tuple[str, float, float]
"""What was compared, the largest difference, and the most that is allowed."""

VERSION = {"spec_version": "16.1"}
THEIRS = {UrbanMacro: tr38901.UMaScenario, UrbanMicro: tr38901.UMiScenario, RuralMacro: tr38901.RMaScenario}
CARRIERS_GHZ = (0.7, 2.0, 3.5, 6.0, 28.0)
WHOLE_DROPS, WHOLE_USERS, WHOLE_FRAMES = 40, 99, 8
STATED_DB = {
    "median gain of outdoor links in sight": (-79.7, -79.8, 1),
    "median change of the serving gain in a frame": (3.5, 2.0, 0.2),
    "on the strongest sector, median gain": (-117.6, -118.2, 1),
    "on the strongest sector, median SIR": (15.6, 16.6, 1),
    "on the strongest sector, 5% SIR": (-4.2, -3.2, 1),
    "on the nearest site, median gain": (-119.1, -120.7, 1),
    "on the nearest site, median SIR": (13.6, 13.7, 1),
    "on the nearest site, 5% SIR": (-17.6, -20.1, 1.5),
}
"""Each measure in our model and in Sionna's full UMa, as docs/3gpp.md states them, and its tolerance."""


def their_links(terrain: Terrain, ghz: float, ground_m: Any, height_m: Any, los: bool, indoor: bool) -> Any:
    antenna = tr38901.PanelArray(1, 1, "single", "V", "omni", ghz * 1e9)
    walls = {} if isinstance(terrain, RuralMacro) else {"o2i_model": "low"}
    links = THEIRS[type(terrain)](
        ghz * 1e9, ut_array=antenna, bs_array=antenna, direction="downlink", **walls, **VERSION
    )
    users = torch.tensor(np.column_stack([ground_m, 0 * ground_m, height_m]))[:, None]
    station = torch.tensor([0, 0, terrain.station_height_m]).double().expand(users.shape)
    zeros, is_indoor = torch.zeros_like(users), torch.full(users.shape[:2], indoor)
    links.set_topology(users, station, zeros, zeros, zeros, is_indoor, los=los)
    return links


def large_scale(terrain: Terrain, rng: np.random.Generator) -> Iterator[Finding]:
    highest_m = 10 if isinstance(terrain, RuralMacro) else 22.5
    ground_m, height_m = 10 ** rng.uniform(1, 3.7, 2000), rng.uniform(1.5, highest_m, 2000)
    loss_db, probability, spreads = [], [], []
    for ghz in CARRIERS_GHZ:
        for state, (los, indoor) in enumerate(((True, False), (False, False), (False, True))):
            links = their_links(terrain, ghz, ground_m, height_m, los, indoor)
            ours, (mean, deviation) = terrain.spreads(ghz)[state], (links.lsp_log_mean, links.lsp_log_std)
            spreads += [mean[..., 0] - ours.log_delay_s, deviation[..., 0] - ours.log_delay_deviation]
            if los:
                spreads += [
                    10 * mean[..., 4] - terrain.rice_db[0],
                    10 * deviation[..., 4] - terrain.rice_db[1],
                ]
            else:
                spreads += [10 * deviation[..., 3] - ours.shadowing_db]
            if not indoor:
                # Above 13 m, UMa draws the clutter height. Sionna's loss must match ours at one height.
                clutters_m = [1.0, *((12, 15, 18, 21) if isinstance(terrain, UrbanMacro) else ())]
                options = [terrain.path_loss_db(ground_m, height_m, ghz, one)[state] for one in clutters_m]
                misses = np.abs(np.array(options) - links.basic_pathloss.numpy().ravel())
                loss_db.append(np.where(height_m > 13, misses.min(axis=0), misses[0]))
                theirs = links.los_probability.numpy().ravel().clip(max=1)
                probability.append(terrain.los_probability(ground_m, height_m) - theirs)
    name = type(terrain).__name__
    yield f"{name}: path loss, dB", np.max(loss_db), 1e-3
    yield f"{name}: probability of line of sight", np.abs(probability).max(), 1e-6
    yield f"{name}: tables of delay spread, shadowing and K", max(one.abs().max() for one in spreads), 1e-5


def high_users(rng: np.random.Generator) -> Iterator[Finding]:
    terrain, ground_m, height_m = UrbanMacro(), np.full(40_000, 450.0), np.full(40_000, 22.5)
    ours = terrain.path_loss_db(ground_m, height_m, 0.7, terrain.draw_clutter_m(ground_m, height_m, rng))[0]
    theirs = their_links(terrain, 0.7, ground_m, height_m, True, False).basic_pathloss.numpy()
    yield "UrbanMacro: mean loss of high users, dB", abs(ours.mean() - theirs.mean()), 0.1


def antenna(rng: np.random.Generator) -> Iterator[Finding]:
    zenith, bearing = rng.uniform(0.1, 3, 2000), rng.uniform(-np.pi, np.pi, 2000)
    element = tr38901.AntennaElement("38.901")
    field = element.field(torch.tensor(zenith), torch.tensor(bearing))[0].numpy()
    steering = np.exp(1j * np.pi * np.outer(np.cos(zenith) - np.cos(np.radians(102)), np.arange(10)))
    theirs = 10 * np.log10(np.abs(field * steering.sum(axis=1)) ** 2 / 10)
    ours = sector_gains_db(BORESIGHTS[2] * np.exp(1j * bearing), -1 / np.tan(zenith), 12)[2]
    yield "A column of ten elements, dB", np.abs(ours - theirs).max(), 0.01


def fading(rng: np.random.Generator) -> Iterator[Finding]:
    def correlations(gain: np.ndarray) -> np.ndarray:
        """Correlate the first entry of `gain` (frames, subcarriers, links) with each entry, over links."""
        return np.corrcoef(gain.reshape(-1, gain.shape[-1]))[0]

    n_links, spacing_hz, frame_s, misses = 20_000, 180e3, 0.002, []
    for spread_s, speed_mps, carrier_hz in ((100e-9, 3, 3.5e9), (363e-9, 30, 0.7e9), (1e-6, 1, 28e9)):
        model = tr38901.TDL("C", spread_s, carrier_hz, min_speed=speed_mps, **VERSION)
        frequencies = subcarrier_frequencies(8, spacing_hz)
        parts = [cir_to_ofdm_channel(frequencies, *model(n_links // 10, 6, 1 / frame_s)) for _ in range(10)]
        theirs = (torch.cat(parts).abs() ** 2).reshape(n_links, 6, 8).permute(1, 2, 0).numpy()
        shift, ones = speed_mps * carrier_hz / SPEED_OF_LIGHT_M_S * frame_s, np.ones((6, n_links))
        taps = Taps(spread_s * spacing_hz * ones[0], shift * ones[0], 0 * ones[0], rng)
        misses.append(correlations(taps.gains(8, ones, 0 * ones, 0 * ones)) - correlations(theirs))
    yield "TDL-C: correlation of the gain over time and frequency", np.abs(misses).max(), 0.04


def their_whole_gains(scenario: Scenario, drop: SectorDrop, rng: np.random.Generator) -> np.ndarray:
    """Sionna's gains (frames, N, M, K) for our users, floors and LOS states, with clusters and angles."""
    model, grid, paths = drop._model, sector_layout(scenario.n_cells), drop._paths
    column = tr38901.PanelArray(10, 1, "single", "V", "38.901", model.carrier_hz)
    isotropic = tr38901.PanelArray(1, 1, "single", "V", "omni", model.carrier_hz)
    channel = tr38901.UMa(model.carrier_hz, "low", isotropic, column, "downlink", **VERSION)

    def in_space(points: np.ndarray, height: Any) -> torch.Tensor:
        return torch.tensor(np.column_stack([points.real, points.imag, height + 0 * points.real]))

    # Each user is a batch of its own, so that users are independent, as ours are.
    users = in_space(drop.user_positions_m, paths.height_m)[:, None]
    stations = in_space(grid.sites * model.site_distance_m, model.terrain.station_height_m)
    bearings = in_space(np.angle(BORESIGHTS[grid.sectors]), 0)
    velocities = in_space(model.speed_mps * np.exp(2j * np.pi * rng.random(len(users))), 0)[:, None]
    channel.set_topology(
        users,
        stations.repeat(len(users), 1, 1),
        torch.zeros_like(users),
        bearings.repeat(len(users), 1, 1),
        velocities,
        torch.tensor(paths.is_indoor)[:, None],
        los=torch.tensor(paths.los[drop._site].T > 0)[..., None],
    )
    taps, delays = channel(WHOLE_FRAMES, 1 / scenario.frame_s)
    heights = column.ant_pos[:, 2] * model.carrier_hz / SPEED_OF_LIGHT_M_S
    weights = torch.exp(2j * np.pi * heights * np.sin(np.radians(model.terrain.tilt_deg))) / 10**0.5
    port = (taps * weights[:, None, None]).sum(dim=4, keepdim=True)
    frequencies = subcarrier_frequencies(scenario.n_subcarriers, scenario.bandwidth_hz)
    return (cir_to_ofdm_channel(frequencies, port, delays).abs() ** 2).squeeze().permute(2, 3, 1, 0).numpy()


def whole_figures(gain: np.ndarray, is_in_sight: np.ndarray, nearest: np.ndarray) -> list[float]:
    """The measures of `STATED_DB` for gains (frames, N, M, K). SIRs and changes are per subcarrier."""
    mean, users = gain.mean(axis=(0, 1)), np.arange(gain.shape[-1])
    strongest = mean.argmax(axis=0)
    change_db = np.diff(10 * np.log10(gain[..., strongest, users]), axis=0)
    figures = [10 * np.log10(np.median(mean[is_in_sight])), np.median(np.abs(change_db))]
    for serving in (strongest, nearest):
        own = gain[..., serving, users]
        sir = own / (gain.sum(axis=2) - own)
        figures += list(10 * np.log10([np.median(mean[serving, users]), *np.percentile(sir, [50, 5])]))
    return figures


def whole_model(rng: np.random.Generator) -> Iterator[Finding]:
    """What leaving out the clusters' angles costs: three sectors at 3.5 GHz, over 9 MHz, at 3 km/h."""
    base = Scenario.from_settings(
        channel_model="uma", users_per_cell=WHOLE_USERS // 3, n_subcarriers=50, speed_mps=3 / 3.6
    )
    grid, ours, theirs, in_sight, nearest = base.source.layout(base), [], [], [], []
    for drop_id in drop_ids(Part.EVALUATION, 0, range(WHOLE_DROPS)):
        # Not our own placement, which would keep the users whom our draws favour.
        points = spread_over(grid.user_areas, rng.random((2 * WHOLE_USERS, 3)))
        from_site_m = np.abs(points - grid.sites[:, None]).min(axis=0) * grid.site_distance_m
        points = points[from_site_m >= base.source.min_distance_m][:WHOLE_USERS]
        positions_m = np.column_stack([points.real, points.imag]) * grid.site_distance_m
        scenario = base.replace(user_positions_m=positions_m)
        drop = scenario.source.open(scenario, drop_id)
        nearest.append(np.abs(points - grid.sites[:, None]).argmin(axis=0))
        in_sight.append((drop._paths.los[drop._site] > 0) & ~drop._paths.is_indoor)
        theirs.append(their_whole_gains(scenario, drop, rng))
        ours.append(drop.frames(WHOLE_FRAMES) * scenario.source.thermal_noise_w(scenario))
    measured = [
        whole_figures(np.concatenate(one, axis=-1), np.hstack(in_sight), np.hstack(nearest))
        for one in (ours, theirs)
    ]
    for (what, (*stated, allowed)), *pair in zip(STATED_DB.items(), *measured, strict=True):
        figures = f"Whole UMa: {what}, dB: ours {pair[0]:.1f}, Sionna's {pair[1]:.1f}; off the manual's"
        yield figures, np.abs(np.subtract(pair, stated)).max(), allowed


def main() -> None:
    config.precision, config.seed, rng = "double", 0, np.random.default_rng(0)
    findings = [one for terrain in THEIRS for one in large_scale(terrain(), rng)]
    findings += [*high_users(rng), *antenna(rng), *fading(rng), *whole_model(rng)]
    for what, difference, allowed in findings:
        print(f"{'ok  ' if difference <= allowed else 'FAIL'} {what}: {difference:.2g} (at most {allowed:g})")
    sys.exit(not all(difference <= allowed for _, difference, allowed in findings))


if __name__ == "__main__":
    main()
