"""A user's own policy, played in a comparison behind the wrappers of its training."""

from __future__ import annotations

import contextlib
import os
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeGuard

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

from ee_agents.comparison.own.adapters import MASK_NAMES, SPACE_NAMES, EnvAdapter, SingleAgentAdapter, Spaces
from ee_agents.comparison.own.calling import Caller, is_sb3_model
from ee_agents.comparison.own.drop_env import DropEnv
from ee_agents.comparison.own.errors import is_raised_by_ee_gym, mark, marking_errors
from ee_agents.comparison.own.normalizers import may_need_vec_normalize, observations_expected
from ee_agents.comparison.own.recorded import changed_constants, check_layout, other_wrappers, rebuilt_env
from ee_agents.comparison.own.stack import Stack
from ee_agents.env_record import EnvRecord, record_in
from ee_agents.learning.training_range import outside_training_range
from ee_baselines.policies.base import Policy
from ee_baselines.policies.hints import EnvLike, SupportsPredict
from ee_gym.registry import known_id
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats
from ee_gym.support.seeding import DropId, Part, Stream
from ee_gym.tasks.task import Info
from ee_gym.unwrapping import contents_of
from ee_gym.wrappers.layers import layers_of

MAX_STEPS_PER_FRAME = 10**6
REMEDY = "name the wrappers of its training by ee_agents.with_env(agent, env)"


OwnAgent = SupportsPredict | Callable[..., Any]


@dataclass(frozen=True)
class WithEnv:
    """A user's agent, and the env in whose wrappers it was trained. `with_env` makes it."""

    agent: Any
    env: Any


def with_env(agent: OwnAgent | Mapping[str, OwnAgent], env: EnvLike) -> WithEnv:
    """Have `compare` and `sweep` play an agent behind the wrappers that it was trained behind.

    A live Stable-Baselines3 model needs no `with_env`, since its wrappers are found in its own env. A saved
    model does not hold its `VecNormalize`; give that back by `with_env(model, VecNormalize.load(path,
    envs))`.

    Each drop gets a fresh copy of the wrappers, and the score is what the inner env did. Normalizers are
    frozen, as is any wrapper with `training = True`. Monitors, recorders and `TimeLimit` are left out. A
    reward wrapper runs, but its reward is not scored. A space of another type or shape than the agent's is
    refused. Other bounds get a warning, and so does a normalizer that seems new or missing. So does a
    subclass of the env with its own `step` or `reset`, since the agent plays on the stock env.

    Beside the observation, an agent gets the arguments that its parameters name:

    - `state`, `episode_start`, `deterministic`: as in Stable-Baselines3. An agent that takes `state` returns
      its action and its next state. Any other output beside the action is not used, and gets a warning.
    - `info`: the info of the last step or reset, unless the parameter has a default other than None.
    - `action_masks` or `action_mask`: the masks from the env's method `action_masks`, or from `info`.

    Args:
        agent: A function of one observation, an object with `predict`, or a torch module. A module runs in
            evaluation mode, and gets a tensor or, if that fails, a batch of size 1. In a PettingZoo env the
            stations share the agent, each with its own state, unless it is a dict of agents by station, as
            in `{"bs_0": first, "bs_1": second}`.
        env: An env id, or a Gymnasium, vector, Stable-Baselines3 or PettingZoo env in the wrappers of the
            training. From a vector of single envs, the first env's wrappers are taken. The settings still
            come from the env that is given to `compare`.

    Returns:
        An object to give to `compare` or `sweep` as a policy.

    Example:
        >>> import gymnasium as gym
        >>> import numpy as np
        >>> import ee_agents
        >>> env = gym.make("EECluster-v0", n_subcarriers=2)
        >>> rescaled = gym.wrappers.RescaleAction(env, np.float32(0), np.float32(1))
        >>> silent = ee_agents.with_env(lambda observation: np.zeros(6, np.float32), rescaled)
        >>> report = ee_agents.compare(env, {"silent": silent}, drops=2, frames=1, progress=False)
        >>> report["silent"]["radiated_power_w"]
        0.0
    """
    for one in agent.values() if _is_by_station(agent) else [agent]:
        if isinstance(one, str | os.PathLike | Policy | WithEnv | list | tuple):
            raise TypeError(
                "with_env takes one function, model or module of your own, or a dict with one for each "
                f"station, got {one!r}; runs and baselines act on the plain env, and each seed of a list "
                "takes its own with_env"
            )
    env = gym.make(known_id(env)) if isinstance(env, str) else env
    if (contents := contents_of(env)) is None:
        raise TypeError(f"env must be an env of ee-gym or its id, such as 'EECluster-v0', got {env!r}")
    for name in sorted(contents.subclasses):
        warnings.warn(f"the agent {_plays_without(name)}", stacklevel=2)
    return WithEnv(agent, env)


def _plays_without(subclass: str) -> str:
    return (
        f"plays on the stock env, without {subclass} and its own step or reset; "
        "to keep that change, write it as a wrapper"
    )


def _is_by_station(agent: Any) -> TypeGuard[Mapping[str, Any]]:
    """Whether `agent` is a dict of agents by station. torch's `ModuleDict` counts, though no `Mapping`."""
    return isinstance(agent, Mapping) or type(agent).__name__ == "ModuleDict"


class OwnPolicy:
    """A user's function, model or module as a policy. It gets one observation at a time, drop by drop.

    Attributes:
        stack: the wrappers of its training, if they are known.
        trained_settings: the settings of the env beneath those wrappers; empty if they are not known.
        caveat: what may make its score wrong.
        reward_wrappers: the names of those wrappers that may change the rewards, which are not scored.
    """

    fingerprint = None
    reward_wrappers: frozenset[str] = frozenset()

    def __init__(self, name: str, given: Any, scenario: Scenario) -> None:
        agent = given.agent if isinstance(given, WithEnv) else given
        self._name, self._caveats = name, list[str]()
        # The model or module behind the agent, which may declare spaces and hold an env.
        owner: Any = None if _is_by_station(agent) else self._caller_of(agent).owner
        uses_sb3_env = not isinstance(given, WithEnv) and is_sb3_model(owner)
        env = given.env if isinstance(given, WithEnv) else owner.get_env() if uses_sb3_env else None
        self._remedy = REMEDY  # The advice or likely cause that ends a message about a mismatch.
        self.stack, trained_on = self._copy_wrappers(env, uses_sb3_env)
        self.trained_settings = trained_on.settings() if trained_on else {}
        with self._attributing_errors():
            if record := record_in(getattr(owner, "observation_space", None)):
                self._follow_record(record, getattr(owner, "policy", owner), scenario)
            if self.stack and trained_on:
                self.stack.check_fit(trained_on, scenario)
            adapter = self._adapter(DropEnv(scenario, DropId(Part.VALIDATION, 0, 0)))
            self._callers = self._callers_for(agent, adapter)
            for caller, spaces in zip(self._callers, adapter.spaces, strict=True):
                self._check_spaces(caller.owner, spaces)
                self._check_normalization(caller.owner, env)
            self._check_masks(adapter)
        self._caveats = list(dict.fromkeys(self._caveats))
        for caveat in self._caveats:
            warnings.warn(f"policy {name!r} {caveat}", stacklevel=2)
        # Settings that differ from the training get a note in the report, but no warning.
        if self.trained_settings and (others := outside_training_range(self.trained_settings, {}, scenario)):
            self._caveats.append(f"was not trained for this env: {'; '.join(others)}")
        self.caveat = "; and ".join(self._caveats)

    def play(
        self, scenario: Scenario, drop_id: DropId, seconds: list[float] | None = None
    ) -> Iterator[tuple[Floats, Info]]:
        """Play one drop, and yield each frame's reward and info as a batch of size 1.

        The agent's time for each frame is appended to `seconds`.
        """
        drop_env = DropEnv(scenario, drop_id)
        # Seeded by the drop, for wrappers that add noise.
        steps = self._steps(self._adapter(drop_env), int(drop_id.rng(Stream.WRAPPERS).integers(2**31)))
        with contextlib.ExitStack() as modes:
            for caller in dict.fromkeys(self._callers):
                modes.enter_context(caller.evaluating())
            while not drop_env.is_over:
                spent, count = 0.0, 0
                with drop_env.scoring():
                    while not drop_env.played:
                        spent, count = spent + next(steps), count + 1
                        if count == MAX_STEPS_PER_FRAME:
                            with self._attributing_errors():
                                raise ValueError(f"its wrappers played no frame in {count:,} steps")
                frames, drop_env.played = drop_env.played, []
                if seconds is not None:
                    seconds += [spent / len(frames)] * len(frames)
                unused = np.array([float(any(caller.has_unused_output for caller in self._callers))])
                yield from ((reward, info | {"unused_output": unused}) for reward, info in frames)
        drop_env.release()

    def _steps(self, adapter: EnvAdapter, seed: int | None) -> Iterator[float]:
        """Play episodes without end, and yield the agent's time in seconds for each step."""
        callers, spaces = self._callers, [own.action_space for own in adapter.spaces]
        takes_masks, source = any(caller.takes_masks for caller in callers), f"policy {self._name!r}"
        while True:
            with self._attributing_errors():
                timesteps, seed = adapter.reset(seed), None
            states, is_start = [None] * len(timesteps), True
            while not all(timestep.is_last for timestep in timesteps):
                with marking_errors(source):
                    masks = adapter.masks(timesteps) if takes_masks else [None] * len(timesteps)
                    asked = zip(callers, timesteps, masks, states, spaces, strict=True)
                    start = time.perf_counter()
                    answers = [
                        call(timestep, mask, state, space, is_start)
                        for call, timestep, mask, state, space in asked
                    ]
                    spent = time.perf_counter() - start
                states, is_start = [state for _, state in answers], False
                with self._attributing_errors():
                    pairs = zip(answers, spaces, strict=True)
                    timesteps = adapter.step([_shaped(action, space) for (action, _), space in pairs])
                yield spent

    def _adapter(self, drop_env: DropEnv) -> EnvAdapter:
        return self.stack.around(drop_env) if self.stack else SingleAgentAdapter(drop_env)

    def _callers_for(self, agent: Any, adapter: EnvAdapter) -> list[Caller]:
        """Return a caller for each agent of the env."""
        if not _is_by_station(agent):
            return [self._caller_of(agent)] * len(adapter.spaces)
        if not adapter.stations:
            raise ValueError(
                "a dict holds a policy for each station, and so needs their env: "
                "ee_agents.with_env({'bs_0': first, ...}, ee_gym.parallel_env())"
            )
        if set(agent) != set(adapter.stations):
            raise ValueError(f"it has policies for {list(agent)}, but the stations are {adapter.stations}")
        return [self._caller_of(agent[station]) for station in adapter.stations]

    def _caller_of(self, agent: Any) -> Caller:
        try:
            return Caller(agent)
        except TypeError as error:
            raise TypeError(f"policy {self._name!r} {error}") from None

    def _copy_wrappers(self, env: Any, uses_sb3_env: bool) -> tuple[Stack | None, Scenario | None]:
        """Return the wrappers of `env` and the scenario beneath them, or None for both if unknown."""
        try:
            contents = None if env is None else contents_of(env)
        except ConnectionError as error:  # The vector env is closed, or hides its envs in other processes.
            if not uses_sb3_env:
                raise
            self._caveats.append(f"plays without any wrappers of its training: {error}")
            self._remedy = f"{error}; {REMEDY}"
            return None, None
        if contents is None:
            return None, None
        self._caveats += map(_plays_without, sorted(contents.subclasses))
        self.reward_wrappers = contents.reward_wrappers
        stack = Stack(env)
        self._remedy = "the env that it plays behind lacks a wrapper or a setting of its training"
        if stack.uncopied:
            self._caveats.append(
                f"shares {', '.join(stack.uncopied)} with your wrappers, since it cannot be copied"
            )
        return stack, contents.scenarios[0]

    def _follow_record(self, record: EnvRecord, policy: Any, scenario: Scenario) -> None:
        """Use the record of the training env that a model's observation space carries.

        A policy's `read_settings` names the settings whose training values are built into it.
        """
        if read_settings := getattr(policy, "read_settings", None):
            check_layout(record, scenario)
            if changed := changed_constants(record, scenario, read_settings):
                self._caveats.append(f"still assumes the values of its training for {', '.join(changed)}")
        if self.stack:
            return
        self.trained_settings = record.settings
        if env := rebuilt_env(record, scenario):
            self.stack = Stack(env)
            self._remedy = "it was trained on an env of another size or task"
        if others := other_wrappers(record):
            self._remedy = REMEDY
            self._caveats.append(f"plays without {', '.join(others)}; {REMEDY}")

    def _check_normalization(self, owner: Any, env: Any) -> None:
        for name, count in self.stack.normalizers if self.stack else ():
            if count < observations_expected(owner):
                statistics = f"statistics of only {count} observations" if count else "no statistics yet"
                self._caveats.append(
                    f"plays behind a {name} that has {statistics}; use the one of its training"
                )
        has_vec_normalize = any(hasattr(type(layer), "get_original_obs") for layer in layers_of(env))
        if is_sb3_model(owner) and not (self.stack and has_vec_normalize) and may_need_vec_normalize(owner):
            self._caveats.append(
                "plays without VecNormalize, and may need it: if it was trained behind VecNormalize with "
                "norm_obs=True, give that back by ee_agents.with_env(agent, VecNormalize.load(path, envs))"
            )

    def _check_masks(self, adapter: EnvAdapter) -> None:
        timesteps = adapter.reset(0)
        for caller, timestep, masks in zip(self._callers, timesteps, adapter.masks(timesteps), strict=True):
            reads_them = caller.takes_info and timestep.info.keys() & MASK_NAMES
            if caller.takes_masks and masks is None:
                self._caveats.append(f"takes action masks, but its env gives none; {self._remedy}")
            elif masks is not None and not caller.takes_masks and not reads_them:
                self._caveats.append("plays without its env's masks, since it has no parameter action_masks")

    def _check_spaces(self, owner: Any, spaces: Spaces) -> None:
        remedy = self._remedy
        for name, expected in zip(SPACE_NAMES, spaces, strict=True):
            own = getattr(owner, name, None)
            if isinstance(own, gym.Space) and not isinstance(own, type(expected)):
                raise ValueError(
                    f"its {name} is {type(own).__name__}, not {type(expected).__name__}; {remedy}"
                )
            if getattr(own, "shape", None) not in (None, expected.shape):
                raise ValueError(
                    f"its {name} is {getattr(own, 'shape', None)}, not {expected.shape}; {remedy}"
                )
            if isinstance(own, Box) and isinstance(expected, Box):
                if not (np.allclose(own.low, expected.low) and np.allclose(own.high, expected.high)):
                    self._caveats.append(
                        f"has an {name} with other bounds than the env's, {_bounds_text(own)} and not "
                        f"{_bounds_text(expected)}; {remedy}"
                    )
            elif isinstance(own, gym.Space) and own != expected:
                raise ValueError(f"its {name} is {own}, not {expected}; {remedy}")

    @contextlib.contextmanager
    def _attributing_errors(self) -> Iterator[None]:
        """Name this policy in any error. An error from the user's code keeps its type and traceback."""
        try:
            yield
        except Exception as error:
            if not is_raised_by_ee_gym(error):
                mark(error, f"policy {self._name!r} or its wrappers")
                raise
            if not isinstance(error, ValueError):
                raise
            reason = f"its {error}" if str(error).startswith("action") else error
            raise ValueError(f"policy {self._name!r} does not fit the env: {reason}") from error


def _shaped(action: Any, space: gym.Space) -> Any:
    """Check the action's shape, since wrappers would silently broadcast an action of the wrong shape."""
    if space.shape is None:
        return action
    action = np.asarray(action)
    if action.shape != space.shape and not (action.size == 1 and space.shape == ()):
        raise ValueError(f"action has shape {action.shape}, but this env takes {space.shape}")
    return action.reshape(space.shape)[()]  # A 0-d array becomes a scalar.


def _bounds_text(box: Box) -> str:
    return f"[{box.low.min():g}, {box.high.max():g}]"
