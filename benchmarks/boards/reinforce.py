"""The leaderboard's sections on the reference agent, `reinforce`."""

import itertools
from typing import Any

import numpy as np

import ee_agents
from boards.ablations import without_learning
from boards.full_buffers import DEFAULT, OBJECTIVES, URBAN
from boards.workshop import Workshop, cell
from ee_agents.comparison.tables import Table
from ee_baselines.experiments.figures import (
    BLACK,
    BLUE,
    GREEN,
    VERMILION,
    axis_label,
    new_figure,
    save_figure,
)
from ee_baselines.experiments.intervals import percent
from ee_baselines.studies.measuring import P_MAX_DBM, P_MAX_LABEL, P_OUT_LABEL, shared_legend
from ee_baselines.studies.sweeps import P_OUT_DBM

CELLS, DISTANCES_M = (3, 7, 19), (1732, 500)
PER_BS = {"constraint": "per_bs", "p_max_dbm": 20}
LIMITS: dict[str, dict[str, Any]] = {"per subcarrier": {}, "20 dBm per BS": PER_BS}
SETTINGS: dict[str, dict[str, Any]] = {
    "Weights 1, 2, 3 in each cell": {"weights": [1, 2, 3] * 3},
    "Cells of 1, 3 and 8 users": {"users_per_cell": [1, 3, 8]},
    "1 user a cell": {"users_per_cell": 1},
    "10 users a cell": {"users_per_cell": 10},
    "50 subcarriers": {"n_subcarriers": 50},
    "P_max 10 dBm": {"p_max_dbm": 10},
    "P_max 46 dBm": {"p_max_dbm": 46},
    "P_max 10 dBm per BS": PER_BS | {"p_max_dbm": 10},
    "P_out 0 dBm": {"p_out_dbm": 0},
    "P_out 20 dBm": {"p_out_dbm": 20},
    "P_out 20 dBm, P_max 20 dBm per BS": PER_BS | {"p_out_dbm": 20},
    URBAN: {"env_id": URBAN},
}
CURVES = {
    "global": {"label": "Optimum", "color": BLACK, "linestyle": "-"},
    "reinforce": {"label": "reinforce", "color": BLUE, "marker": "o", "linestyle": "none"},
    "paper": {"label": "Algorithm 1", "color": VERMILION, "marker": "x", "linestyle": "--"},
    "constant": {"label": "Best constant power", "color": GREEN, "linestyle": "-."},
    "max_power": {"label": "Maximum power", "color": "0.5", "linestyle": ":"},
}


def _compare(shop: Workshop, rival: str, env_id: str = DEFAULT, **settings: Any) -> ee_agents.Report:
    """The shipped agent beside `rival`, a baseline or "ablation", on one frame of 3000 / cells drops."""
    env = shop.make(env_id, **settings)
    agent = ee_agents.pretrained("reinforce", env)
    policies = {"reinforce": agent, rival: without_learning(agent) if rival == "ablation" else rival}
    drops = 3000 // settings.get("n_cells", 3)
    return shop.compare(env, "reinforce", policies, drops=drops, frames=1, optimum=False)


def _share(report: ee_agents.Report, name: str, base: str, top: str | None, digits: int) -> str:
    """The lead of `name` over `base`, in percent of the lead of `top`, or without one of `base` itself."""
    rewards = {policy: result["reward"] for policy, result in report.by_drop.items()}
    share, width = percent(
        rewards[name] - rewards[base], rewards[top] - rewards[base] if top else rewards[base]
    )
    return f"{share or 0:.{digits}f} ± {width or 0:.{digits}f}"


def reinforce_gap(shop: Workshop) -> str:
    lines = []
    for n_cells, limit in shop.each(itertools.product(CELLS, LIMITS)):
        top = "global" if n_cells == 3 else "search"
        reports = [
            _compare(shop, top, n_cells=n_cells, site_distance_m=distance_m, **LIMITS[limit])
            for distance_m in DISTANCES_M
        ]
        shares = [_share(one, name, "constant", top, 1) for one in reports for name in ("reinforce", "paper")]
        lines.append([f"{n_cells} cells, {limit}", *shares])
    names = [f"{name}, {distance_m} m" for distance_m in DISTANCES_M for name in ("reinforce", "paper")]
    return Table(["GEE, % of gap closed", *names], lines).as_markdown()


def _leads(shop: Workshop, cases: dict[str, dict[str, Any]]) -> str:
    lines = []
    for title, settings in shop.each(cases.items()):
        reports = [_compare(shop, "ablation", objective=objective, **settings) for objective in OBJECTIVES]
        leads = [_share(report, "reinforce", "paper", None, 3) for report in reports]
        ablations = [f"{report['ablation']['percent_of_paper'] - 100:.1f}" for report in reports]
        lines.append([title, *leads, *ablations])
    titles = OBJECTIVES.values()
    return Table(["% above the paper", *titles, *(f"{one}, ablation" for one in titles)], lines).as_markdown()


def reinforce_lead(shop: Workshop) -> str:
    cases = {
        f"{n_cells} cells, {distance_m} m, {limit}": dict(
            LIMITS[limit], n_cells=n_cells, site_distance_m=distance_m
        )
        for n_cells, distance_m, limit in itertools.product(CELLS, DISTANCES_M, LIMITS)
    }
    return _leads(shop, cases)


def reinforce_settings(shop: Workshop) -> str:
    return _leads(shop, SETTINGS)


def reinforce_figure(shop: Workshop) -> str:
    """The paper's figure of GEE, and under it the lead over Algorithm 1, which is too small to see above."""
    figure, axes = new_figure(2, 2, (4.6, 3.1), sharex="col")
    sweeps = {"p_max_dbm": (P_MAX_DBM, P_MAX_LABEL, "Isolated cluster")}
    sweeps["p_out_dbm"] = P_OUT_DBM, P_OUT_LABEL, r"$P_\mathrm{max}$ = 35 dBm"
    lines = []
    for (above, below), (setting, (values, label, title)) in zip(axes.T, sweeps.items(), strict=True):
        values, policies = shop.each(values), {"reinforce": "pretrained:reinforce", "max_power": "max_power"}
        reports = [
            shop.compare(shop.make(DEFAULT, **{setting: value}), setting, policies, drops=500, frames=1)
            for value in values
        ]
        for name, style in CURVES.items():
            above.plot(values, [report[name]["reward"] for report in reports], **style)
        for name in ("global", "reinforce", "paper"):
            below.plot(values, [report[name]["percent_of_paper"] - 100 for report in reports], **CURVES[name])
        above.set(title=title, ylabel=axis_label("gee"))
        below.set(xlabel=label, ylabel="Above Algorithm 1 (%)")
        worst = int(np.argmin([report["reinforce"]["percent_of_paper"] for report in reports]))
        lines.append([setting, str(values[worst]), cell(reports[worst], "reinforce", "percent_of_paper")])
    shared_legend(figure, len(CURVES))
    save_figure(figure, shop.figures / "reinforce.png")
    return Table(["Along", "reinforce is worst at, in dBm", "% of paper there"], lines).as_markdown()
