"""Trace Sionna RT's Munich scene into a channel file, and compare policies on it. Needs the sionna extra.

Three sectors on roofs face the middle of the old town, and users walk in its streets.
"""

import argparse
from pathlib import Path
from typing import Any

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np
from sionna import rt

import ee_agents
import ee_gym

CARRIER_HZ, SPACING_HZ, N_SUBCARRIERS, N_FRAMES, FRAME_S = 3.5e9, 180e3, 16, 4, 0.02
NOISE_DBM = -174 + 9 + 10 * np.log10(SPACING_HZ)
POWERS = {"p_max_dbm": 38.06, "static_power_w": 2.6, "amplifier_factor": 4.7}  # As in EEClusterUrban-v0.
RADIUS_M, USERS_PER_CELL, USERS_AT_A_TIME, SPEED_MPS = 230, 3, 200, 3 / 3.6
SITES_M = RADIUS_M * np.exp(1j * np.radians([90, 210, 330]))
LEAST_GAIN_DB = 0
"""A user whose gain over the noise is below this from every station is out of coverage, and is left out."""


def roof_heights_m(scene: Any, points_m: np.ndarray) -> np.ndarray:
    """The height of the first surface below the sky at each position, which is given as x + iy."""
    import mitsuba  # Sionna chooses its variant, so it comes second.

    sky = mitsuba.Point3f(points_m.real.ravel(), points_m.imag.ravel(), 500)
    hits = scene.mi_scene.ray_intersect(mitsuba.Ray3f(sky, mitsuba.Vector3f(0, 0, -1)))
    return np.reshape(500 - hits.t.numpy(), points_m.shape)


def build_city() -> Any:
    scene = rt.load_scene(rt.scene.munich)
    scene.frequency = CARRIER_HZ
    scene.tx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="tr38901", polarization="V")
    scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    for m, site_m in enumerate(SITES_M):
        nearby_m = site_m + 15 * np.exp(2j * np.pi * np.arange(8) / 8)
        height_m = max(roof_heights_m(scene, np.append(nearby_m, site_m)).max() + 6, 30)
        position = [float(x) for x in (site_m.real, site_m.imag, height_m)]
        scene.add(rt.Transmitter(f"station-{m}", position, look_at=[0, 0, 0]))
    return scene


def trace(scene: Any, users_m: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The frequency response (users, 1, cells, 1, frames, subcarriers), as Sionna gives it."""
    for name in list(scene.receivers):
        scene.remove(name)
    velocities = SPEED_MPS * np.exp(2j * np.pi * rng.random(len(users_m)))
    for k, (at, velocity) in enumerate(zip(users_m.tolist(), velocities.tolist(), strict=True)):
        scene.add(
            rt.Receiver(f"user-{k}", [at.real, at.imag, 1.5], velocity=[velocity.real, velocity.imag, 0])
        )
    paths = rt.PathSolver()(scene, max_depth=5, samples_per_src=50_000, diffraction=True, seed=0)
    frequencies = rt.subcarrier_frequencies(N_SUBCARRIERS, SPACING_HZ)
    return paths.cfr(frequencies, 1 / FRAME_S, N_FRAMES, normalize_delays=False, out_type="numpy")


def trace_drops(scene: Any, n_drops: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Gains (drops, frames, N, M, K) and positions (drops, K). No user is in two drops."""
    gains, places, best = [], [], np.empty(0, int)
    while np.bincount(best + 1, minlength=len(SITES_M) + 1)[1:].min() < n_drops * USERS_PER_CELL:
        points_m = RADIUS_M * np.sqrt(rng.random(2000)) * np.exp(2j * np.pi * rng.random(2000))
        places.append(points_m[roof_heights_m(scene, points_m) < 0.5][:USERS_AT_A_TIME])
        response = trace(scene, places[-1], rng)[:, 0, :, 0]
        gains.append(np.abs(response).astype(float) ** 2 / 10 ** (NOISE_DBM / 10 - 3))
        mean = np.concatenate(gains).mean(axis=(2, 3))
        best = np.where(mean.max(axis=1) > 10 ** (LEAST_GAIN_DB / 10), mean.argmax(axis=1), -1)
        print(f"Traced {len(best)} users, of whom {np.mean(best < 0):.0%} are out of coverage", flush=True)
    cells = [np.flatnonzero(best == m)[: n_drops * USERS_PER_CELL] for m in range(len(SITES_M))]
    users = np.hstack([cell.reshape(n_drops, USERS_PER_CELL) for cell in cells])
    return np.concatenate(gains)[users].transpose(0, 3, 4, 2, 1), np.concatenate(places)[users]


def draw(scene: Any, users_m: np.ndarray, report: ee_agents.Report, path: Path) -> None:
    figure, (city, scores) = plt.subplots(
        1, 2, figsize=(10, 4.6), layout="constrained", width_ratios=(1.1, 1)
    )
    axis_m = np.linspace(-1.2, 1.2, 500) * RADIUS_M
    is_built = roof_heights_m(scene, axis_m + 1j * axis_m[:, None]) > 0.5
    city.imshow(is_built, "Greys", vmax=4, origin="lower", extent=(*axis_m[[0, -1]], *axis_m[[0, -1]]))
    by_cell = np.split(users_m, len(SITES_M), axis=1)
    for site_m, own_m, colour in zip(SITES_M, by_cell, ("#0072B2", "#D55E00", "#009E73"), strict=True):
        city.scatter(own_m.real, own_m.imag, s=4, color=colour)
        city.scatter(site_m.real, site_m.imag, s=160, color=colour, marker="^", edgecolors="black")
    city.set(title="Munich: stations and their users", xlabel="x (m)", ylabel="y (m)")
    names, percents, intervals = (
        [row[key] for row in report.rows]
        for key in ("policy", "percent_of_paper", "percent_of_paper_interval")
    )
    scores.errorbar(percents, names, xerr=intervals, fmt="o", color="#222222", capsize=3)
    scores.set(title="On the file's held-out drops", xlabel="GEE, in % of the paper's algorithm")
    scores.grid(color="0.9")
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=500, help="to trace; the last fifth is for evaluation")
    parser.add_argument("--out", type=Path, default=Path("results/munich"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)

    scene, file = build_city(), arguments.out / "munich.npz"
    gain, users_m = trace_drops(scene, arguments.drops, np.random.default_rng(0))
    np.savez(file.with_suffix(".part.npz"), gain=gain, serving=np.repeat(range(len(SITES_M)), USERS_PER_CELL))
    file.with_suffix(".part.npz").replace(file)

    env = gym.make("EECluster-v0", channels=ee_gym.load_channels(file), **POWERS)
    policies = {"search": "search", "graph, shipped": "pretrained:graph"}
    report = ee_agents.compare(env, policies, frames=N_FRAMES, out=arguments.out)
    print(report)
    draw(scene, users_m, report, arguments.out / "munich.png")


if __name__ == "__main__":
    main()
