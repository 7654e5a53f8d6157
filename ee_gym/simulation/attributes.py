"""Warnings for settings that are assigned as attributes, which does not change an env."""

import itertools
import reprlib
import warnings
from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np

from ee_gym.scenario import FIELDS, Scenario

Env = TypeVar("Env")


def with_setting_attributes(env_class: type[Env]) -> type[Env]:
    """Give a class of env a property for each setting, which reads its `scenario` and warns of an assignment.

    Gymnasium's `set_wrapper_attr` and `set_attr` find a property through any wrappers. Unlike `__setattr__`,
    it does not slow the env's other attributes.
    """
    for name in FIELDS:
        setattr(env_class, name, _setting_property(name, vars(env_class).get(name)))
    setattr(env_class, "_has_setting_properties", True)  # noqa: B010  (mypy knows no such attribute)
    return env_class


def warn_of_attributes(scenario: Scenario, wrappers: Iterable[Any]) -> None:
    """Warn of settings assigned to wrappers, as by Stable-Baselines3's `set_attr`. `reset` calls this."""
    for wrapper in filter(_may_hold_a_setting, wrappers):
        for name in vars(wrapper).keys() & FIELDS.keys():
            _warn_if_ignored(scenario, wrapper, name, vars(wrapper)[name])


def _may_hold_a_setting(wrapper: Any) -> bool:
    """Check this without `vars`, after which Python 3.11 is slower at every step of that object."""
    if hasattr(wrapper, "__getattr__"):  # It would pass the question on to the env.
        return True
    if hasattr(wrapper, "_has_setting_properties"):  # They warn by themselves.
        return False
    return any(map(hasattr, itertools.repeat(wrapper), FIELDS))


def _setting_property(name: str, own: property | None) -> property:
    """Make the property of one setting. `own` is the class's own getter, as for `user_positions_m`."""

    def read(env: Any) -> Any:
        return _in_force(env.scenario, name) if hasattr(env, "scenario") else getattr(env, f"_early_{name}")

    def assign(env: Any, value: Any) -> None:
        if hasattr(env, "scenario"):
            _warn_if_ignored(env.scenario, env, name, value)
        else:  # A subclass may store its arguments as attributes before it calls `__init__`.
            setattr(env, f"_early_{name}", value)

    return (own or property(read)).setter(assign)


def _in_force(scenario: Scenario, name: str) -> Any:
    return scenario._in_use().get(name, FIELDS[name].default)


def _warn_if_ignored(scenario: Scenario, owner: Any, name: str, value: Any) -> None:
    if not np.array_equal(value, in_force := _in_force(scenario, name)):
        warnings.warn(
            f"assigning {type(owner).__name__}.{name} does not change the env, whose setting is still "
            f"{reprlib.repr(in_force)}; use reset(options={{{name!r}: ...}}), in Stable-Baselines3 "
            "set_options and then reset, or make a new env",
            stacklevel=3,
        )
