"""What the record in a model's observation space says about playing it in another env."""

from typing import Any

import numpy as np

from ee_agents.env_record import WRAPPERS, EnvRecord, plain_env
from ee_agents.learning.training_range import structure
from ee_gym.scenario import Scenario


def rebuilt_env(record: EnvRecord, scenario: Scenario) -> Any:
    """Return the scenario's env in ee-gym's own wrappers of the training; None if there were none."""
    known = [(WRAPPERS[name], keywords) for name, keywords in record.wrappers if name in WRAPPERS]
    if not known:
        return None
    env = plain_env(scenario, "own_cell" if record.is_per_station else None)
    for wrapper, keywords in known:
        env = wrapper(env, **keywords)
    return env


def other_wrappers(record: EnvRecord) -> list[str]:
    """Return the names of the wrappers that `rebuilt_env` leaves out."""
    return [name for name, _ in record.wrappers if name not in WRAPPERS]


def check_layout(record: EnvRecord, scenario: Scenario) -> None:
    """Refuse a scenario whose observation has another layout than in training. Policies index into it."""
    then, now = structure(record.settings), structure(scenario.settings())
    if mismatches := [f"{name} is {now[name]}, not {then[name]}" for name in now if now[name] != then[name]]:
        raise ValueError(f"{'; '.join(mismatches)} as in its training")
    if (serving := scenario.serving.tolist()) != record.serving:
        raise ValueError(f"the users' stations are {serving}, not {record.serving} as in its training")


def changed_constants(record: EnvRecord, scenario: Scenario, read_settings: tuple[str, ...]) -> list[str]:
    """Name the constants that a policy reads from its record, and that differ in the scenario."""
    now = EnvRecord.of(scenario)
    changed = [name for name in read_settings if not _is_same(now.settings[name], record.settings[name])]
    if now.report_trust != record.report_trust:
        changed.append("the staleness of the reports")
    return changed


def _is_same(one: Any, other: Any) -> bool:
    """Whether two settings are equal. A single number equals an array that is filled with it."""
    return one == other or (
        0 in (np.ndim(one), np.ndim(other)) and bool(np.all(np.array(one) == np.array(other)))
    )
