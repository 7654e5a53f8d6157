"""Studies that look inside the network and the algorithms: layout, fairness, convergence and weights."""

import itertools
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ee_baselines.experiments.figures import SHADES, STYLES, axis_label, new_figure
from ee_baselines.studies.measuring import (
    EFFICIENCIES,
    P_MAX_DBM,
    P_MAX_LABEL,
    Point,
    Results,
    Study,
    column,
    isolated,
    shared_legend,
)
from ee_gym.channels.geometry import BORESIGHTS
from ee_gym.scenario import Scenario
from ee_gym.simulation.rendering import draw_map
from ee_gym.support.seeding import DropId, Part
from ee_gym.support.storage import Row

CDF_P_MAX_DBM = 20
CONVERGENCE_CASES = {"p_max_dbm": (-10, 20, 50), "p_out_dbm": (-40, 0, 40)}
SHOWN_ITERATIONS = 20
WEIGHTINGS = {"a": (0.7, 0.3), "b": (0.3, 0.7)}
"""The weights of the first and the last station. The stations between have evenly spaced weights."""


def _present_layout(base: Scenario, seed: int, results: Results) -> tuple[Figure, list[Row]]:
    grid = base.source.layout(base)
    users_m = base.source.open(base, DropId(Part.EVALUATION, seed, 0)).user_positions_m
    assert grid is not None and users_m is not None
    figure, ((panel,),) = new_figure(1, 1, (6.4, 6.7))
    panel.grid(False)
    draw_map(panel, grid, base.serving, users_m[None], whole_network=True)
    panel.set_title("The network and one drop; users fall in the grey area")
    shared_legend(figure, 3)
    sites_m, outside_m = grid.sites * grid.site_distance_m, grid.outside_sites * grid.site_distance_m
    places = {"coordinated site": sites_m, "outside site": outside_m, "user": users_m}
    rows: list[Row] = [
        {"kind": kind, "x_m": point.real, "y_m": point.imag} for kind in places for point in places[kind]
    ]
    if grid.sectors is not None:
        azimuths = np.angle(BORESIGHTS[grid.sectors], deg=True).round() % 360
        rows = [row | {"azimuth_deg": azimuth} for row, azimuth in itertools.zip_longest(rows, azimuths)]
    return figure, rows


LAYOUT = Study(lambda base: {}, _present_layout, needs_geometry=True)


def _fairness_points(base: Scenario) -> dict[Any, Point]:
    return {
        (dbm, name): Point(isolated(base, p_max_dbm=dbm), name, detailed=True)
        for dbm in P_MAX_DBM
        for name in EFFICIENCIES
    }


def _present_fairness(base: Scenario, seed: int, results: Results) -> tuple[Figure, list[Row]]:
    percents, rows = np.arange(0, 100), []
    for (dbm, name), result in results.items():
        efficiency = result["slot_efficiency"]
        row = {
            "p_max_dbm": dbm,
            "strategy": name,
            "std": efficiency.std(),
            "off_percent": 100 * np.mean(efficiency == 0),
        }
        rows.append(
            row | {f"percentile_{p}": value for p, value in enumerate(np.percentile(efficiency, percents))}
        )
    figure, ((cdf, spread),) = new_figure(1, 2, (4.6, 3.9))
    for name in EFFICIENCIES:
        quantiles = [
            column(rows, f"percentile_{p}", p_max_dbm=CDF_P_MAX_DBM, strategy=name)[0] for p in percents
        ]
        cdf.plot(np.divide(quantiles, 1e6), percents / 100, markevery=10, **STYLES[name])
        spread.plot(P_MAX_DBM, column(rows, "std", strategy=name) / 1e6, **STYLES[name])
    cdf.set(
        xlabel="Efficiency of a slot (Mbit/J)", ylabel="Empirical CDF", title=f"Isolated, {CDF_P_MAX_DBM} dBm"
    )
    spread.set(
        xlabel=P_MAX_LABEL, ylabel="Standard deviation (Mbit/J)", title="Spread of the slots' efficiency"
    )
    shared_legend(figure, 3)
    return figure, rows


FAIRNESS = Study(_fairness_points, _present_fairness)


def _convergence_points(base: Scenario) -> dict[Any, Point]:
    return {
        (swept, dbm, name): Point(isolated(base).replace(**{swept: dbm}), name, detailed=True)
        for swept, cases in CONVERGENCE_CASES.items()
        if base.uses(swept)
        for dbm in cases
        for name in EFFICIENCIES
    }


def _present_convergence(base: Scenario, seed: int, results: Results) -> tuple[Figure, list[Row]]:
    sweeps = list(filter(base.uses, CONVERGENCE_CASES))
    figure, axes = new_figure(len(sweeps), 3, (3.7, 3.3))
    rows = []
    for (swept, dbm, name), result in results.items():
        history = result["history"].mean(axis=0)
        rows.append(
            {"swept": swept, "dbm": dbm, "strategy": name, "mean_iterations": result["iterations"].mean()}
            | {"converged_percent": 100 * result["converged"].mean()}
            | {f"iteration_{i}": value for i, value in enumerate(history)}
        )
        panel = axes[sweeps.index(swept), EFFICIENCIES.index(name)]
        shade = SHADES[CONVERGENCE_CASES[swept].index(dbm)]
        symbol = rf"$P_\mathrm{{{swept.split('_')[1]}}}$"
        panel.plot(
            history[: SHOWN_ITERATIONS + 1] / 1e6,
            markevery=2,
            **STYLES[name] | shade | {"label": f"{dbm} dBm"},
        )
        panel.set(xlabel="Iteration", ylabel=axis_label(name), xticks=range(0, SHOWN_ITERATIONS + 1, 5))
        panel.set_title(f"{STYLES[name]['label']}, by {symbol}")
        panel.legend(loc="center right", handlelength=3)
    return figure, rows


CONVERGENCE = Study(_convergence_points, _present_convergence)


def _weights_points(base: Scenario) -> dict[Any, Point]:
    return {
        (weighting, dbm): Point(
            isolated(base, p_max_dbm=dbm, weights=np.linspace(*ends, base.n_cells)[base.serving]),
            "sum_ee",
            detailed=True,
        )
        for weighting, ends in WEIGHTINGS.items()
        for dbm in P_MAX_DBM
    }


def _present_weights(base: Scenario, seed: int, results: Results) -> tuple[Figure, list[Row]]:
    rows = [
        {"weighting": weighting, "p_max_dbm": dbm, "station": m, "mean_efficiency": efficiency}
        for (weighting, dbm), result in results.items()
        for m, efficiency in enumerate(result["slot_efficiency"].mean(axis=(0, 1)))
    ]
    figure, (axes,) = new_figure(1, 2, (4.6, 3.7), sharey=True)
    for panel, (weighting, ends) in zip(axes, WEIGHTINGS.items(), strict=True):
        for m, weight in enumerate(np.linspace(*ends, base.n_cells)):
            style = STYLES["sum_ee"] | SHADES[m % len(SHADES)] | {"label": f"BS {m}, weight {weight:.2g}"}
            panel.plot(
                P_MAX_DBM, column(rows, "mean_efficiency", weighting=weighting, station=m) / 1e6, **style
            )
        panel.set(
            xlabel=P_MAX_LABEL,
            ylabel="Mean efficiency of a BS (Mbit/J)",
            title=f"Sum-EE-opt, weighting {weighting}",
        )
        panel.legend(loc="center right", bbox_to_anchor=(1, 0.6), handlelength=3)
    return figure, rows


WEIGHTS = Study(_weights_points, _present_weights)
