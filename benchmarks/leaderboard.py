"""Train the reference agents, compare everything on unseen drops, and write the leaderboard's tables.

Finished runs and chunks in --out are reused, so an interrupted call goes on where it stopped.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import torch
from stable_baselines3 import DQN, PPO, SAC

import ee_agents
from ee_agents.comparison.tables import Table
from ee_gym.wrappers.discrete_power import DiscretePower
from ee_gym.wrappers.per_subcarrier import PerSubcarrier

DEFAULT, DENSE = "EECluster-v0", "EEClusterDense-v0"
OBJECTIVES = {"gee": "GEE", "sum_ee": "Sum-EE", "prod_ee": "Prod-EE"}
ENTRANTS = {"ppo, shipped": "pretrained:ppo", "hybrid, shipped": "pretrained:hybrid"}
FLAT_STEPS = {"flat_ppo": 1_000_000, "sac": 200_000}
STOCK_STEPS = {PPO: 100_000, DQN: 100_000, SAC: 15_000}
SEEDS, SEED_STEPS, PER_BS_STEPS, FRAMES = range(3), 100_000, 300_000, 4
UNSEEN_SETTINGS: tuple[dict[str, Any], ...] = (
    {"n_subcarriers": 50},
    {"n_subcarriers": 50, "site_distance_m": 500},
    {"site_distance_m": 750, "p_max_dbm": 27},
    {"site_distance_m": 1200, "p_max_dbm": 42, "p_out_dbm": 5},
)


class Workshop:
    """Trains and compares, and keeps what is finished."""

    def __init__(self, out: Path, quick: bool, jobs: int) -> None:
        self.out, self.quick, self.jobs = out, quick, jobs

    def run(self, env: gym.Env, name: str, algorithm: str, steps: int, seed: int = 0) -> Path:
        steps = 32 if self.quick else steps
        folder = self.out / "runs" / f"{name}-{algorithm}-{steps}-{seed}"
        if not (folder / "learning_curve.png").exists():  # It is drawn when a run ends.
            ee_agents.train(env, algorithm, steps=steps, seed=seed, out=folder, resume=folder.exists())
        return folder

    def stock(self, env_id: str, algorithm: Any, seed: int) -> Any:
        """Stable-Baselines3 with every hyperparameter at its default, one subcarrier at a time."""
        env: gym.Env = PerSubcarrier(gym.make(env_id))
        env = DiscretePower(env) if algorithm is DQN else env
        steps = 0 if self.quick else STOCK_STEPS[algorithm]
        path = self.out / "stock" / f"{env_id}-{algorithm.__name__}-{steps}-{seed}.zip"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            algorithm("MlpPolicy", env, seed=seed).learn(steps).save(path.with_suffix(".part"))
            path.with_suffix(".part").replace(path)
        return ee_agents.with_env(algorithm.load(path), env)

    def compare(self, env: Any, name: str, policies: dict[str, Any], **options: Any) -> ee_agents.Report:
        options = (
            {"drops": 1000, "frames": FRAMES} | options | ({"drops": 2, "frames": 1} if self.quick else {})
        )
        return ee_agents.compare(env, policies, out=self.out / name, jobs=self.jobs, **options)


def table(report: ee_agents.Report) -> str:
    notes = [note for note in report.notes if "training seeds" not in note]
    return "\n\n".join([report.to_markdown(), *notes])


def cell(report: ee_agents.Report, policy: str, key: str) -> str:
    return report._columns(key)[0].cell(report[policy])


def paper_setting(shop: Workshop) -> str:
    parts = []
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
                policies |= {flat: shop.run(env, name, flat, steps) for flat, steps in FLAT_STEPS.items()}
                policies |= {
                    f"{stock.__name__}, per subcarrier": [shop.stock(env_id, stock, seed) for seed in SEEDS]
                    for stock in STOCK_STEPS
                }
            parts.append(f"### {title}, `{env_id}`\n\n{table(shop.compare(env, name, policies))}")
    return "\n\n".join(parts)


def short_training(shop: Workshop) -> str:
    env, name = gym.make(DEFAULT), f"{DEFAULT}-gee"
    runs = {
        one: [shop.run(env, name, one, SEED_STEPS, seed) for seed in SEEDS]
        for one in ("flat_ppo", "ppo", "hybrid")
    }
    report = shop.compare(env, "seeds", runs)
    lines = [[one, cell(report, one, "gap_closed_percent")] for one in runs]
    return Table(["algorithm", "% of gap closed"], lines).as_markdown()


def unseen_settings(shop: Workshop) -> str:
    lines = []
    for index, settings in enumerate(UNSEEN_SETTINGS):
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
    keys = [
        "reward",
        "percent_above_strongest",
        "bits_per_joule",
        "mean_delay_s",
        "p95_delay_s",
        "dropped_percent",
    ]
    return report.to_markdown(keys)


SECTIONS: dict[str, Callable[[Workshop], str]] = {
    one.__name__: one
    for one in (paper_setting, short_training, unseen_settings, per_bs, stale_reports, traffic)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"by default all: {', '.join(SECTIONS)}")
    parser.add_argument("--out", type=Path, default=Path("results/leaderboard"))
    parser.add_argument("--page", type=Path, help="a Markdown page whose tables to replace")
    parser.add_argument("--jobs", type=int, default=1, help="local processes for the comparisons")
    parser.add_argument(
        "--quick", action="store_true", help="only check that it runs; the figures mean nothing"
    )
    arguments = parser.parse_args()
    for name in set(arguments.sections) - SECTIONS.keys():
        parser.error(f"there is no section {name}")

    torch.set_num_threads(1)
    shop = Workshop(arguments.out, arguments.quick, arguments.jobs)
    for name in arguments.sections or SECTIONS:
        text = SECTIONS[name](shop)
        print(f"{name}\n\n{text}\n", flush=True)
        if arguments.page and not arguments.quick:
            before, marker, rest = arguments.page.read_text(encoding="utf-8").partition(f"<!-- {name} -->\n")
            after = rest[rest.index("<!-- end -->") :]
            arguments.page.write_text(f"{before}{marker}\n{text}\n\n{after}", encoding="utf-8")


if __name__ == "__main__":
    main()
