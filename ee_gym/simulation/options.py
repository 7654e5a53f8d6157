"""Settings that are given to `reset`, as for a curriculum."""

import warnings
from collections.abc import Mapping
from typing import Any

from ee_gym.scenario import FIELDS, Scenario
from ee_gym.simulation.spaces import Spaces
from ee_gym.support import checks


def with_options(scenario: Scenario, options: Mapping[str, Any] | None) -> Scenario:
    """Apply the options that are settings and keep the spaces. Return the same object if nothing changes."""
    if not options:
        return scenario
    for name in options.keys() - FIELDS.keys():
        warnings.warn(
            f"reset ignores an option: {checks.unknown_key('setting', str(name), FIELDS)}", stacklevel=3
        )
    settings = {name: value for name, value in options.items() if name in FIELDS}
    changed = scenario.replace(**settings)
    if not _has_same_spaces(changed, scenario):
        ignored = [name for name in settings if not _keeps_spaces(scenario, name, settings[name])]
        ignored = ignored or list(settings)
        warnings.warn(
            f"reset ignores {', '.join(ignored)}, which would change the spaces; make a new env", stacklevel=3
        )
        return with_options(scenario, {name: settings[name] for name in settings if name not in ignored})
    changed.warn_if_implausible(before=scenario)
    return scenario if changed == scenario else changed


def _keeps_spaces(scenario: Scenario, name: str, value: Any) -> bool:
    try:
        return _has_same_spaces(scenario.replace(**{name: value}), scenario)
    except ValueError:  # It is valid only with another option, which changes the sizes or the task.
        return False


def _has_same_spaces(first: Scenario, second: Scenario) -> bool:
    def layout(scenario: Scenario) -> tuple[Any, ...]:
        spaces = Spaces(scenario)
        sizes = spaces.sections, spaces.action_size, spaces.controls.n_choices
        return sizes, scenario.scheduling, scenario.serving.tolist(), type(scenario.task)

    return layout(first) == layout(second)
