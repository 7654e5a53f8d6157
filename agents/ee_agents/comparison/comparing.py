"""`compare`: any policies on the same unseen drops and frames."""

from pathlib import Path
from typing import Any

from ee_agents.comparison.entrants import name_policies
from ee_agents.comparison.own.policy import OwnPolicy
from ee_agents.comparison.plan import DROPS, HELD_OUT, Plan
from ee_agents.comparison.report import Report
from ee_baselines.experiments.progress import waiting
from ee_baselines.experiments.workers import Workers
from ee_baselines.policies.catalog import TUNED, reference_baselines
from ee_baselines.policies.simple import ConstantPolicy
from ee_baselines.policies.tuning import tune_ahead
from ee_gym.scenario import Scenario
from ee_gym.support import checks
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
    part: str = "evaluation",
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
        drops: how many to play. No seed given to an env or to `train` produces any of them.
        frames: of each drop; by default 10, or in a sequential task the whole episode.
        seed: picks the drops, except from a channel file, whose frames are fixed.
        part: "evaluation" for a result, or "validation" for choosing between models. They share no drop.
        optimum: False leaves out the optimum, which takes most of the time.
        out: a folder for the report. Finished chunks are kept there too, and an interrupted call resumes.
        jobs: local processes.
        scheduler: the address of a Dask scheduler, to use its workers instead.
        progress: show a progress bar.
    """
    workers = workers_for(out, jobs, scheduler, progress)
    points = [(scenario_of(env, matters=()), name_policies(policies))]
    (report,) = compare_each(env, points, drops, frames, seed, part, optimum, workers)
    if out is not None:
        report.save(out)
    return report


def workers_for(out: PathLike | None, jobs: int, scheduler: str | None, progress: bool) -> Workers:
    return Workers(jobs, scheduler, None if out is None else Path(out).expanduser() / "chunks", progress)


def compare_each(
    env: Any,
    points: list[tuple[Scenario, dict[str, Any]]],
    drops: int,
    frames: int | None,
    seed: int,
    part: str,
    optimum: bool,
    workers: Workers,
) -> list[Report]:
    """A report for each scenario with its policies. All their work is shared out together."""
    held_out = HELD_OUT[checks.choice("part", part, HELD_OUT)]
    # One scenario is tuned sooner here, on every core, than on a single worker.
    if len(points) > 1 and (workers.jobs > 1 or workers.scheduler):
        tune_ahead([(kind, one) for one, named in points for kind in _to_tune(one, named)], workers)
    with waiting("Preparing", workers.progress):
        plans = [Plan(scenario, named, drops, frames, seed, held_out, optimum) for scenario, named in points]
    own = [one for seeds in plans[0].entrants.values() for one in seeds if isinstance(one, OwnPolicy)]
    if not own or not all(one.stack for one in own):  # Or else each policy brings its own wrappers.
        warn_of_wrappers(env, (SPACES, ANYTHING))
    groups = {(plan, key): chunks for plan in plans for key, chunks in plan.chunks().items()}
    finished = workers.run("Comparing" if len(plans) == 1 else "Sweeping", groups)
    return [
        plan.report({key: one for (owner, key), one in finished.items() if owner is plan}) for plan in plans
    ]


def _to_tune(scenario: Scenario, named: dict[str, Any]) -> list[Any]:
    names = [*reference_baselines(scenario), *(item for item in named.values() if isinstance(item, str))]
    return [ConstantPolicy, *(TUNED[name] for name in names if name in TUNED)]
