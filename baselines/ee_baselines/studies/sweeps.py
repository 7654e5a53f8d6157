"""Studies of mean performance as one setting is swept."""

import functools
import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ee_baselines.experiments.figures import STYLES, axis_label, new_figure
from ee_baselines.experiments.intervals import mean_interval, percent
from ee_baselines.studies.measuring import (
    EFFICIENCIES,
    P_MAX_DBM,
    P_MAX_LABEL,
    P_OUT_LABEL,
    Point,
    Results,
    Study,
    column,
    gap_figure,
    isolated,
    shared_legend,
)
from ee_gym.model import problem
from ee_gym.scenario import Scenario
from ee_gym.support.storage import Row

P_OUT_DBM = tuple(range(-40, 41, 10))
SUBCARRIERS, USERS_PER_CELL = (4, 8, 16, 32, 64), (1, 2, 3, 5, 8, 12)
GAP_P_MAX_DBM, GAP_SITE_DISTANCES_M = (-10, 5, 20, 35, 50), (1732, 1000, 500)


def _mean(values: np.ndarray) -> Row:
    return {"mean": float(values.mean()), "interval": mean_interval(values)}


def _performance_points(base: Scenario) -> dict[Any, Point]:
    scenarios = {("p_max_dbm", dbm): isolated(base, p_max_dbm=dbm) for dbm in P_MAX_DBM}
    if base.uses("p_out_dbm"):
        scenarios |= {("p_out_dbm", dbm): base.replace(p_out_dbm=dbm) for dbm in P_OUT_DBM}
    return {
        (*key, strategy): Point(scenario, strategy)
        for key, scenario in scenarios.items()
        for strategy in STYLES
    }


def _present_performance(
    metric: str, base: Scenario, seed: int, results: Results
) -> tuple[Figure, list[Row]]:
    is_power = metric == "radiated_power_w"
    rows = [
        {"swept": swept, "dbm": dbm, "strategy": strategy}
        | _mean(result[metric] / (base.n_cells if is_power else 1))
        for (swept, dbm, strategy), result in results.items()
    ]
    panels = {"p_max_dbm": (P_MAX_LABEL, "Isolated cluster")}
    if base.uses("p_out_dbm"):
        panels["p_out_dbm"] = (P_OUT_LABEL, rf"$P_\mathrm{{max}}$ = {np.max(base.p_max_dbm):g} dBm")
    figure, (axes,) = new_figure(1, len(panels), (4.6, 3.9))
    label = "Radiated power per BS (dBm)" if is_power else axis_label(metric)
    for panel, (swept, (x_label, title)) in zip(axes, panels.items(), strict=True):
        for strategy, style in STYLES.items():
            dbm, mean = (column(rows, name, swept=swept, strategy=strategy) for name in ("dbm", "mean"))
            panel.plot(dbm, 10 * np.log10(mean) + 30 if is_power else mean / 1e6, **style)
        panel.set(xlabel=x_label, ylabel=label, title=title)
    shared_legend(figure, 5 if len(panels) > 1 else 2)
    return figure, rows


PERFORMANCE = {
    metric.removesuffix("_w"): Study(_performance_points, functools.partial(_present_performance, metric))
    for metric in (*problem.OBJECTIVES, "radiated_power_w")
}


def _size_points(base: Scenario) -> dict[Any, Point]:
    def with_subcarriers(count: int) -> Scenario:
        """The budget grows with the subcarriers, as in the paper."""
        p_max_dbm = np.add(base.p_max_dbm, 10 * math.log10(count / base.n_subcarriers)).tolist()
        by_station = {name: getattr(base, name) for name in ("static_power_w", "amplifier_factor")}
        by_station = {name: np.mean(x, axis=0) for name, x in by_station.items() if np.ndim(x) == 2}
        return base.replace(n_subcarriers=count, p_max_dbm=p_max_dbm, weights=None, **by_station)

    scenarios = {("n_subcarriers", count): with_subcarriers(count) for count in SUBCARRIERS}
    scenarios |= {
        ("users_per_cell", count): base.replace(users_per_cell=count, weights=None)
        for count in USERS_PER_CELL
    }
    return {
        (*key, name): Point(scenario, name) for key, scenario in scenarios.items() for name in EFFICIENCIES
    }


def _present_size(base: Scenario, seed: int, results: Results) -> tuple[Figure, list[Row]]:
    rows = [
        {"swept": swept, "count": count, "strategy": name} | _mean(result[name])
        for (swept, count, name), result in results.items()
    ]
    figure, (axes,) = new_figure(1, 2, (4.6, 3.9), sharey=True)
    labels = {"n_subcarriers": "Subcarriers, at a fixed limit on each", "users_per_cell": "Users per cell"}
    for panel, (swept, label) in zip(axes, labels.items(), strict=True):
        for name in EFFICIENCIES:
            counts, mean = (column(rows, key, swept=swept, strategy=name) for key in ("count", "mean"))
            panel.plot(counts, mean / 1e6, **STYLES[name])
        panel.set(xlabel=label, xticks=counts, ylabel="Its own objective (Mbit/J)")
    axes[0].set_ylim(bottom=0)
    shared_legend(figure, 3)
    return figure, rows


SIZE = Study(_size_points, _present_size, needs_geometry=True)


def _constraint_points(base: Scenario) -> dict[Any, Point]:
    return {
        (constraint, dbm, name): Point(isolated(base, p_max_dbm=dbm, constraint=constraint), name)
        for constraint in problem.CONSTRAINTS
        for dbm in P_MAX_DBM
        for name in EFFICIENCIES
    }


def _present_constraints(base: Scenario, seed: int, results: Results) -> tuple[Figure, list[Row]]:
    rows = [
        {"constraint": constraint, "p_max_dbm": dbm, "strategy": name} | _mean(result[name])
        for (constraint, dbm, name), result in results.items()
    ]
    figure, (axes,) = new_figure(1, 3, (3.7, 3.5))
    for panel, name in zip(axes, EFFICIENCIES, strict=True):
        per_subcarrier, per_bs = (
            column(rows, "mean", constraint=c, strategy=name) / 1e6 for c in problem.CONSTRAINTS
        )
        panel.plot(P_MAX_DBM, per_bs, color="0.7", linewidth=4, label="per BS")
        panel.plot(P_MAX_DBM, per_subcarrier, **STYLES[name] | {"label": "per subcarrier"})
        panel.set(xlabel=P_MAX_LABEL, ylabel=axis_label(name), title=STYLES[name]["label"])
        panel.legend(loc="lower right")
    return figure, rows


CONSTRAINTS = Study(_constraint_points, _present_constraints)


def _optimality_points(base: Scenario) -> dict[Any, Point]:
    return {
        (distance_m, dbm, name, method): Point(
            isolated(base, p_max_dbm=dbm, site_distance_m=distance_m), name, method
        )
        for distance_m in GAP_SITE_DISTANCES_M
        for dbm in GAP_P_MAX_DBM
        for name in EFFICIENCIES
        for method in ("paper", "global")
    }


def _present_optimality(base: Scenario, seed: int, results: Results) -> tuple[Figure, list[Row]]:
    rows: list[Row] = []
    for distance_m, dbm, name in dict.fromkeys(key[:3] for key in results):
        local, best = (results[distance_m, dbm, name, method] for method in ("paper", "global"))
        shortfall = best["upper_bound"] - local[name]
        gap, interval = percent(shortfall, best["upper_bound"])
        rows.append(
            {"site_distance_m": distance_m, "p_max_dbm": dbm, "strategy": name}
            | {"gap_percent": gap, "interval": interval}
            | {"worst_gap_percent": 100 * np.max(shortfall / best["upper_bound"])}
            | {"certified_percent": 100 * best["converged"].mean()}
        )
    bounded = {row["strategy"] for row in rows if row["certified_percent"] < 100}
    below = {name: "optimum or its bound" if name in bounded else "optimum" for name in EFFICIENCIES}
    return gap_figure(rows, "p_max_dbm", P_MAX_LABEL, below, "upper left"), rows


OPTIMALITY = Study(_optimality_points, _present_optimality, needs_geometry=True)
