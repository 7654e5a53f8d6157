"""The study of size: how far the paper's algorithms are from the best known, from 2 to 19 cells."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ee_baselines.experiments.intervals import percent
from ee_baselines.studies.measuring import EFFICIENCIES, Point, Results, Study, gap_figure
from ee_gym.scenario import Scenario
from ee_gym.support.storage import Row

CELLS, SITE_DISTANCES_M = (2, 3, 4, 5, 7, 12, 19), (1732, 500)


def _with_cells(base: Scenario, n_cells: int, site_distance_m: float) -> Scenario:
    """Resize the cluster. Settings that are given for each cell repeat, and the weights become equal."""

    def repeated(given: Any) -> Any:
        by_cell = np.shape(given)[-1:] == (base.n_cells,)
        return np.take(given, np.arange(n_cells), axis=-1, mode="wrap").tolist() if by_cell else given

    names = ("users_per_cell", "p_max_dbm", "static_power_w", "amplifier_factor")
    changes = {name: repeated(getattr(base, name)) for name in names}
    return base.replace(n_cells=n_cells, site_distance_m=site_distance_m, weights=None, **changes)


def _points(base: Scenario) -> dict[Any, Point]:
    return {
        (distance_m, n_cells, name, method): Point(_with_cells(base, n_cells, distance_m), name, method)
        for distance_m in SITE_DISTANCES_M
        for n_cells in CELLS
        for name in EFFICIENCIES
        for method in ("paper", "search")
    }


def _present(base: Scenario, seed: int, results: Results) -> tuple[Figure, list[Row]]:
    rows = []
    for distance_m, n_cells, name in dict.fromkeys(key[:3] for key in results):
        local, best = (results[distance_m, n_cells, name, method][name] for method in ("paper", "search"))
        gap, interval = percent(best - local, best)
        place = {"site_distance_m": distance_m, "n_cells": n_cells, "strategy": name}
        rows.append(place | {"gap_percent": gap, "interval": interval})
    return gap_figure(rows, "n_cells", "Cells", dict.fromkeys(EFFICIENCIES, "search"), "upper right"), rows


CLUSTER_SIZE = Study(_points, _present, needs_geometry=True)
