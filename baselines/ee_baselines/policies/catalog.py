"""`policy`: every solver and simple baseline in the form of an agent."""

import functools
from typing import Any

from ee_baselines.methods import METHODS
from ee_baselines.policies.base import Policy
from ee_baselines.policies.simple import ConstantPolicy, RandomPolicy, best_constant_share
from ee_baselines.policies.solvers import SolverPolicy
from ee_baselines.policies.traffic import QUEUE_POLICIES, tuned_settings
from ee_gym.scenario import Scenario
from ee_gym.support import checks
from ee_gym.tasks.full_buffers import FullBuffers
from ee_gym.tasks.traffic import Traffic
from ee_gym.unwrapping import scenario_of

BASELINES = ("max_power", "random", "constant", *METHODS, "predictive", *QUEUE_POLICIES)
LATER_BASELINES = ("search",)
"""Programs written for the first release may use these names for their own policies."""
STRONGEST = {FullBuffers: ("paper", "predictive"), Traffic: ("max_weight", "max_weight")}
"""For each task the baseline to beat, with fresh and with stale reports."""


def policy(name: str, env: Any, *, seed: int = 0, **options: Any) -> Policy:
    """A baseline for `env` (an env or an id), with Stable-Baselines3's `predict`.

    Args:
        name: a method of `solve`; "predictive", the paper's algorithm on the expected gain;
            "max_power", "random" or "constant"; or with traffic, "max_weight" or "proportional_fair".
        seed: for "random".
        options: passed to `solve`, such as `tol`, or `objective` if it is not to be the env's.
    """
    name, scenario = checks.choice("policy", name, BASELINES), scenario_of(env)
    made: Policy
    if name in METHODS or name == "predictive":
        made = SolverPolicy(scenario, name, options)
    elif options:
        raise TypeError(f"policy {name!r} takes no options, got {', '.join(options)}")
    elif name == "random":
        made = RandomPolicy(scenario, checks.integer("seed", seed))
    elif name in QUEUE_POLICIES:
        made = QUEUE_POLICIES[name](scenario, tuned_settings(name, scenario))
    else:
        made = ConstantPolicy(scenario, 1.0 if name == "max_power" else best_constant_share(scenario))
    made.name, made._make = name, functools.partial(policy, name, seed=seed, **options)
    return made


def strongest_baseline(scenario: Scenario) -> str:
    """The baseline to beat: the best one that is neither a ceiling nor a global search."""
    return STRONGEST[type(scenario.task)][scenario.has_stale_reports]


def reference_baselines(scenario: Scenario) -> list[str]:
    """Those that every report and learning curve shows."""
    return list(dict.fromkeys(("constant", "paper", strongest_baseline(scenario))))
