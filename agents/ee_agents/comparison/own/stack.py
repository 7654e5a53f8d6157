"""All the wrappers between an agent and the env that it was trained on."""

import inspect
import itertools
from typing import Any

import gymnasium as gym

from ee_agents.comparison.own.frozen import FrozenWrappers
from ee_agents.comparison.own.normalizers import observations_seen
from ee_agents.comparison.own.players import SPACE_NAMES, Alone, Players, players_of
from ee_agents.comparison.own.stage import Stage
from ee_agents.comparison.own.vector_faces import FirstRows, GymnasiumRows, sb3_rows
from ee_agents.env_record import plain_env
from ee_gym.scenario import Scenario
from ee_gym.support.seeding import DropId, Part
from ee_gym.unwrapping import ask_copies
from ee_gym.wrappers.layers import layers_of

FOLLOWS = "_follows_scenario"
"""True on a class of wrapper that refits itself in `reset` when the env beneath has another scenario."""


class Stack:
    """The wrappers of a single, parallel or vector env, and the stack of a vector env's first copy.

    Attributes:
        uncopied: see `FrozenWrappers`.
        normalizers: the name of each, and the number of observations that its statistics rest on.
    """

    uncopied: list[str]
    normalizers: list[tuple[str, int]]

    def __init__(self, env: Any) -> None:
        *wrappers, inner = layers_of(env)
        self._wrappers = FrozenWrappers(env)
        self._n_rows: int | None = getattr(inner, "num_envs", None)
        self._rows = GymnasiumRows if _takes_gymnasiums_rows(self._wrappers.kinds) else sb3_rows
        self._first: Stack | None = next(iter(ask_copies(inner, Stack, most=1)), None)
        self._stations_reward = None
        if self._n_rows is None and hasattr(inner, "possible_agents"):
            self._stations_reward = "shared" if inner._is_shared else "own_cell"
        self.uncopied = self._wrappers.uncopied
        self.normalizers = [
            (type(one).__name__, seen) for one in wrappers if (seen := observations_seen(one)) is not None
        ]
        if self._first:
            self.uncopied = self._first.uncopied + self.uncopied
            self.normalizers += self._first.normalizers

    def around(self, stage: Stage) -> Players:
        if self._n_rows is None:
            return players_of(self._wrappers.around(self._face_of(stage)))
        players = self._first.around(stage) if self._first else Alone(stage)
        if not any(self._wrappers.kinds):
            return players
        return FirstRows(self._wrappers.around(self._rows(players, self._n_rows)), players)

    def check_fit(self, trained_on: Scenario, scenario: Scenario) -> None:
        """Wrappers are made for the spaces beneath them, unless they follow the scenario."""
        if self._first:
            return self._first.check_fit(trained_on, scenario)
        then, now = (self._base(one).spaces for one in (trained_on, scenario))
        for old, new in zip(itertools.cycle(then), now):
            for name, one, other in zip(SPACE_NAMES, old, new, strict=True):
                if _form(one) != _form(other):
                    raise ValueError(f"its {name} is {_form(one)}, not {_form(other)}")
        fixed = [kind for kind in self._wrappers.kinds if kind and not getattr(kind, FOLLOWS, False)]
        if fixed and len(then) != len(now):
            raise ValueError(f"its wrapper {fixed[0].__name__} is for {len(then)} stations, not {len(now)}")
        return None

    def _base(self, scenario: Scenario) -> Players:
        env = self._face_of(Stage(scenario, DropId(Part.VALIDATION, 0, 0)))
        for kind in reversed(self._wrappers.kinds):
            if kind and getattr(kind, FOLLOWS, False):
                # A user's subclass of one of ours may need arguments.
                env = next(one for one in kind.__mro__ if _needs_only_an_env(one))(env)
        return players_of(env)

    def _face_of(self, stage: Stage) -> Any:
        if self._stations_reward is None:
            return stage
        stations = plain_env(stage.scenario, self._stations_reward)
        stations._central, stations.scenario = stage, stage.scenario
        return stations


def _takes_gymnasiums_rows(kinds: list[type | None]) -> bool:
    return any(kind and issubclass(kind, gym.vector.VectorEnv) for kind in kinds)


def _needs_only_an_env(kind: Any) -> bool:
    others = list(inspect.signature(kind.__init__).parameters.values())[2:]
    return all(other.default is not other.empty for other in others)


def _form(space: gym.Space) -> Any:
    """The bounds of a box may differ."""
    return space.shape if isinstance(space, gym.spaces.Box) else space
