"""`compare`: any policies on the same unseen drops and frames."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ee_agents.comparison.given_policies import PolicyLike, name_policies
from ee_agents.comparison.notes import notes_on_layers
from ee_agents.comparison.own.measures import Measures, checked_measures
from ee_agents.comparison.plan import DROPS, HELD_OUT, ComparisonPlan
from ee_agents.comparison.report import Report
from ee_baselines.by_name import TUNED
from ee_baselines.experiments.progress import waiting
from ee_baselines.experiments.workers import Workers
from ee_baselines.policies.hints import EnvLike
from ee_baselines.policies.simple import ConstantPolicy
from ee_baselines.policies.tuning import tune_ahead
from ee_baselines.tasks.catalog import task_record
from ee_gym.scenario import Scenario
from ee_gym.support import checks
from ee_gym.support.storage import PathLike
from ee_gym.unwrapping import contents_of, nearest_id, scenario_of


def compare(
    env: EnvLike,
    policies: PolicyLike | Iterable[PolicyLike] | Mapping[str, PolicyLike] = (),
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
    measures: Measures | None = None,
) -> Report:
    """Play policies on the same held-out drops, and score them against the baselines and the optimum.

    A drop is one placement of the users, with its channels. No seed given to an env or to `train` produces a
    drop that is played here. The baselines "constant" and "paper" are always added, and so are the task's own
    baselines.

    Args:
        env: An env or an env id, which may be an id that you registered. Only its settings are used. A
            wrapper, or a subclass with its own `step` or `reset`, gets a warning, and the reward that is
            scored is always the stock env's.
        policies: A policy, a list of policies, or a dict of policies by name. Each policy is one of these:

            - the name of a baseline of `ee_baselines.policy`, or a `Policy`;
            - "pretrained:reinforce", "pretrained:ppo", "pretrained:hybrid" or "pretrained:graph";
            - the folder of a run of `train`;
            - a function of one observation, a torch module, or an object with `predict`. A
              Stable-Baselines3 model plays behind the wrappers of its own env, and `with_env` names the
              wrappers for any other agent;
            - a list of those within the list or dict, as in `{"mine": [first, second]}`. That is one method
              under several training seeds, and gets one row.
        drops: The number of drops to play.
        frames: The frames to play in each drop: by default 10, or with traffic or minimum rates the whole
            episode.
        seed: The seed that picks the drops. The frames of a channel file do not depend on it.
        part: "evaluation" for a final result, or "validation" for model selection. They share no drop.
        optimum: Whether to compute the upper bound, which takes most of the time. That is the optimum
            "global", with stale CSI "informed_global", with minimum rates "hindsight", and with traffic a
            bound on the expected reward.
        out: A folder in which to save the report, over any earlier one. Finished chunks of work are kept
            there too, so an interrupted call resumes.
        jobs: The number of local processes. Results of deterministic policies do not depend on it.
        scheduler: The address of a Dask scheduler whose workers to use instead. It needs the `dask` extra.
        progress: Whether to show progress on standard error.
        measures: Your own measures by name. Each maps one frame's `info`, as `step` returns it, to a finite
            number. Every row gets its mean under that name, with an interval and an entry in `by_drop`. With
            measures no chunks are kept, so an interrupted call starts again.

    Returns:
        A `Report` with one row of scores for each policy. Print it for the tables.

    Example:
        >>> import gymnasium as gym
        >>> import numpy as np
        >>> import ee_agents
        >>> env = gym.make("EECluster-v0", n_subcarriers=2)
        >>> policies = {"mine": lambda observation: np.full(6, 0.5)}
        >>> report = ee_agents.compare(env, policies, drops=4, frames=1, progress=False)
        >>> sorted(row["policy"] for row in report.rows)
        ['constant', 'global', 'mine', 'paper']
        >>> report["mine"]["percent_of_optimum"] < 100
        True
    """
    workers, measures = workers_for(out, jobs, scheduler, progress), checked_measures(measures)
    points = [(scenario_of(env, matters=()), name_policies(policies))]
    (report,) = compare_each(env, points, drops, frames, seed, part, optimum, measures, workers)
    if out is not None:
        report.save(out)
    return report


def workers_for(out: PathLike | None, jobs: int, scheduler: str | None, progress: bool) -> Workers:
    return Workers(jobs, scheduler, None if out is None else Path(out).expanduser() / "chunks", progress)


def compare_each(
    env: EnvLike,
    points: list[tuple[Scenario, dict[str, Any]]],
    drops: int,
    frames: int | None,
    seed: int,
    part: str,
    optimum: bool,
    measures: Measures,
    workers: Workers,
) -> list[Report]:
    """Return a report for each scenario with its policies. The workers share the work of all scenarios."""
    held_out = HELD_OUT[checks.choice("part", part, HELD_OUT)]
    # A single scenario is tuned faster here, on every core, than on one worker.
    if len(points) > 1 and (workers.jobs > 1 or workers.scheduler):
        tune_ahead([(kind, one) for one, named in points for kind in _to_tune(one, named)], workers)
    with waiting("Preparing", workers.progress):
        plans = [
            ComparisonPlan(scenario, named, drops, frames, seed, held_out, optimum, measures)
            for scenario, named in points
        ]
    played = [one for plan in plans for seeds in plan.policies.values() for one in seeds]
    contents = contents_of(env)
    notes_on_env = notes_on_layers(contents, played)
    env_id = (contents and contents.env_id) or nearest_id(
        contents.scenarios[0] if contents else scenario_of(env)
    )
    groups = {(plan, key): chunks for plan in plans for key, chunks in plan.chunks().items()}
    finished = workers.run("Comparing" if len(plans) == 1 else "Sweeping", groups)
    return [
        plan.report(
            {key: one for (owner, key), one in finished.items() if owner is plan}, env_id, notes_on_env
        )
        for plan in plans
    ]


def _to_tune(scenario: Scenario, named: dict[str, Any]) -> list[Any]:
    """List the classes of the baselines that this comparison needs tuned."""
    names = [*task_record(scenario).baselines, *(item for item in named.values() if isinstance(item, str))]
    return [ConstantPolicy, *(TUNED[name] for name in names if name in TUNED)]
