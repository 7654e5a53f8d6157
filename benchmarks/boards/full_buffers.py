"""The leaderboard's sections on the paper's task."""

from pathlib import Path
from typing import Any

import gymnasium as gym
from stable_baselines3 import PPO, SAC, TD3

import ee_agents
from boards.workshop import Workshop, cell, table
from ee_agents.comparison.plots import draw_bars
from ee_agents.comparison.tables import Table
from ee_baselines.experiments.figures import BLUE, NAMES, SHADES, VERMILION, new_figure, save_figure
from ee_baselines.studies.measuring import shared_legend
from ee_gym.registry import EARTH_MACRO

DEFAULT, DENSE, URBAN, DELAYED = (f"EECluster{one}-v0" for one in ("", "Dense", "Urban", "Delayed"))
SPACINGS = {DEFAULT: 1732, DENSE: 500}
OBJECTIVES = {"gee": "GEE", "sum_ee": "Sum-EE", "prod_ee": "Prod-EE"}
FLAT_STEPS = {"flat_ppo": 1_000_000, "sac": 200_000}
PER_BS_STEPS = 100_000
RECIPE_CASES: tuple[tuple[Any, str, dict[str, Any], int], ...] = (
    (PPO, DEFAULT, {}, 200_000),
    (TD3, DEFAULT, {}, 200_000),
    (SAC, DEFAULT, {}, 120_000),
    (PPO, DENSE, {}, 200_000),
    (PPO, URBAN, {}, 300_000),
    (PPO, DEFAULT, {"objective": "sum_ee"}, 100_000),
    (PPO, DEFAULT, {"objective": "prod_ee"}, 50_000),
    (PPO, DEFAULT, {"constraint": "per_bs", "p_max_dbm": 20}, 250_000),
    (PPO, DEFAULT, {"n_cells": 7}, 160_000),
)
UNSEEN_SETTINGS: tuple[dict[str, Any], ...] = (
    {"n_subcarriers": 50},
    {"n_subcarriers": 50, "site_distance_m": 500},
    {"site_distance_m": 750, "p_max_dbm": 27},
    {"site_distance_m": 1200, "p_max_dbm": 42, "p_out_dbm": 5},
)
CLUSTERS: tuple[tuple[Any, ...], ...] = (
    *((n_cells, 3, distance_m, 35) for distance_m in (1732, 500) for n_cells in (2, 3, 7, 12, 19)),
    (2, 1, 500, 50),
    (2, 20, 1732, 10),
    (7, 10, 1000, 20),
    (7, 3, 800, 15, "per_bs"),
    (19, 1, 1732, 10),
    (19, 1, 500, 50),
    (19, 20, 500, 50),
)


def paper_setting(shop: Workshop) -> str:
    reports = {}
    for env_id, distance_m in shop.each(SPACINGS.items()):
        for objective, title in shop.each(OBJECTIVES.items()):
            env = shop.make(env_id, objective=objective)
            others = ["search", "max_power", "noise_limited", *["wmmse"] * (objective == "gee")]
            policies = shop.shipped(env, "ppo", "hybrid", "graph") | {name: name for name in others}
            reports[f"{title}, {distance_m} m"] = shop.compare(env, f"{env_id}-{objective}", policies)
    draw_summary(reports, shop.figures / "leaderboard.png")
    lines = _gaps_closed(reports, [row["policy"] for row in next(iter(reports.values())).rows[::-1]])
    lines += [
        [f"{name}, in Mbit/J", *(f"{report[name]['reward']:.3f}" for report in reports.values())]
        for name in ("global", "constant")
    ]
    return Table(["% of gap closed", *reports], lines).as_markdown()


def _gaps_closed(reports: dict[str, ee_agents.Report], names: list[str]) -> list[list[str]]:
    def closed(report: ee_agents.Report, name: str) -> str:
        return cell(report, name, "gap_closed_percent") if name in report.by_drop else "-"

    return [[name, *(closed(report, name) for report in reports.values())] for name in names]


def draw_summary(reports: dict[str, ee_agents.Report], path: Path) -> None:
    """GEE, which every policy has, for those that pass the constant."""
    shown = {title: report for title, report in reports.items() if title.startswith("GEE")}
    figure, (axes,) = new_figure(1, len(shown), (4.8, 3.8))
    for panel, (title, report) in zip(axes, shown.items(), strict=True):
        rows = [row for row in report.rows if (row["gap_closed_percent"] or 0) >= 0]
        draw_bars(panel, rows, "gap_closed_percent", "{:.1f}", "Gap closed (%)")
        panel.set_title(title)
    save_figure(figure, path)


def recipes(shop: Workshop) -> str:
    lines = []
    for algorithm, env_id, settings, steps in shop.each(RECIPE_CASES):
        env = shop.make(env_id, **settings)
        described = ", ".join([env_id, *(f"{name}={value}" for name, value in settings.items())])
        policies = shop.stock(described, env, algorithm, steps)
        drops = 200 if "n_cells" in settings else 1000
        report = shop.compare(env, f"recipe-{described}", policies, drops=drops, frames=1)
        closed = [cell(report, name, "gap_closed_percent") for name in (*policies, "paper")]
        lines.append([f"{algorithm.__name__}, {described}", f"{steps:,}", *closed])
    return Table(["% of gap closed", "frames", "recipe", "zero output", "paper"], lines).as_markdown()


def flat_agents(shop: Workshop) -> str:
    reports = {}
    for env_id, distance_m in shop.each(SPACINGS.items()):
        env = shop.make(env_id)
        policies = {flat: shop.run(env, env_id, flat, steps) for flat, steps in FLAT_STEPS.items()}
        reports[f"GEE, {distance_m} m"] = shop.compare(env, f"stock-{env_id}", policies)
    return Table(["% of gap closed", *reports], _gaps_closed(reports, list(FLAT_STEPS))).as_markdown()


def transfer(shop: Workshop) -> str:
    envs = {name: shop.make(URBAN, channel_model=name) for name in ("UMa", "UMi", "RMa")}
    if shop.munich.exists():
        powers = {name: value for name, value in EARTH_MACRO.items() if name != "p_out_dbm"}
        envs["Munich"] = gym.make(DEFAULT, channels=shop.munich, **powers)
    else:
        print(f"Munich is left out: examples/ray_tracing.py writes {shop.munich}")
    envs |= {f"{name}, isolated": shop.make(DEFAULT, channel_model=name) for name in ("UMa", "UMi", "RMa")}
    lines = []
    for title, env in shop.each(envs.items()):
        agents = shop.shipped(env, "graph")
        report = shop.compare(env, f"transfer-{title}", agents, frames=1)
        names = ["constant", *reversed(agents), "global"]
        shares = [cell(report, name, "percent_of_paper") for name in names]
        lines.append([title, cell(report, "paper", "gee"), *shares])
    return Table(["% of paper", "paper, Mbit/J", *names], lines).as_markdown()


def unseen_settings(shop: Workshop) -> str:
    lines = []
    for index, settings in enumerate(shop.each(UNSEEN_SETTINGS)):
        described = ", ".join(f"{name}={value}" for name, value in settings.items())
        for objective, title in OBJECTIVES.items():
            env = gym.make(DEFAULT, objective=objective, **settings)
            agents = shop.shipped(env, "ppo", "hybrid")
            report = shop.compare(env, f"unseen-{index}-{objective}", agents, frames=1, optimum=False)
            lines.append(
                [f"{title}, {described}", *(cell(report, one, "percent_of_paper") for one in agents)]
            )
    return Table(["% of paper", *agents], lines).as_markdown()


def cluster_size(shop: Workshop) -> str:
    figure, (axes,) = new_figure(1, len(NAMES), (3.2, 3.5), sharey=True)
    styles = {"graph": (BLUE, "o"), "ablation": (VERMILION, "^"), "paper": ("0.4", "s")}
    keywords = ("n_cells", "users_per_cell", "site_distance_m", "p_max_dbm", "constraint")
    lines = {cluster: _cluster_cells(*cluster) for cluster in shop.each(CLUSTERS)}
    for panel, objective in zip(axes, NAMES, strict=True):
        curves: dict[tuple[str, int], list[tuple[int, float]]] = {}
        for cluster, cells in lines.items():
            env = gym.make(DEFAULT, objective=objective, **dict(zip(keywords, cluster, strict=False)))
            agent, ablation = shop.shipped(env, "graph").values()
            policies = {"graph": agent, "ablation": ablation, "search": "search"}
            sizes = {"drops": 600 // cluster[0], "frames": 1, "optimum": False}
            report = shop.compare(env, f"size-{'-'.join(map(str, cluster))}-{objective}", policies, **sizes)
            share = {name: 100 * report[name]["reward"] / report["search"]["reward"] for name in styles}
            cells += [f"{value:.2f}" for value in share.values()]
            for name in share if cluster[1:] in ((3, 500, 35), (3, 1732, 35)) else ():
                curves.setdefault((name, cluster[2]), []).append((cluster[0], share[name]))
        for (name, distance_m), points in curves.items():
            style = dict(zip(("color", "marker"), styles[name], strict=True)) | SHADES[distance_m == 500]
            panel.plot(*zip(*points, strict=True), **style, label=f"{name}, {distance_m} m")
        panel.set(title=NAMES[objective], xlabel="Cells", xticks=[2, 7, 12, 19])
    axes[0].set_ylabel("% of the search")
    shared_legend(figure, 3)
    save_figure(figure, shop.figures / "by_size.png")
    headings = [f"{title}, {name}" for title in NAMES.values() for name in styles]
    settings = ["cells", "users in each", "site distance, m", "P_max, dBm"]
    return Table([*settings, *headings], list(lines.values())).as_markdown()


def _cluster_cells(n_cells: int, n_users: int, distance_m: int, dbm: int, constraint: str = "") -> list[str]:
    return [str(n_cells), str(n_users), str(distance_m), f"{dbm} per BS" if constraint else str(dbm)]


def per_bs(shop: Workshop) -> str:
    env = shop.make(DEFAULT, constraint="per_bs", p_max_dbm=20)
    runs = {one: shop.run(env, "per_bs", one, PER_BS_STEPS) for one in ("ppo", "hybrid")}
    return table(shop.compare(env, "per_bs", runs))
