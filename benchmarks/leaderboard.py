"""Train the reference agents, compare everything on unseen drops, and write the leaderboard's tables.

Finished runs and chunks in --out are reused, so an interrupted call goes on where it stopped.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import DQN, PPO, SAC

import ee_agents
from boards.workshop import SEEDS, Workshop, cell, table
from ee_agents.comparison.plots import draw_bars
from ee_agents.comparison.tables import Table
from ee_baselines.experiments.figures import BLUE, NAMES, SHADES, new_figure, save_figure
from ee_baselines.studies.measuring import shared_legend
from ee_gym.registry import EARTH_MACRO
from ee_gym.wrappers.discrete_power import DiscretePower
from ee_gym.wrappers.per_subcarrier import PerSubcarrier

DEFAULT, DENSE, URBAN = "EECluster-v0", "EEClusterDense-v0", "EEClusterUrban-v0"
OBJECTIVES = {"gee": "GEE", "sum_ee": "Sum-EE", "prod_ee": "Prod-EE"}
ENTRANTS = {
    "ppo, shipped": "pretrained:ppo",
    "hybrid, shipped": "pretrained:hybrid",
    "graph, shipped": "pretrained:graph",
    "search": "search",
}
FLAT_STEPS = {"flat_ppo": 1_000_000, "sac": 200_000}
STOCK_STEPS = {PPO: 100_000, DQN: 100_000, SAC: 15_000}
SEED_STEPS, PER_BS_STEPS, GRAPH_STEPS = 100_000, 300_000, 50_000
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


def per_subcarrier(shop: Workshop, env_id: str, algorithm: Any) -> Any:
    """Stable-Baselines3 with every hyperparameter at its default, one subcarrier at a time."""
    env: gym.Env = PerSubcarrier(gym.make(env_id))
    env = DiscretePower(env) if algorithm is DQN else env

    def learn(steps: int, seed: int) -> Any:
        return algorithm("MlpPolicy", env, seed=seed).learn(steps)

    return shop.stock(f"{env_id}-{algorithm.__name__}", algorithm, env, STOCK_STEPS[algorithm], learn)


def paper_setting(shop: Workshop) -> str:
    reports = {}
    for env_id, distance_m in shop.each(((DEFAULT, 1732), (DENSE, 500))):
        for objective, title in shop.each(OBJECTIVES.items()):
            env, name = gym.make(env_id, objective=objective), f"{env_id}-{objective}"
            policies: dict[str, Any] = {
                "max_power": "max_power",
                "noise_limited": "noise_limited",
                **ENTRANTS,
            }
            if objective == "gee":
                policies["wmmse"] = "wmmse"
                policies |= {flat: shop.run(env, name, flat, steps) for flat, steps in FLAT_STEPS.items()}
                policies |= {
                    f"{stock.__name__}, per subcarrier": per_subcarrier(shop, env_id, stock)
                    for stock in STOCK_STEPS
                }
            reports[f"{title}, {distance_m} m"] = shop.compare(env, name, policies)
    by_name = [{row["policy"]: row for row in report.rows} for report in reports.values()]
    closed = next(iter(reports.values()))._columns("gap_closed_percent")[0]
    lines = [[name, *(closed.cell(rows.get(name, {})) for rows in by_name)] for name in reversed(by_name[0])]
    lines += [
        [f"{name}, in Mbit/J", *(f"{rows[name]['reward']:.3f}" for rows in by_name)]
        for name in ("global", "constant")
    ]
    draw_summary(reports, shop.figures / "leaderboard.png")
    return Table(["% of gap closed", *reports], lines).as_markdown()


def draw_summary(reports: dict[str, ee_agents.Report], path: Path) -> None:
    """GEE, which every policy has, for those that pass the constant."""
    shown = {title: report for title, report in reports.items() if title.startswith("GEE")}
    figure, (axes,) = new_figure(1, len(shown), (4.8, 3.8))
    for panel, (title, report) in zip(axes, shown.items(), strict=True):
        rows = [row for row in report.rows if (row["gap_closed_percent"] or 0) >= 0]
        draw_bars(panel, rows, "gap_closed_percent", "{:.1f}", "Gap closed (%)")
        panel.set_title(title)
    save_figure(figure, path)


def transfer(shop: Workshop) -> str:
    retrained = shop.run(gym.make(URBAN), "urban", "graph", GRAPH_STEPS)
    policies = {"search": "search", "graph, shipped": "pretrained:graph", "graph, trained on UMa": retrained}
    envs = {name: gym.make(URBAN, channel_model=name) for name in ("UMa", "UMi", "RMa")}
    if shop.munich.exists():
        powers = {name: value for name, value in EARTH_MACRO.items() if name != "p_out_dbm"}
        envs["Munich"] = gym.make(DEFAULT, channels=shop.munich, **powers)
    else:
        print(f"Munich is left out: examples/ray_tracing.py writes {shop.munich}")
    envs |= {f"{name}, isolated": gym.make(DEFAULT, channel_model=name) for name in ("UMa", "UMi", "RMa")}
    names, lines = ("constant", *policies, "global"), []
    for title, env in shop.each(envs.items()):
        report = shop.compare(env, f"transfer-{title}", policies)
        shares = [cell(report, name, "percent_of_paper") for name in names]
        lines.append([title, cell(report, "paper", "gee"), *shares])
    return Table(["% of paper", "paper, Mbit/J", *names], lines).as_markdown()


def short_training(shop: Workshop) -> str:
    env, name, algorithms = gym.make(DEFAULT), f"{DEFAULT}-gee", ("flat_ppo", "ppo", "hybrid")
    runs = {
        f"{one} {seed}": shop.run(env, name, one, SEED_STEPS, 0 if shop.quick else seed)
        for one in algorithms
        for seed in SEEDS
    }
    report, lines = shop.compare(env, "seeds", runs), []
    for one in algorithms:
        closed = [report[f"{one} {seed}"]["gap_closed_percent"] for seed in SEEDS]
        lines.append([one, *(f"{x:.1f}" for x in (*closed, np.mean(closed), np.std(closed, ddof=1)))])
    return Table(["Algorithm", *(f"Seed {seed}" for seed in SEEDS), "Mean", "Deviation"], lines).as_markdown()


def unseen_settings(shop: Workshop) -> str:
    lines = []
    for index, settings in enumerate(shop.each(UNSEEN_SETTINGS)):
        cells = [", ".join(f"{name}={value}" for name, value in settings.items())]
        for objective in OBJECTIVES:
            env, policies = (
                gym.make(DEFAULT, objective=objective, **settings),
                {"hybrid": "pretrained:hybrid"},
            )
            report = shop.compare(env, f"unseen-{index}-{objective}", policies, optimum=False)
            cells.append(cell(report, "hybrid", "percent_of_paper"))
        lines.append(cells)
    return Table(["settings", *OBJECTIVES.values()], lines).as_markdown()


def cluster_size(shop: Workshop) -> str:
    figure, (axes,) = new_figure(1, len(NAMES), (3.2, 3.5), sharey=True)
    lines = {cluster: [", ".join(map(str, cluster))] for cluster in shop.each(CLUSTERS)}
    for panel, objective in zip(axes, NAMES, strict=True):
        curves: dict[tuple[str, int], list[tuple[int, float]]] = {}
        for cluster, cells in lines.items():
            settings = dict(
                zip(
                    ("n_cells", "users_per_cell", "site_distance_m", "p_max_dbm", "constraint"),
                    cluster,
                    strict=False,
                )
            )
            env, policies = (
                gym.make(DEFAULT, objective=objective, **settings),
                {"graph": "pretrained:graph", "search": "search"},
            )
            sizes = {"drops": 600 // cluster[0], "frames": 1, "optimum": False}
            report = shop.compare(env, f"size-{'-'.join(map(str, cluster))}-{objective}", policies, **sizes)
            share = {
                name: 100 * report[name]["reward"] / report["search"]["reward"] for name in ("graph", "paper")
            }
            cells.append(f"{share['graph']:.2f} ({share['paper']:.2f})")
            for name in share if cluster[1:] in ((3, 500, 35), (3, 1732, 35)) else ():
                curves.setdefault((name, cluster[2]), []).append((cluster[0], share[name]))
        for (name, distance_m), points in curves.items():
            style = {"color": BLUE, "marker": "o"} if name == "graph" else {"color": "0.4", "marker": "s"}
            panel.plot(
                *zip(*points, strict=True),
                **style | SHADES[distance_m == 500],
                label=f"{name}, {distance_m} m",
            )
        panel.set(title=NAMES[objective], xlabel="Cells", xticks=[2, 7, 12, 19])
    axes[0].set_ylabel("% of the search")
    shared_legend(figure, 4)
    save_figure(figure, shop.figures / "by_size.png")
    return Table(["cells, users in each, m, dBm", *NAMES.values()], list(lines.values())).as_markdown()


def per_bs(shop: Workshop) -> str:
    env = gym.make(DEFAULT, constraint="per_bs", p_max_dbm=20)
    runs = {one: shop.run(env, "per_bs", one, PER_BS_STEPS) for one in ("ppo", "hybrid")}
    return table(shop.compare(env, "per_bs", runs))


def stale_reports(shop: Workshop) -> str:
    return table(
        shop.compare("EEClusterDelayed-v0", "delayed", {"ppo, shipped": "pretrained:ppo"}, frames=20)
    )


def traffic(shop: Workshop) -> str:
    env = gym.make("EEClusterTraffic-v0", episode_frames=4 if shop.quick else 100)
    policies = {"ppo, shipped": "pretrained:ppo"} | {
        name: name for name in ("max_power", "proportional_fair")
    }
    report = shop.compare(env, "traffic", policies, frames=None)
    save_figure(report.plot(), shop.figures / "traffic.png")
    keys = [
        "reward",
        "percent_above_strongest",
        "bits_per_joule",
        "mean_delay_s",
        "p95_delay_s",
        "dropped_percent",
    ]
    return report.to_markdown(keys)


def min_rates(shop: Workshop) -> str:
    env = gym.make("EEClusterMinRate-v0", episode_frames=2 if shop.quick else 100)
    report = shop.compare(env, "min_rates", {"ppo, shipped": "pretrained:ppo"}, drops=200, frames=None)
    save_figure(report.plot_user_rates(), shop.figures / "user_rates.png")
    return table(report)


def starvation(shop: Workshop) -> str:
    lines = []
    for objective, title in shop.each(OBJECTIVES.items()):
        env = gym.make(DEFAULT, objective=objective)
        report = shop.compare(env, f"starvation-{objective}", {}, drops=300, frames=100, optimum=False)
        starved = 100 * (report.by_drop["paper"]["user_rate"] < 1e5).mean()
        lines.append([title, f"{starved:.1f}", cell(report, "paper", "jain_index")])
    return Table(
        ["the paper's algorithm for", "% of users under 0.1 Mbit/s", "Jain's index"], lines
    ).as_markdown()


SECTIONS: dict[str, Callable[[Workshop], str]] = {
    one.__name__: one
    for one in (
        paper_setting,
        short_training,
        unseen_settings,
        cluster_size,
        transfer,
        per_bs,
        stale_reports,
        traffic,
        starvation,
        min_rates,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"by default all: {', '.join(SECTIONS)}")
    parser.add_argument("--out", type=Path, default=Path("results/leaderboard"))
    parser.add_argument("--page", type=Path, help="a Markdown page whose tables to replace")
    parser.add_argument("--munich", type=Path, default=Path("results/munich/munich.npz"))
    parser.add_argument("--jobs", type=int, default=1, help="local processes for the comparisons")
    parser.add_argument(
        "--quick", action="store_true", help="only check that it runs; the figures mean nothing"
    )
    arguments = parser.parse_args()
    for name in set(arguments.sections) - SECTIONS.keys():
        parser.error(f"there is no section {name}")

    torch.set_num_threads(1)
    page = None if arguments.quick else arguments.page
    figures = page.parent / "figures" if page else arguments.out
    shop = Workshop(arguments.out, arguments.quick, arguments.jobs, figures, arguments.munich)
    for name in arguments.sections or SECTIONS:
        text = SECTIONS[name](shop)
        print(f"{name}\n\n{text}\n", flush=True)
        if page:
            before, marker, rest = page.read_text(encoding="utf-8").partition(f"<!-- {name} -->\n")
            after = rest[rest.index("<!-- end -->") :]
            page.write_text(f"{before}{marker}\n{text}\n\n{after}", encoding="utf-8")


if __name__ == "__main__":
    main()
