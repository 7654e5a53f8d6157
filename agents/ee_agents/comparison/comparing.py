"""`compare`: any policies on the same unseen drops and frames."""

from pathlib import Path
from typing import Any

from ee_agents.comparison.entrants import name_policies
from ee_agents.comparison.own.policy import OwnPolicy
from ee_agents.comparison.plan import DROPS, Plan
from ee_agents.comparison.report import Report
from ee_baselines.experiments.workers import Workers
from ee_gym.support.files import PathLike
from ee_gym.unwrapping import scenario_of, warn_of_wrappers
from ee_gym.wrappers.layers import ANYTHING, SPACES


def compare(
    env: Any,
    policies: Any = (),
    *,
    drops: int = DROPS,
    frames: int | None = None,
    seed: int = 0,
    optimum: bool = True,
    out: PathLike | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = True,
) -> Report:
    """Compare policies with the constant, the paper's optimizer and the optimum, which are always included.

    Args:
        env: an env or an id. Only its settings are used, not its wrappers.
        policies: a list, or a dict by name, of: names of baselines; "pretrained:ppo" and the
            like; folders of runs; objects with `predict`; torch modules; functions of one
            observation. A live Stable-Baselines3 model plays behind the wrappers of its own env, and
            `with_env` names them for others. A list in a policy's place is one method under several seeds.
        drops: evaluation drops. No seed given to an env or to `train` produces any of them.
        frames: of each drop; by default 10, or in a sequential task the whole episode.
        seed: picks the evaluation drops.
        optimum: False leaves out the optimum, which takes most of the time.
        out: a folder for the report. Finished chunks are kept there too, and an interrupted call resumes.
        jobs: local processes.
        scheduler: the address of a Dask scheduler, to use its workers instead.
        progress: show a progress bar.
    """
    folder, workers = folder_and_workers(out, jobs, scheduler, progress)
    plan = Plan(scenario_of(env, matters=()), name_policies(policies), drops, frames, seed, optimum)
    warn_of_lost_wrappers(env, plan)
    report = plan.report(workers.run("Comparing", plan.chunks()))
    if folder:
        report.save(folder)
    return report


def folder_and_workers(
    out: PathLike | None, jobs: int, scheduler: str | None, progress: bool
) -> tuple[Path | None, Workers]:
    folder = None if out is None else Path(out).expanduser()
    return folder, Workers(jobs, scheduler, folder and folder / "chunks", progress)


def warn_of_lost_wrappers(env: Any, plan: Plan) -> None:
    """The wrappers of the comparison's env are not applied. No matter, if each policy brings its own."""
    own = [one for seeds in plan.entrants.values() for one in seeds if isinstance(one, OwnPolicy)]
    if not own or not all(one.stack for one in own):
        warn_of_wrappers(env, (SPACES, ANYTHING))
