"""The leaderboard's figure of score against the time of one decision."""

import itertools
import time

import numpy as np

import ee_agents
import ee_baselines
from boards.reinforce import CELLS, DISTANCES_M
from boards.workshop import Workshop
from ee_agents.comparison.tables import Table
from ee_baselines.experiments.figures import BLACK, BLUE, GREEN, VERMILION, new_figure, save_figure
from ee_baselines.studies.measuring import shared_legend
from ee_baselines.tasks.full_buffers.upper_bound import timed_policy
from ee_gym.simulation.batch import Simulation
from ee_gym.support.seeding import Part, drop_ids

RATES = {"Shannon": None, "CQI table": "cqi"}
STYLES = {
    "paper": {"color": VERMILION, "marker": "v"},
    "reinforce": {"color": BLUE, "marker": "o"},
    "search": {"color": GREEN, "marker": "s"},
    "global": {"color": BLACK, "marker": "D"},
}
CELLS_IN_ALL, TURNS = 600, 5
"""A case has so many cells over its drops. The policies take turns, each time on a share of the drops."""


def _measure(shop: Workshop, **settings: object) -> dict[str, tuple[float, float]]:
    """Return each policy's CPU milliseconds for one `predict`, and its GEE in percent of `global`'s."""
    env = shop.make("EECluster-v0", **settings)
    policies = {name: ee_baselines.policy(name, env) for name in ("paper", "search")}
    policies["reinforce"] = ee_agents.pretrained("reinforce", env)
    scenario = policies["paper"].scenario
    policies["global"] = timed_policy(scenario)  # With the work limit that it has in a report.
    n_drops = TURNS if shop.quick else CELLS_IN_ALL // scenario.n_cells
    simulation = Simulation.of_drops(scenario, drop_ids(Part.EVALUATION, 0, range(n_drops)))
    seconds, actions = dict.fromkeys(STYLES, 0.0), {name: [] for name in STYLES}
    for observations, name in itertools.product(np.array_split(simulation.observe(), TURNS), STYLES):
        policies[name].predict(observations[0])  # This compiles, and warms the processor's caches.
        start = time.process_time()
        actions[name] += [policies[name].predict(observation)[0] for observation in observations]
        seconds[name] += time.process_time() - start
    gee = {name: simulation.preview(np.array(actions[name], float))[0].mean() for name in STYLES}
    return {name: (1e3 * seconds[name] / n_drops, 100 * gee[name] / gee["global"]) for name in STYLES}


def decision_times(shop: Workshop) -> str:
    figure, axes = new_figure(len(RATES), len(CELLS), (3.3, 2.8), sharex=True, sharey="row")
    lines = []
    for panel, (rate, n_cells) in shop.each(zip(axes.flat, itertools.product(RATES, CELLS), strict=True)):
        for distance_m, fill in zip(DISTANCES_M, ("full", "none"), strict=True):
            results = _measure(shop, rate_table=RATES[rate], n_cells=n_cells, site_distance_m=distance_m)
            for name, point in results.items():
                style = STYLES[name] | {"fillstyle": fill, "linestyle": "none", "markersize": 7}
                panel.plot(*point, label=f"{name}, {distance_m} m", **style)
            cells = [f"{score:.1f}% in {float(f'{ms:.2g}'):g} ms" for ms, score in results.values()]
            lines.append([f"{rate}, {n_cells} cells, {distance_m} m", *cells])
        panel.set(title=f"{rate}, {n_cells} cells", xscale="log")
        panel.xaxis.set_major_formatter("{x:g}")
    for panel in axes[-1]:
        panel.set(xlabel="One decision (ms)")
    for panel in axes[:, 0]:
        panel.set(ylabel="GEE (% of global)")
    shared_legend(figure, len(STYLES))
    save_figure(figure, shop.figures / "decision_times.png")
    return Table(["GEE, % of global", *STYLES], lines).as_markdown()
