"""What the leaderboard's sections share."""

import shutil
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

import ee_agents
from ee_agents.training.shipped import shipped_folder
from ee_gym.unwrapping import scenario_of

SEEDS, FRAMES = range(3), 4


class Workshop:
    """Trains and compares, and keeps what is finished."""

    def __init__(self, out: Path, quick: bool, jobs: int, figures: Path, munich: Path) -> None:
        self.out, self.quick, self.jobs, self.figures, self.munich = out, quick, jobs, figures, munich

    def each(self, cases: Iterable[Any]) -> list[Any]:
        return list(cases)[: 1 if self.quick else None]

    def run(self, env: gym.Env, name: str, algorithm: str, steps: int, seed: int = 0) -> Path:
        steps = 32 if self.quick else steps
        folder = self.out / "runs" / f"{name}-{algorithm}-{steps}-{seed}"
        if not (folder / "learning_curve.png").exists():  # It is drawn when a run ends.
            ee_agents.train(env, algorithm, steps=steps, seed=seed, out=folder, resume=folder.exists())
        return folder

    def stock(
        self, name: str, algorithm: Any, env: gym.Env, steps: int, learn: Callable[[int, int], Any]
    ) -> Any:
        """The models of `learn(steps, seed)`, one for each seed, behind the wrappers of `env`."""
        models, steps = [], 0 if self.quick else steps
        for seed in self.each(SEEDS):
            path = self.out / "stock" / f"{name}-{steps}-{seed}.zip"
            if not path.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                start = time.process_time()
                learn(steps, seed).save(path.with_suffix(".part"))
                path.with_suffix(".part").replace(path)
                print(f"{name}, seed {seed}: {time.process_time() - start:.0f} s of training", flush=True)
            models.append(ee_agents.with_env(algorithm.load(path), env))
        return models

    def untrained(self, kind: str, env: gym.Env) -> Path:
        """The shipped agent with all of its weights at 0, so that only its hand-built parts act."""
        shipped = shipped_folder(kind, scenario_of(env))
        folder = self.out / "untrained" / shipped.name
        shutil.copytree(shipped, folder, dirs_exist_ok=True)
        with np.load(shipped / "weights.npz") as weights:
            np.savez(folder / "weights.npz", **{name: 0 * weights[name] for name in weights})
        return folder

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
