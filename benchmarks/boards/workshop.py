"""What the leaderboard's sections share."""

import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import gymnasium as gym

import ee_agents
from boards.ablations import with_zero_output, without_learning

SEEDS, FRAMES = range(3), 4


class Workshop:
    """Trains and compares, and keeps what is finished."""

    def __init__(self, out: Path, quick: bool, jobs: int, figures: Path, munich: Path) -> None:
        self.out, self.quick, self.jobs, self.figures, self.munich = out, quick, jobs, figures, munich
        self.sizes = {"episode_frames": 2, "n_subcarriers": 2, "p_max_dbm": 26} if quick else {}

    def each(self, cases: Iterable[Any]) -> list[Any]:
        return list(cases)[: 1 if self.quick else None]

    def make(self, env_id: str, **settings: Any) -> gym.Env:
        return gym.make(env_id, **self.sizes | settings)

    def run(self, env: gym.Env, name: str, algorithm: str, steps: int, seed: int = 0) -> Path:
        steps = 32 if self.quick else steps
        folder = self.out / "runs" / f"{name}-{algorithm}-{steps}-{seed}"
        if not (folder / "learning_curve.png").exists():  # It is drawn when a run ends.
            ee_agents.train(env, algorithm, steps=steps, seed=seed, out=folder, resume=folder.exists())
        return folder

    def stock(
        self, name: str, env: gym.Env, algorithm: Any, steps: int, seeds: Iterable[int] = SEEDS
    ) -> dict[str, Any]:
        """The algorithm's recipe under each seed, followed by its ablation: the same policy, all 0."""
        models, steps, title = [], 0 if self.quick else steps, algorithm.__name__
        for seed in self.each(seeds):
            path = self.out / "stock" / f"{name}-{title}-{steps}-{seed}.zip"
            if not path.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                start = time.process_time()
                algorithm(**ee_agents.sb3_recipe(algorithm, env, seed)).learn(steps).save(
                    path.with_suffix(".part")
                )
                path.with_suffix(".part").replace(path)
                print(f"{path.stem}: {time.process_time() - start:.0f} s of training", flush=True)
            models.append(algorithm.load(path))
        ablation = algorithm.load(path)
        ablation.policy.load_from_vector(0 * ablation.policy.parameters_to_vector())
        return {f"{title}, recipe": models, f"{title}, zero output": ablation}

    def shipped(self, env: gym.Env, *kinds: str) -> dict[str, Any]:
        """Each shipped agent, followed by its ablation: the same agent without learning."""
        policies = {}
        for kind in kinds:
            agent = ee_agents.pretrained(kind, env)
            ablation = with_zero_output(agent) if self.quick else without_learning(agent)
            policies |= {f"{kind}, shipped": agent, ablation.name: ablation}
        return policies

    def compare(self, env: Any, name: str, policies: dict[str, Any], **options: Any) -> ee_agents.Report:
        options = (
            {"drops": 1000, "frames": FRAMES} | options | ({"drops": 2, "frames": 1} if self.quick else {})
        )
        out = None if options["frames"] == 1 else self.out / name  # Saving would take longer than comparing.
        return ee_agents.compare(env, policies, out=out, jobs=self.jobs, **options)


def table(report: ee_agents.Report, keys: list[str] | None = None) -> str:
    notes = [note for note in report.notes if not any(word in note for word in ("seeds", "clipped"))]
    return "\n\n".join([report.to_markdown(keys), *notes])


def cell(report: ee_agents.Report, policy: str, key: str) -> str:
    return report._columns(key)[0].cell(report[policy])
