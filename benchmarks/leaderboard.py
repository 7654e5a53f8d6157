"""Train the reference agents, compare everything on unseen drops, and write the leaderboard's tables.

Finished runs and chunks in --out are reused, so an interrupted call goes on where it stopped.
"""

import argparse
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

import ee_agents
import ee_gym  # noqa: F401  (registers the envs)

DEFAULT, DENSE = "EECluster-v0", "EEClusterDense-v0"
OBJECTIVES = {"gee": "GEE", "sum_ee": "Sum-EE", "prod_ee": "Prod-EE"}
ENTRANTS = {"ppo, shipped": "pretrained:ppo", "hybrid, shipped": "pretrained:hybrid"}
STOCK_STEPS = {"flat_ppo": 1_000_000, "sac": 200_000}
SEED_STEPS, PER_BS_STEPS, FRAMES = 100_000, 300_000, 4
UNSEEN_SETTINGS: tuple[dict[str, Any], ...] = (
    {"n_subcarriers": 50},
    {"n_subcarriers": 50, "site_distance_m": 500},
    {"site_distance_m": 750, "p_max_dbm": 27},
    {"site_distance_m": 1200, "p_max_dbm": 42, "p_out_dbm": 5},
)
SCORES = {
    "percent_of_paper": ("% of paper", 1, 2),
    "percent_of_optimum": ("% of optimum", 1, 2),
    "gap_closed_percent": ("**% of gap closed**", 1, 1),
}
EFFICIENCY = {"reward": ("Mbit/J", 1, 3)}
BEGIN, END = "<!-- tables -->\n", "<!-- end of tables -->\n"


class Leaderboard:
    def __init__(self, out: Path, quick: bool, jobs: int) -> None:
        self.out, self.quick, self.jobs = out, quick, jobs

    def run(self, env: gym.Env, name: str, algorithm: str, steps: int, seed: int = 0) -> Path:
        steps = 32 if self.quick else steps
        folder = self.out / "runs" / f"{name}-{algorithm}-{steps}-{seed}"
        if not (folder / "learning_curve.png").exists():  # It is drawn when a run ends.
            ee_agents.train(env, algorithm, steps=steps, seed=seed, out=folder, resume=folder.exists())
        return folder

    def compare(self, env: Any, name: str, policies: dict[str, Any], **options: Any) -> ee_agents.Report:
        sizes = {"drops": 2, "frames": 1} if self.quick else {"drops": 1000}
        return ee_agents.compare(
            env, policies, out=self.out / name, jobs=self.jobs, **{"frames": FRAMES} | options | sizes
        )

    def sections(self) -> Iterator[str]:
        yield from self.paper_setting()
        yield from self.unseen_settings()
        yield from self.per_bs()
        yield from self.extensions()

    def paper_setting(self) -> Iterator[str]:
        for env_id in (DEFAULT, DENSE):
            for objective, title in OBJECTIVES.items():
                env, name = gym.make(env_id, objective=objective), f"{env_id}-{objective}"
                policies: dict[str, Any] = {
                    "max_power": "max_power",
                    "noise_limited": "noise_limited",
                    **ENTRANTS,
                }
                if objective == "gee":
                    policies["wmmse"] = "wmmse"
                    policies |= {
                        stock: self.run(env, name, stock, steps) for stock, steps in STOCK_STEPS.items()
                    }
                report = self.compare(env, name, policies)
                yield f"### {title}, `{env_id}`\n\n{table(report, EFFICIENCY | SCORES)}"
        yield self.seeds()

    def seeds(self) -> str:
        env, name, algorithms, seeds = (
            gym.make(DEFAULT),
            f"{DEFAULT}-gee",
            ("flat_ppo", "ppo", "hybrid"),
            range(3),
        )
        runs = {
            f"{one} {seed}": self.run(env, name, one, SEED_STEPS, seed)
            for one in algorithms
            for seed in seeds
        }
        report, lines = self.compare(env, "seeds", runs), []
        for one in algorithms:
            closed = [report[f"{one} {seed}"]["gap_closed_percent"] for seed in seeds]
            lines.append([one, *(f"{x:.1f}" for x in (*closed, np.mean(closed), np.std(closed, ddof=1)))])
        heading = f"### Three seeds of {SEED_STEPS:,} frames: % of gap closed on GEE, `{DEFAULT}`"
        columns = ["Algorithm", *(f"Seed {seed}" for seed in seeds), "Mean", "Deviation"]
        return f"{heading}\n\n{markdown(columns, lines)}"

    def unseen_settings(self) -> Iterator[str]:
        lines = []
        for index, settings in enumerate(UNSEEN_SETTINGS):
            cells = [", ".join(f"`{name}={value}`" for name, value in settings.items())]
            for objective in OBJECTIVES:
                env = gym.make(DEFAULT, objective=objective, **settings)
                report = self.compare(
                    env, f"unseen-{index}-{objective}", {"hybrid": "pretrained:hybrid"}, optimum=False
                )
                cells.append(cell(report["hybrid"], "percent_of_paper", 1, 2))
            lines.append(cells)
        heading = "### The shipped hybrid agent in other settings, not retrained: % of paper"
        yield f"{heading}\n\n{markdown(['Settings', *OBJECTIVES.values()], lines)}"

    def per_bs(self) -> Iterator[str]:
        env = gym.make(DEFAULT, constraint="per_bs", p_max_dbm=20)
        report = self.compare(
            env, "per_bs", {one: self.run(env, "per_bs", one, PER_BS_STEPS) for one in ("ppo", "hybrid")}
        )
        heading = f"### GEE under a per-BS limit of 20 dBm, after {PER_BS_STEPS:,} frames of training"
        yield f"{heading}\n\n{table(report, EFFICIENCY | SCORES)}"

    def extensions(self) -> Iterator[str]:
        ppo = {"ppo, shipped": "pretrained:ppo"}
        report = self.compare("EEClusterDelayed-v0", "delayed", ppo, frames=20)
        columns = EFFICIENCY | SCORES | {"percent_above_strongest": ("% above predictive", 1, 2)}
        yield f"### GEE, `EEClusterDelayed-v0`\n\n{table(report, columns)}"
        env = gym.make("EEClusterTraffic-v0", episode_frames=4 if self.quick else 100)
        report = self.compare(
            env, "traffic", ppo | {name: name for name in ("max_power", "proportional_fair")}, frames=None
        )
        columns = {
            "reward": ("Reward", 1, 4),
            "percent_above_strongest": ("**% above max_weight**", 1, 2),
            "bits_per_joule": ("Mbit/J", 1e6, 3),
            "mean_delay_s": ("Mean delay (ms)", 1e-3, 1),
            "p95_delay_s": ("95% delay (ms)", 1e-3, 0),
            "dropped_percent": ("Dropped (%)", 1, 3),
        }
        yield f"### `EEClusterTraffic-v0`\n\n{table(report, columns)}"


def cell(row: dict[str, Any], key: str, unit: float, digits: int) -> str:
    if row[key] is None:
        return "-"
    interval = round(row.get(f"{key}_interval") or 0, digits) * (key != "reward")
    return f"{row[key] / unit:.{digits}f}" + (f" ± {interval:.{digits}f}" if interval else "")


def table(report: ee_agents.Report, columns: dict[str, tuple[str, float, int]]) -> str:
    lines = [
        [row["policy"], *(cell(row, key, *form[1:]) for key, form in columns.items())]
        for row in report.rows[::-1]
    ]
    return "\n\n".join([markdown(["Policy", *(form[0] for form in columns.values())], lines), *report.notes])


def markdown(headings: list[str], lines: list[list[str]]) -> str:
    rule = ["---"] + ["--:"] * (len(headings) - 1)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (headings, rule, *lines))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/leaderboard"))
    parser.add_argument("--page", type=Path, help="a Markdown page whose tables to replace")
    parser.add_argument("--jobs", type=int, default=1, help="local processes for the comparisons")
    parser.add_argument(
        "--quick", action="store_true", help="only check that it runs; the figures mean nothing"
    )
    arguments = parser.parse_args()

    tables = "\n\n".join(Leaderboard(arguments.out, arguments.quick, arguments.jobs).sections()) + "\n"
    (arguments.out / "tables.md").write_text(tables, encoding="utf-8")
    if arguments.page and not arguments.quick:
        page = arguments.page.read_text(encoding="utf-8")
        page = re.sub(f"{BEGIN}.*{END}", lambda _: f"{BEGIN}\n{tables}\n{END}", page, flags=re.DOTALL)
        arguments.page.write_text(page, encoding="utf-8")
    print(tables)


if __name__ == "__main__":
    main()
