"""`sweep`: a comparison at each value of one setting."""

from __future__ import annotations

import contextlib
import inspect
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeGuard

import gymnasium as gym
import numpy as np

from ee_agents.comparison.by_task.catalog import SCORINGS
from ee_agents.comparison.comparing import compare_each, workers_for
from ee_agents.comparison.curves import Sweep, varied_settings
from ee_agents.comparison.given_policies import PolicyLike, is_users_own, name_policies
from ee_agents.comparison.own.errors import is_marked
from ee_agents.comparison.own.measures import Measures, checked_measures, refuse_clashes
from ee_agents.comparison.plan import DROPS
from ee_agents.comparison.report import Report
from ee_baselines.experiments.progress import waiting
from ee_baselines.policies.base import Policy
from ee_baselines.policies.hints import EnvLike
from ee_gym.scenario import Scenario, setting_named
from ee_gym.support.storage import PathLike
from ee_gym.unwrapping import scenario_of

SweptPolicies = PolicyLike | Iterable[PolicyLike] | Mapping[str, PolicyLike | Mapping[Any, PolicyLike]]
BUILD_FOR_EACH_VALUE = "sweep(env, lambda env: {'mine': make_agent(env)}, ...)"


def sweep(
    env: EnvLike,
    policies: SweptPolicies | Callable[[gym.Env], SweptPolicies],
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
    measures: Measures | None = None,
) -> Sweep:
    """Run `compare` at each value of one setting, and keep the env's other settings.

    Args:
        env: An env or an env id. As in `compare`, only its settings are used.
        policies: The policies, as for `compare`. Each plays at every value. In place of a policy, a dict
            such as `{20: "runs/low", 40: "runs/high"}` gives an agent for each value.

            It may also be a function whose parameter is named `env`, such as
            `lambda env: {"mine": as_agent(policy, env)}`. That gets a new env without wrappers for each
            value, and returns the policies to play there. An action is relative to the power limit, so a
            function or model of your own gets a warning if the limit changes and it was not given this way,
            or for each value.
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
        measures: Your own measures by name, as for `compare`. Each gets a curve.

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
        >>> def ten_milliwatts(env):
        ...     action = env.unwrapped.action_for([[0.01] * 3] * 2)
        ...     return {"mine": lambda observation: action}
        >>> result = ee_agents.sweep(env, ten_milliwatts, "p_max_dbm", [20, 35], drops=4, progress=False)
        >>> [round(row["radiated_power_w"], 4) for row in result["mine"]]
        [0.06, 0.06]
    """
    workers, measures = workers_for(out, jobs, scheduler, progress), checked_measures(measures)
    base, name = scenario_of(env, matters=()), setting_named(setting)
    if isinstance(values, str) or not isinstance(values, Iterable) or not (values := list(values)):
        raise ValueError(f"values must be a list of values of {name}, got {values!r}")
    scenarios = [base.replace(**{name: value}) for value in values]
    # Tasks that are scored in the same way, such as traffic with and without sleep levels, share a curve.
    if len({SCORINGS[scenario.task.name].curve_key for scenario in scenarios}) > 1:
        raise ValueError(f"the values of {name} choose different tasks, whose scores cannot share a curve")
    for scenario in scenarios:
        scenario.warn_if_implausible(before=base)
    varied = varied_settings([scenario.settings() for scenario in scenarios])
    refuse_clashes(measures, {name, *varied, "setting", "values"})
    notes = []
    if _builds_policies(policies):
        named_by_value = [name_policies(policies(_env_of(scenario))) for scenario in scenarios]
    else:
        named_by_value = [name_policies(policies)] * len(scenarios)
        notes += _caveats_on_actions(name, named_by_value[0], base, scenarios)
    for caveat in notes:
        warnings.warn(caveat, stacklevel=2)
    with waiting("Preparing", progress):  # A baseline that was given as an object is tuned again.
        points = [
            (scenario, {key: _policy_at(key, item, value, scenario) for key, item in named.items()})
            for value, scenario, named in zip(values, scenarios, named_by_value, strict=True)
        ]
    with _explaining_a_bare_function(policies):
        reports = compare_each(env, points, drops, frames, seed, part, optimum, measures, workers)
    used = [_as_listed(name, value, scenario) for value, scenario in zip(values, scenarios, strict=True)]
    if note := _flat_curve_note(name, scenarios, reports):
        notes.append(note)
    result = Sweep(name, used, reports, tuple(notes))
    if out is not None:
        result.save(out)
    return result


def _builds_policies(policies: Any) -> TypeGuard[Callable[[gym.Env], Any]]:
    """Whether `policies` is a function of an env. Any other function is a policy, of one observation."""
    if not callable(policies) or hasattr(policies, "predict"):
        return False
    try:
        return next(iter(inspect.signature(policies).parameters), None) == "env"
    except ValueError:  # Some built-in callables have no signature.
        return False


def _env_of(scenario: Scenario) -> gym.Env:
    with warnings.catch_warnings(action="ignore"):  # The sweep has already given any warnings.
        return gym.make("EECluster-v0", **scenario.make_keywords())


@contextlib.contextmanager
def _explaining_a_bare_function(policies: Any) -> Iterator[None]:
    """Add a hint to the error of a function that was played as a policy, in case it was meant to build."""
    try:
        yield
    except Exception as error:
        is_from_policy = is_marked(error) or str(error).startswith("policy ")
        if is_from_policy and inspect.isfunction(policies) and not _builds_policies(policies):
            error.add_note(
                "The function was played as a policy. If it is to build the policies for each value, name "
                f"its parameter env: {BUILD_FOR_EACH_VALUE}."
            )
        raise


def _caveats_on_actions(
    setting: str, named: dict[str, Any], base: Scenario, scenarios: list[Scenario]
) -> list[str]:
    """Say which of the user's policies play at every value, though their actions change in meaning."""
    change = next(filter(None, (_change_in_actions(base, scenario) for scenario in scenarios)), None)
    shared = [name for name, item in named.items() if _is_shared_by_all_values(item)]
    if not change or not shared:
        return []
    return [
        f"{setting} changes {change}, and {', '.join(shared)} may not allow for that. "
        f"Build your policies for each value's env, as in {BUILD_FOR_EACH_VALUE}."
    ]


def _change_in_actions(base: Scenario, scenario: Scenario) -> str | None:
    """Say how the same action means something else in `scenario` than in `base`, if it does."""
    before_w, after_w = (one.problem_template.limit_w for one in (base, scenario))
    if before_w.shape != after_w.shape:  # More slots with the same limits change no action's watts.
        before_w, after_w = np.unique(before_w), np.unique(after_w)
    if not np.array_equal(before_w, after_w):
        return "a slot's power limit, so the same action radiates other watts"
    if base.task.controls(base).n_choices != scenario.task.controls(scenario).n_choices:
        return "the number of sleep levels, so the same action chooses another level"
    return None


def _is_shared_by_all_values(item: Any) -> bool:
    """Whether `item` holds a function or model of the user's that is not given value by value."""
    if isinstance(item, list | tuple):
        return any(map(_is_shared_by_all_values, item))
    return is_users_own(item) and not isinstance(item, Mapping)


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
