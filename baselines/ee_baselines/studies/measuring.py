"""What a study is, and the one measurement that all of them make: a strategy on a frame of each drop."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from ee_baselines.experiments.chunks import Arrays, Chunk, split_range
from ee_baselines.experiments.figures import NAMES, SHADES, STYLES, new_figure
from ee_baselines.experiments.workers import Workers
from ee_baselines.methods import batch_optimum, solve, upper_bound_of
from ee_baselines.policies.validation import batch_size
from ee_baselines.solution import MAX_ITERATIONS
from ee_gym.model import metrics
from ee_gym.model.problem import full_power_w
from ee_gym.scenario import Scenario
from ee_gym.simulation.channel_blocks import first_frames
from ee_gym.support.seeding import Part, drop_ids
from ee_gym.support.storage import Row

EFFICIENCIES = ("gee", "sum_ee", "prod_ee")
P_MAX_DBM = tuple(range(-10, 51, 5))
P_MAX_LABEL, P_OUT_LABEL = r"$P_\mathrm{max}$ (dBm)", r"$P_\mathrm{out}$ (dBm)"

Results = dict[Any, Arrays]


class Point(NamedTuple):
    """One measurement of a study: a strategy and its solver, on one scenario."""

    scenario: Scenario
    strategy: str  # An objective to maximize, or "max_power".
    method: str = "paper"
    detailed: bool = False  # Also keep each slot's efficiency and the history.


class Study(NamedTuple):
    points: Callable[[Scenario], dict[Any, Point]]
    """It gives the measurements that the study needs for a base scenario, under the study's own keys."""
    present: Callable[[Scenario, int, Results], tuple[Figure, list[Row]]]
    """It makes the figure and the table, from the base scenario, the seed and the results under those
    keys."""
    needs_geometry: bool = False
    own_set_up: dict[str, Any] | None = None
    """What the study uses in place of the base scenario and the drops, if it takes only the seed."""


def measure(points: Iterable[Point], drops: int, seed: int, workers: Workers) -> dict[Point, Arrays]:
    """Return each point's results by drop. All points of one size see the same drops."""

    def chunks(point: Point) -> list[Chunk]:
        size = batch_size(point.scenario, 50 if point.method in ("global", "search") else 500)
        work = [(*point[1:], seed, numbers) for numbers in split_range(drops, size)]
        return [Chunk(measure_drops, point.scenario, arguments, repr(arguments)) for arguments in work]

    return workers.run("Studies", {point: chunks(point) for point in dict.fromkeys(points)})


def measure_drops(
    scenario: Scenario, strategy: str, method: str, detailed: bool, seed: int, numbers: range
) -> Arrays:
    problem = first_frames(scenario, drop_ids(Part.EVALUATION, seed, numbers))
    results: dict[str, Any] = {}
    if strategy == "max_power":
        power_w = full_power_w(problem)
        achieved = metrics.evaluate(problem, power_w, metrics.schedule(problem, power_w))
    else:
        solution = (
            batch_optimum(problem, strategy) if method == "global" else solve(problem, strategy, method)
        )
        achieved = metrics.evaluate(problem, solution.power_w, solution.user)
        results = {"iterations": solution.iterations, "converged": solution.converged}
        if solution.upper_bound is not None:
            results["upper_bound"] = upper_bound_of(solution)
        if detailed:
            missing = MAX_ITERATIONS + 1 - solution.history.shape[-1]
            results["history"] = np.pad(solution.history, [(0, 0), (0, 0), (0, missing)], mode="edge")
            results["slot_efficiency"] = achieved.slot_rate / achieved.slot_consumed_power_w
    results |= {name: getattr(achieved, name) for name in metrics.TOTALS}
    return {name: values[:, 0] for name, values in results.items()}


def column(rows: list[Row], name: str, **where: Any) -> np.ndarray:
    """Return the column `name` of the rows that have the values in `where`."""
    return np.array(
        [row[name] for row in rows if all(row[key] == value for key, value in where.items())], float
    )


def gap_figure(rows: list[Row], swept: str, x_label: str, below: dict[str, str], corner: str) -> Figure:
    """Draw a panel of `gap_percent` for each efficiency, with a curve for each site distance."""
    figure, (axes,) = new_figure(1, 3, (3.7, 3.6), sharey=True)
    distances_m = dict.fromkeys(row["site_distance_m"] for row in rows)
    for panel, name in zip(axes, EFFICIENCIES, strict=True):
        for distance_m, shade in zip(distances_m, SHADES, strict=False):
            x, y = (
                column(rows, key, site_distance_m=distance_m, strategy=name) for key in (swept, "gap_percent")
            )
            panel.plot(x, y, **STYLES[name] | shade | {"label": f"{distance_m} m"})
        y_label = f"{NAMES[name]} below the {below[name]} (%)"
        panel.set(xlabel=x_label, ylabel=y_label, title=STYLES[name]["label"], xticks=x)
        panel.legend(title="Site spacing", loc=corner, handlelength=3)
    axes[0].set_ylim(bottom=0)
    return figure


def isolated(base: Scenario, **changes: Any) -> Scenario:
    return base.replace(p_out_dbm=None, **changes)


def shared_legend(figure: Figure, columns: int) -> None:
    """Draw one legend under the panels, from the first panel's lines."""
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        handlelength=3.2,
    )
