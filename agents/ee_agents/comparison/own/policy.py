"""A user's own policy as an entrant of a comparison."""

import contextlib
import inspect
import os
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

from ee_agents.comparison.own.calling import Caller, is_sb3_model
from ee_agents.comparison.own.stack import Stack
from ee_agents.comparison.own.stage import Stage
from ee_agents.kinds.familiarity import unfamiliar_settings
from ee_baselines.policies.base import Policy
from ee_gym.registry import known_id
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats
from ee_gym.support.seeding import DropId, Part, Stream
from ee_gym.tasks.task import Info
from ee_gym.unwrapping import contents_of

MOST_STEPS_IN_A_FRAME = 10**6
CURE = "name the wrappers of its training by ee_agents.with_env(agent, env)"


@dataclass(frozen=True)
class WithEnv:
    agent: Any
    env: Any


def with_env(agent: Any, env: Any) -> WithEnv:
    """Have `compare` and `sweep` play `agent` behind the wrappers of `env`, as in its training.

    Args:
        agent: a function of one observation, an object with `predict`, or a torch module.
        env: an id, or a Gymnasium, vector or Stable-Baselines3 env in any wrappers. They are copied when the
            comparison starts, with their statistics frozen. The comparison's own env gives the settings.
    """
    if isinstance(agent, str | os.PathLike | Policy | WithEnv | list | tuple):
        raise TypeError(
            f"with_env takes one function, model or module of your own, got {agent!r}; "
            "runs and baselines act on the plain env, and each seed of a list takes its own with_env"
        )
    env = gym.make(known_id(env)) if isinstance(env, str) else env
    if contents_of(env) is None:
        raise TypeError(f"env must be an env of ee-gym or its id, such as 'EECluster-v0', got {env!r}")
    return WithEnv(agent, env)


class OwnPolicy:
    """It sees one observation at a time, drop by drop.

    Attributes:
        stack: the wrappers of its training, if they are known.
        caveat: what may make its score wrong.
    """

    fingerprint = None

    def __init__(self, name: str, given: Any, scenario: Scenario) -> None:
        agent = given.agent if isinstance(given, WithEnv) else given
        owner = agent.__self__ if inspect.ismethod(agent) and agent.__name__ == "predict" else agent
        self._name, self._doubts = name, list[str]()
        self.stack = self._find_stack(given.env if isinstance(given, WithEnv) else None, owner)
        try:
            self._caller = Caller(agent)
        except TypeError as error:
            raise TypeError(f"policy {name!r} {error}") from None
        with self._naming_misfits():
            if self.stack:
                self.stack.check_fit(scenario)
            self._check_spaces(owner, self._wrapped(Stage(scenario, DropId(Part.VALIDATION, 0, 0))))
        for doubt in self._doubts:
            warnings.warn(f"policy {name!r} {doubt}", stacklevel=2)
        if self.stack and (others := unfamiliar_settings(self.stack.trained_on.settings(), {}, scenario)):
            self._doubts.append(f"was not trained for this env: {'; '.join(others)}")
        self.caveat = "; and ".join(self._doubts)

    def play(
        self, scenario: Scenario, drop_id: DropId, seconds: list[float] | None = None
    ) -> Iterator[tuple[Floats, Info]]:
        """Each frame's reward and info, as a batch of one. `seconds` gets the agent's time for each."""
        stage = Stage(scenario, drop_id)
        env, state, is_start = self._wrapped(stage), None, True
        with self._caller.evaluating():
            # Seeded by the drop, for wrappers that add noise.
            observation, _ = env.reset(seed=int(drop_id.rng(Stream.WRAPPERS).integers(2**31)))
            while stage.played or not stage.is_over:
                spent, steps = 0.0, 0
                with stage.scoring():
                    while not stage.played:
                        start = time.perf_counter()
                        action, state = self._caller(observation, state, is_start)
                        spent, steps = spent + time.perf_counter() - start, steps + 1
                        with self._naming_misfits():
                            observation, _, terminated, truncated, _ = env.step(
                                _shaped(action, env.action_space)
                            )
                            if steps == MOST_STEPS_IN_A_FRAME:
                                raise ValueError(f"its wrappers played no frame in {steps:,} steps")
                        if is_start := terminated or truncated:
                            observation, state = env.reset()[0], None
                frames, stage.played = stage.played, []
                if seconds is not None:
                    seconds += [spent / len(frames)] * len(frames)
                yield from frames

    def _wrapped(self, stage: Stage) -> gym.Env:
        return self.stack.around(stage) if self.stack else stage

    def _find_stack(self, env: Any, owner: Any) -> Stack | None:
        is_found = env is None and is_sb3_model(owner)
        env = owner.get_env() if is_found else env
        try:
            contents = None if env is None else contents_of(env)
        except ConnectionError as error:
            if not is_found:
                raise
            self._doubts.append(f"plays without any wrappers of its training: {error}")
            return None
        stack = contents and Stack(env, contents.scenarios[0])
        if stack and stack.uncopied:
            self._doubts.append(
                f"shares {', '.join(stack.uncopied)} with your wrappers, since it cannot be copied"
            )
        was_normalized = is_sb3_model(owner) and owner._last_original_obs is not None
        is_bare = not stack or stack.is_empty
        if was_normalized and is_bare and not np.array_equal(owner._last_original_obs, owner._last_obs):
            self._doubts.append(f"was trained behind VecNormalize, but plays without it; {CURE}")
        return stack or None

    def _check_spaces(self, owner: Any, env: gym.Env) -> None:
        for name in ("observation_space", "action_space"):
            own, expected = getattr(owner, name, None), getattr(env, name)
            if isinstance(own, gym.Space) and not isinstance(own, type(expected)):
                raise ValueError(f"its {name} is {type(own).__name__}, not {type(expected).__name__}; {CURE}")
            if getattr(own, "shape", None) not in (None, expected.shape):
                raise ValueError(f"its {name} is {getattr(own, 'shape', None)}, not {expected.shape}; {CURE}")
            if isinstance(own, Box):
                if not (np.allclose(own.low, expected.low) and np.allclose(own.high, expected.high)):
                    self._doubts.append(
                        f"has an {name} with other bounds than the env's, {_span(own)} and not "
                        f"{_span(expected)}; {CURE}"
                    )
            elif isinstance(own, gym.Space) and own != expected:
                raise ValueError(f"its {name} is {own}, not {expected}; {CURE}")

    @contextlib.contextmanager
    def _naming_misfits(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            reason = f"its {error}" if str(error).startswith("action") else error
            raise ValueError(f"policy {self._name!r} does not fit the env: {reason}") from error


def _shaped(action: Any, space: gym.Space) -> Any:
    """Wrappers are lax, and would broadcast an action of the wrong shape."""
    if space.shape is None:
        return action
    action = np.asarray(action)
    if action.shape != space.shape and not (action.size == 1 and space.shape == ()):
        raise ValueError(f"action has shape {action.shape}, but this env takes {space.shape}")
    return action.reshape(space.shape)[()]


def _span(box: Box) -> str:
    return f"[{box.low.min():g}, {box.high.max():g}]"
