"""The large-scale calibration of TR 38.901, section 7.8.1: our coupling loss and SIR over 3GPP's curves."""

import numpy as np
from matplotlib.figure import Figure

from ee_baselines.experiments.figures import BLACK, BLUE, new_figure
from ee_baselines.studies.measuring import Results, Study, shared_legend
from ee_gym.channels.geometry import layout, spread_over
from ee_gym.channels.tr38901.model import SectorModel, Uma, Umi
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats
from ee_gym.support.storage import Row

USERS, CARRIER_HZ = 40_000, 6e9
MODELS = {"UMa": Uma, "UMi": Umi}
LABELS = {"coupling_loss": "Coupling loss (dB)", "sir": "SIR (dB)"}
PERCENTS = range(5, 100, 5)
REFERENCE_DB = {
    ("UMa", "coupling_loss"): (86.0, 93.7, 98.8, 102.8, 106.1, 109.1, 111.8, 114.7, 117.5, 120.3,
                               123.1, 125.8, 128.4, 131.1, 133.9, 137.0, 140.6, 144.7, 150.4),
    ("UMi", "coupling_loss"): (74.8, 82.0, 87.6, 92.2, 96.2, 99.9, 103.2, 106.4, 109.5, 112.2,
                               115.0, 117.6, 120.3, 122.9, 125.8, 128.9, 132.4, 136.4, 142.3),
    ("UMa", "sir"): (-1.0, 0.1, 1.1, 2.0, 2.9, 3.9, 5.0, 6.0, 7.2, 8.6,
                     9.9, 11.3, 12.9, 14.7, 16.5, 18.6, 20.9, 23.4, 25.6),
    ("UMi", "sir"): (-1.7, -0.5, 0.4, 1.2, 2.1, 3.0, 4.0, 5.0, 6.1, 7.3,
                     8.6, 9.9, 11.4, 13.0, 14.9, 17.0, 19.4, 22.1, 24.9),
}  # fmt: skip
"""The results of 3GPP document R1-165974 at those percentiles, as Fraunhofer HHI's QuaDRiGa lists them."""


def survey(model: SectorModel, rng: np.random.Generator) -> dict[str, Floats]:
    """Sample coupling loss and SIR in dB, for users on their strongest of 57 sectors.

    The users are in the middle site's area, so they need no wrap-around.
    """
    grid = layout(1)
    points_m = spread_over(grid.user_areas, rng.random((USERS, 3))) * model.site_distance_m
    points_m = points_m[np.abs(points_m) >= model.min_distance_m]
    paths = model.draw_paths(grid.all_sites * model.site_distance_m, points_m, rng)
    gain = 10 ** (model.propagation.gains_db(paths).reshape(-1, len(points_m)) / 10)
    best = gain.max(axis=0)
    return {"coupling_loss": -10 * np.log10(best), "sir": 10 * np.log10(best / (gain.sum(axis=0) - best))}


def _present(base: Scenario, seed: int, results: Results) -> tuple[Figure, list[Row]]:
    figure, axes = new_figure(len(MODELS), len(LABELS), (4.4, 3.0), sharey=True)
    rows: list[Row] = []
    for panels, (name, kind) in zip(axes, MODELS.items(), strict=True):
        measured = survey(kind(carrier_hz=CARRIER_HZ), np.random.default_rng(seed))
        for panel, (quantity, label) in zip(panels, LABELS.items(), strict=True):
            theirs, ours = REFERENCE_DB[name, quantity], np.percentile(measured[quantity], PERCENTS)
            rows += [
                {"model": name, "quantity": quantity, "percentile": percent, "ours_db": one, "3gpp_db": other}
                for percent, one, other in zip(PERCENTS, ours.tolist(), theirs, strict=True)
            ]
            finely = np.linspace(0.5, 99.5, 199)
            panel.plot(np.percentile(measured[quantity], finely), finely, color=BLUE, label="ee-gym")
            panel.plot(theirs, PERCENTS, "o", color=BLACK, markersize=4, fillstyle="none", label="3GPP")
            panel.set(xlabel=label, title=f"{name}: at most {np.abs(ours - theirs).max():.1f} dB apart")
        panels[0].set_ylabel("Users below (%)")
    shared_legend(figure, 2)
    return figure, rows


CALIBRATION = Study(lambda base: {}, _present, own_set_up={"users": USERS, "carrier_hz": CARRIER_HZ})
