"""`help()` suffices for every public name: its docstring is complete, and its example runs as printed."""

import doctest
import inspect
import re

import gymnasium as gym
import pytest

import ee_agents
import ee_baselines
import ee_gym.wrappers
from ee_gym.env import EEClusterEnv
from ee_gym.multi_agent import StationsEnv
from ee_gym.scenario import FIELDS
from ee_gym.vector_env import EEClusterVectorEnv

PACKAGES = (ee_gym, ee_gym.wrappers, ee_baselines, ee_agents)
ENV_CLASSES = (EEClusterEnv, EEClusterVectorEnv, StationsEnv)


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith(("ee_gym", "ee_baselines", "ee_agents"))


def function_of(member):
    """The function behind a method, class method or property; None for plain data."""
    for name in ("fget", "func", "__func__"):
        member = getattr(member, name, member)
    return member if inspect.isfunction(member) else None


def public_methods(cls):
    """Its methods and properties. Those that a library's API defines count only with a docstring."""
    libraries = [gym.vector.SyncVectorEnv, *(base for base in cls.__mro__ if not is_ours(base))]
    for name in (name for name in dir(cls) if not name.startswith("_")):
        function = function_of(inspect.getattr_static(cls, name))
        is_override = any(hasattr(base, name) for base in libraries)
        is_setting = name in FIELDS  # Every env has a property for each setting.
        if is_ours(function) and (function.__doc__ or not (is_override or is_setting)):
            yield name, function


def public_callables():
    """By name: the class or function, and for a method its class."""
    exported = {
        f"{package.__name__}.{name}": getattr(package, name)
        for package in PACKAGES
        for name in package.__all__
    } | {f"{cls.__module__}.{cls.__name__}": cls for cls in ENV_CLASSES}
    found = {name: (thing, None) for name, thing in exported.items() if callable(thing)}
    for name, cls in exported.items():
        if inspect.isclass(cls):
            found |= {f"{name}.{method}": (function, cls) for method, function in public_methods(cls)}
    return found


def examples_in(thing):
    return doctest.DocTestParser().get_examples(thing.__doc__ or "")


def parameters_of(thing):
    function = thing.__init__ if inspect.isclass(thing) else thing
    if not inspect.isfunction(function) or not is_ours(function):
        return []
    return [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]


def gaps_in(thing, owner=None):
    """What the docstring lacks. A method needs no example of its own if its class's example uses it."""
    text = inspect.cleandoc(thing.__doc__ or "")
    if not text:
        return ["a docstring"]
    prose = "".join(part for part in doctest.DocTestParser().parse(text) if isinstance(part, str))
    gaps = [
        f"the parameter {name}"
        for name in parameters_of(thing)
        if not re.search(rf"`\**{name}`|^ +(\w+, )*[*\\]*{name}(, \w+)*( \(.*\))?:", prose, re.MULTILINE)
    ]
    is_property = owner and inspect.isdatadescriptor(inspect.getattr_static(owner, thing.__name__, None))
    has_result = inspect.isfunction(thing) and thing.__annotations__.get("return") not in (None, "None")
    if has_result and not is_property and not re.search(r"^(Returns|Yields):$", text, re.MULTILINE):
        gaps.append("a Returns: section")
    shown_by_class = owner and any(
        re.search(rf"\.{thing.__name__}\b", example.source) for example in examples_in(owner)
    )
    if not examples_in(thing) and not shown_by_class:
        gaps.append("an example")
    if re.search(r"\bdocs/", text):
        gaps.append("its own words in place of docs/, which a wheel does not hold")
    return gaps


PUBLIC = public_callables()


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_docstring_is_complete(name):
    gaps = gaps_in(*PUBLIC[name])
    assert not gaps, f"{name} lacks {'; '.join(gaps)}"


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, (thing, _) in PUBLIC.items() if examples_in(thing)])
def test_an_example_runs_as_printed(name):
    """It starts with no names defined, and in the temporary folder that every test has."""
    example = doctest.DocTestParser().get_doctest(PUBLIC[name][0].__doc__, {}, name, None, None)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    report = []
    assert not runner.run(example, out=report.append).failed, "".join(report)


def test_each_kind_of_gap_is_found():
    def scale(power_w: float, factor: float) -> float:
        """Scale `power_w` by a factor; see docs/environment.md."""

    scale.__module__ = "ee_gym"
    assert gaps_in(scale) == [
        "the parameter factor",
        "a Returns: section",
        "an example",
        "its own words in place of docs/, which a wheel does not hold",
    ]
