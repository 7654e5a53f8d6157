"""The leaderboard's sections on the paper's task."""

from pathlib import Path
from typing import Any

import gymnasium as gym
from stable_baselines3 import DQN, PPO, SAC

import ee_agents
from boards.workshop import Recipe, Workshop, cell, falling, table
from ee_agents.comparison.plots import draw_bars
from ee_agents.comparison.tables import Table
from ee_baselines.experiments.figures import BLUE, NAMES, SHADES, VERMILION, new_figure, save_figure
from ee_baselines.experiments.intervals import percent
from ee_baselines.studies.measuring import shared_legend
from ee_gym.registry import EARTH_MACRO
from ee_gym.wrappers import DiscretePower, PerSubcarrier

DEFAULT, DENSE, URBAN, DELAYED = (f"EECluster{one}-v0" for one in ("", "Dense", "Urban", "Delayed"))
SPACINGS = {DEFAULT: 1732, DENSE: 500}
OBJECTIVES = {"gee": "GEE", "sum_ee": "Sum-EE", "prod_ee": "Prod-EE"}
FLAT_STEPS = {"flat_ppo": 1_000_000, "sac": 200_000}
STOCK_STEPS = {PPO: 100_000, DQN: 100_000, SAC: 15_000}
PER_BS_STEPS = 100_000
FOR_SUBCARRIERS = Recipe(  # That of the README.
    steps=300_000,
    n_envs=16,
    keywords={
        "learning_rate": falling(3e-3),
        "n_steps": 128,
        "batch_size": 256,
        "n_epochs": 5,
        "policy_kwargs": {"log_std_init": -1},
    },
    normalized={},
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


def stock_algorithms(shop: Workshop) -> str:
    reports, policies = {}, {}
    for env_id, distance_m in shop.each(SPACINGS.items()):
        env = shop.make(env_id)
        for algorithm, steps in STOCK_STEPS.items():
            name, inner = algorithm.__name__, PerSubcarrier(env)
            wrapped = DiscretePower(inner) if algorithm is DQN else inner
            models = shop.stock(f"{env_id}-{name}", wrapped, Recipe(algorithm, steps))
            policies[f"{name}, per subcarrier"] = models
        policies |= {flat: shop.run(env, env_id, flat, steps) for flat, steps in FLAT_STEPS.items()}
        reports[f"GEE, {distance_m} m"] = shop.compare(env, f"stock-{env_id}", policies)
    return Table(["% of gap closed", *reports], _gaps_closed(reports, list(policies))).as_markdown()


def one_recipe(shop: Workshop) -> str:
    envs = {env_id: shop.make(env_id) for env_id in (DEFAULT, DENSE, URBAN, DELAYED)}
    lines = []
    for title, env in shop.each((envs | {f"{DEFAULT}, 7 cells": shop.make(DEFAULT, n_cells=7)}).items()):
        policies = {"PPO": shop.stock(f"recipe-{title}", PerSubcarrier(env), FOR_SUBCARRIERS, seeds=[0])}
        is_stale = title == DELAYED  # Then no policy comes near the optimum.
        top, drops = ("stochastic", 1000) if is_stale else ("global", 200)
        report = shop.compare(env, f"recipe-{title}", policies, drops=drops, optimum=not is_stale)
        rewards = {name: result["reward"] for name, result in report.by_drop.items()}
        leads = [rewards[name] - rewards["constant"] for name in ("PPO", "paper", top)]
        shares = [percent(lead, leads[-1]) for lead in leads[:2]]
        lines.append([title, top, *(f"{share or 0:.1f} ± {width or 0:.1f}" for share, width in shares)])
    return Table(["% of gap closed", "The gap runs to", "PPO", "paper"], lines).as_markdown()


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
    styles = {"graph": (BLUE, "o"), "control": (VERMILION, "^"), "paper": ("0.4", "s")}
    keywords = ("n_cells", "users_per_cell", "site_distance_m", "p_max_dbm", "constraint")
    lines = {cluster: [", ".join(map(str, cluster))] for cluster in shop.each(CLUSTERS)}
    for panel, objective in zip(axes, NAMES, strict=True):
        curves: dict[tuple[str, int], list[tuple[int, float]]] = {}
        for cluster, cells in lines.items():
            env = gym.make(DEFAULT, objective=objective, **dict(zip(keywords, cluster, strict=False)))
            agent, control = shop.shipped(env, "graph").values()
            policies = {"graph": agent, "control": control, "search": "search"}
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
    return Table(["cells, users in each, m, dBm", *headings], list(lines.values())).as_markdown()


def per_bs(shop: Workshop) -> str:
    env = shop.make(DEFAULT, constraint="per_bs", p_max_dbm=20)
    runs = {one: shop.run(env, "per_bs", one, PER_BS_STEPS) for one in ("ppo", "hybrid")}
    return table(shop.compare(env, "per_bs", runs))


def stale_reports(shop: Workshop) -> str:
    env = shop.make(DELAYED)
    return table(shop.compare(env, "delayed", shop.shipped(env, "ppo"), frames=20))
