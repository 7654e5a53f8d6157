"""`sweep`: a comparison at each value of one setting."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ee_agents.comparison.by_task.catalog import SCORINGS
from ee_agents.comparison.comparing import compare_each, workers_for
from ee_agents.comparison.curves import Sweep
from ee_agents.comparison.given_policies import PolicyLike, name_policies
from ee_agents.comparison.plan import DROPS
from ee_agents.comparison.report import Report
from ee_baselines.experiments.progress import waiting
from ee_baselines.policies.base import Policy
from ee_baselines.policies.hints import EnvLike
from ee_gym.scenario import Scenario, setting_named
from ee_gym.support.storage import PathLike
from ee_gym.unwrapping import scenario_of


def sweep(
    env: EnvLike,
    policies: PolicyLike | Iterable[PolicyLike] | Mapping[str, PolicyLike | Mapping[Any, PolicyLike]],
    setting: str,
    values: Iterable[Any],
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
) -> Sweep:
    """Run `compare` at each value of one setting, and keep the env's other settings.

    Args:
        env: An env or an env id. Only its settings are used, not its wrappers.
        policies: The policies, as for `compare`. Each plays at every value. In place of a policy, a dict
            such as `{20: "runs/low", 40: "runs/high"}` gives an agent for each value.
        setting: The name of a keyword of `gym.make`, such as "p_max_dbm". Over "channel_model", settings
            that were not given take each model's defaults.
        values: The values of that setting, in its own unit.
        drops: The number of drops to play at each value.
        frames: The frames to play in each drop: by default 10, or with traffic or minimum rates the whole
            episode.
        seed: The seed that picks the drops.
        part: "evaluation" for a final result, or "validation" for model selection.
        optimum: Whether to compute the optimum or upper bound, which takes most of the time.
        out: A folder in which to save the result. An interrupted call resumes from the chunks kept there.
        jobs: The number of local processes.
        scheduler: The address of a Dask scheduler whose workers to use instead.
        progress: Whether to show progress on standard error.

    Returns:
        A `Sweep`. Its `reports` hold the `Report` at each value, and its `rows` hold all their rows, each
        with the value under the setting's name. `result["paper"]` lists one policy's rows, value by value.
        Like a report it prints as a table, and has `plot`, `save`, `to_markdown` and `to_latex`.

    Example:
        >>> import gymnasium as gym
        >>> import ee_agents
        >>> env = gym.make("EECluster-v0", n_subcarriers=2)
        >>> result = ee_agents.sweep(env, ["wmmse"], "p_max_dbm", [20, 35], drops=4, frames=1, progress=False)
        >>> [row["p_max_dbm"] for row in result["wmmse"]]
        [20.0, 35.0]
    """
    workers = workers_for(out, jobs, scheduler, progress)
    base, named, name = scenario_of(env, matters=()), name_policies(policies), setting_named(setting)
    if isinstance(values, str) or not isinstance(values, Iterable) or not (values := list(values)):
        raise ValueError(f"values must be a list of values of {name}, got {values!r}")
    scenarios = [base.replace(**{name: value}) for value in values]
    # Tasks that are scored in the same way, such as traffic with and without sleep levels, share a curve.
    if len({SCORINGS[scenario.task.name].curve_key for scenario in scenarios}) > 1:
        raise ValueError(f"the values of {name} choose different tasks, whose scores cannot share a curve")
    for scenario in scenarios:
        scenario.warn_if_implausible(before=base)
    with waiting("Preparing", progress):  # A baseline that was given as an object is tuned again.
        points = [
            (scenario, {key: _policy_at(key, item, value, scenario) for key, item in named.items()})
            for value, scenario in zip(values, scenarios, strict=True)
        ]
    reports = compare_each(env, points, drops, frames, seed, part, optimum, workers)
    used = [_as_listed(name, value, scenario) for value, scenario in zip(values, scenarios, strict=True)]
    result = Sweep(name, used, reports, _flat_curve_note(name, scenarios, reports))
    if out is not None:
        result.save(out)
    return result


def _as_listed(name: str, given: Any, scenario: Scenario) -> Any:
    """Return a value as tables and plots show it. A table that was read from a file is shown as its path."""
    used = scenario.settings().get(name)
    return os.fspath(given) if isinstance(given, str | os.PathLike) and isinstance(used, list) else used


def _flat_curve_note(name: str, scenarios: list[Scenario], reports: list[Report]) -> str | None:
    """Return a note if the other settings keep the swept setting from having an effect."""
    causes = {one.source.why_ineffective(name, one.task.is_sequential) for one in scenarios}
    if len(causes) == 1 and None not in causes:
        return causes.pop()
    first, *others = ({row["policy"]: row["reward"] for row in report.rows} for report in reports)
    if others and all(other == first for other in others):
        return f"Every policy earns the same at every value: {name} has no effect on the rewards here."
    return None


def _policy_at(name: str, item: Any, value: Any, scenario: Scenario) -> Any:
    """Return the policy that plays under `name` at one value of the setting."""
    if isinstance(item, Mapping):
        found = [agent for key, agent in item.items() if np.array_equal(key, value)]
        if not found:
            raise ValueError(f"policy {name!r} has no agent for the value {value}, only for {list(item)}")
        return found[0]
    if isinstance(item, list | tuple):
        return [_policy_at(name, one, value, scenario) for one in item]
    return item._remade(scenario) if isinstance(item, Policy) else item
