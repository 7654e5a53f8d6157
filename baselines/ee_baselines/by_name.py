"""`policy`: every solver and simple baseline in the form of an agent."""

import functools
from typing import Any, cast

from ee_baselines.methods import METHODS
from ee_baselines.policies.base import Policy
from ee_baselines.policies.hints import EnvLike
from ee_baselines.policies.simple import ConstantPolicy, RandomPolicy
from ee_baselines.policies.solvers import SolverPolicy
from ee_baselines.policies.tuning import TunedPolicy, tuned_settings
from ee_baselines.tasks.full_buffers.rounded import Rounded
from ee_baselines.tasks.full_buffers.stochastic import StochasticPolicy
from ee_baselines.tasks.min_rates.deficit import Deficit
from ee_baselines.tasks.min_rates.planner import Planner
from ee_baselines.tasks.traffic.drift import MaxWeight, ProportionalFair
from ee_baselines.tasks.traffic.opportunistic import Opportunistic
from ee_baselines.tasks.traffic.threshold import MicroSleep, Threshold
from ee_baselines.tasks.traffic.timer import Timer
from ee_gym.support import checks
from ee_gym.unwrapping import scenario_of

TUNED: dict[str, type[TunedPolicy]] = {
    kind.name: kind for kind in (ProportionalFair, MaxWeight, Deficit, Timer, Rounded)
}
UNTUNED: dict[str, type[Policy]] = {
    kind.name: kind for kind in (StochasticPolicy, Planner, Threshold, MicroSleep, Opportunistic)
}
BASELINES = ("max_power", "random", "constant", *METHODS, "predictive", *UNTUNED, *TUNED)
LATER_BASELINES = ("search", "deficit", "timer", "rounded", *UNTUNED)
"""Programs written for the first release may use these names for their own policies."""


def policy(name: str, env: EnvLike, *, seed: int = 0, **options: Any) -> Policy:
    """Make a baseline for an env, with Stable-Baselines3's `predict`.

    The baselines "constant", "max_weight", "proportional_fair", "timer", "deficit" and "rounded" are tuned on
    validation drops when a setting is first used. The result is kept in the user's cache folder.

    Args:
        name: The baseline.

            - "paper", "cvxpy", "search", "global", "noise_limited", "wmmse": that method of `solve`,
              applied to the observed frame.
            - "max_power": every station spends its whole budget, evenly over the subcarriers.
            - "constant": the one power level that earns most on the validation drops. Where the stations'
              limits differ, each station has its own level.
            - "random": uniform in the action space.
            - With a rate table: "rounded" is the paper's algorithm with a tuned repair, and "search" is the
              strongest.
            - With stale CSI: "predictive" is the paper's algorithm on the expected gains, and "stochastic"
              maximizes the mean objective over sampled channels.
            - With traffic: "threshold" sends and sleeps by dynamic programming, and is the strongest.
              "max_weight" is drift-plus-penalty, and "proportional_fair" weighs by recent throughput.
            - With sleep levels also: "opportunistic" adds a memory of the fading to "threshold", and is the
              strongest there. "timer" sleeps deeper as idle timers run out, and "micro_sleep" is "threshold"
              without the deeper levels.
            - With minimum rates: "planner" solves for each user's price in every frame, and is the
              strongest. "deficit" sets the prices from virtual queues.
        env: An env or an env id. Only its settings are used, not its wrappers.
        seed: The seed of "random".
        **options: Keywords for `solve`, such as `tol`, or an `objective` other than the env's. Only the
            methods of `solve` and "predictive" take them.

    Returns:
        A `Policy` that maps the env's observations to its actions.

    Example:
        >>> import gymnasium as gym
        >>> import ee_baselines
        >>> envs = gym.make_vec("EECluster-v0", 4)
        >>> observations, info = envs.reset(seed=0)
        >>> actions, state = ee_baselines.policy("paper", envs, tol=1e-6).predict(observations)
        >>> actions.shape
        (4, 48)
    """
    name, scenario = checks.choice("policy", name, BASELINES), scenario_of(env)
    made: Policy
    if name in METHODS or name == "predictive":
        made = SolverPolicy(scenario, name, options)
    elif options:
        raise TypeError(f"policy {name!r} takes no options, got {', '.join(options)}")
    elif name == "random":
        made = RandomPolicy(scenario, checks.integer("seed", seed))
    elif name in UNTUNED:
        made = UNTUNED[name](scenario)
    elif name in TUNED:
        made = TUNED[name](scenario, tuned_settings(cast(Any, TUNED[name]), scenario))
    elif name == "max_power":
        made = ConstantPolicy(scenario, 1.0)
    else:
        made = ConstantPolicy(scenario, *tuned_settings(ConstantPolicy, scenario))
    made.name, made._make = name, functools.partial(policy, name, seed=seed, **options)
    return made
