"""What the leaderboard's sections share."""

import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.utils import set_random_seed
from stable_baselines3.common.vec_env import VecNormalize

import ee_agents
from ee_agents.training.controls import with_zero_output, without_learning

SEEDS, FRAMES = range(3), 4


class Recipe(NamedTuple):
    """A stock algorithm of Stable-Baselines3. By default every hyperparameter is the library's."""

    algorithm: Any = PPO
    steps: int = 200_000
    n_envs: int = 1
    keywords: Mapping[str, Any] = {}
    normalized: Mapping[str, Any] | None = None  # The keywords of VecNormalize, if it is used.


def falling(peak: float) -> Any:
    return lambda left: peak * max(left, 0)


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

    def stock(self, name: str, env: Any, recipe: Recipe, seeds: Iterable[int] = SEEDS) -> list[Any]:
        """A model for each seed, behind the wrappers of `env`."""
        models, steps = [], 0 if self.quick else recipe.steps
        for seed in self.each(seeds):
            path = self.out / "stock" / f"{name}-{steps}-{seed}.zip"
            envs = _copies(env, recipe.n_envs, seed)
            if not path.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                start = time.process_time()
                seen = envs if recipe.normalized is None else VecNormalize(envs, **recipe.normalized)
                set_random_seed(seed)
                model = recipe.algorithm("MlpPolicy", seen, **recipe.keywords).learn(steps)
                if recipe.normalized is not None:
                    seen.save(path.with_suffix(".pkl"))
                model.save(path.with_suffix(".part"))
                path.with_suffix(".part").replace(path)
                print(f"{name}, seed {seed}: {time.process_time() - start:.0f} s of training", flush=True)
            if recipe.normalized is not None:
                envs = VecNormalize.load(path.with_suffix(".pkl"), envs)
            models.append(ee_agents.with_env(recipe.algorithm.load(path), envs))
        return models

    def shipped(self, env: gym.Env, *kinds: str) -> dict[str, Any]:
        """Each shipped agent, followed by its control: the same agent without learning."""
        policies = {}
        for kind in kinds:
            agent = ee_agents.pretrained(kind, env)
            control = with_zero_output(agent) if self.quick else without_learning(agent)
            policies |= {f"{kind}, shipped": agent, control.name: control}
        return policies

    def compare(self, env: Any, name: str, policies: dict[str, Any], **options: Any) -> ee_agents.Report:
        options = (
            {"drops": 1000, "frames": FRAMES} | options | ({"drops": 2, "frames": 1} if self.quick else {})
        )
        out = None if options["frames"] == 1 else self.out / name  # Saving would take longer than comparing.
        return ee_agents.compare(env, policies, out=out, jobs=self.jobs, **options)


def _copies(env: Any, count: int, seed: int) -> Any:
    if isinstance(env, gym.Env):
        return make_vec_env(lambda: gym.make(env.spec or ""), count, seed)
    import supersuit

    stations = supersuit.pettingzoo_env_to_vec_env_v1(env)
    envs = supersuit.concat_vec_envs_v1(stations, count, base_class="stable_baselines3")
    envs.venv.reset(seed=seed)  # SuperSuit's vector envs take no seed from Stable-Baselines3.
    return envs


def table(report: ee_agents.Report, keys: list[str] | None = None) -> str:
    notes = [note for note in report.notes if not any(word in note for word in ("seeds", "clipped"))]
    return "\n\n".join([report.to_markdown(keys), *notes])


def cell(report: ee_agents.Report, policy: str, key: str) -> str:
    return report._columns(key)[0].cell(report[policy])
