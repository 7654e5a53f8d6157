"""`DiscretePower` around the PettingZoo env."""

from collections.abc import Mapping, Sequence
from typing import Any

from gymnasium.spaces import Discrete, MultiDiscrete
from pettingzoo import ParallelEnv
from pettingzoo.utils import BaseParallelWrapper

from ee_gym.multi_agent import ByAgent, StationsEnv, check_agents, keeping_equal
from ee_gym.support.checks import Floats, Ints
from ee_gym.wrappers.discrete_choices import FrameChoices, checked_choices, power_levels
from ee_gym.wrappers.layers import layers_of
from ee_gym.wrappers.wideband_stations import WidebandStations
from ee_gym.wrappers.wideband_view import discrete_controls


class DiscreteStations(BaseParallelWrapper):
    """Each station makes its own part of the choices that `DiscretePower` offers around the central env."""

    _follows_scenario = True

    def __init__(self, env: Any, levels: int | Sequence[float] = 5) -> None:
        if not isinstance(env, ParallelEnv) or not isinstance(env.unwrapped, StationsEnv):
            raise TypeError(
                f"of PettingZoo's envs DiscretePower wraps only ee_gym.parallel_env(), got {env!r}"
            )
        super().__init__(env)
        self._levels = power_levels(levels, env.unwrapped.scenario)
        self.action_spaces: dict[str, Any] = {}
        self._fit()

    def action_space(self, agent: str) -> Discrete | MultiDiscrete:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ByAgent, ByAgent]:
        result = self.env.reset(seed=seed, options=options)
        if self.scenario is not self._scenario:
            self._fit()
        return result

    def step(self, actions: Mapping[str, Any]) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        return self.env.step(self._continuous(actions))

    def join_actions(self, actions: Mapping[str, Any]) -> Floats:
        """Return the continuous central action for the stations' discrete actions."""
        return self.env.join_actions(self._continuous(actions))

    def _fit(self) -> None:
        *wrappers, stations = layers_of(self.env)
        self._scenario = scenario = stations.scenario
        wideband = next((wrapper for wrapper in wrappers if isinstance(wrapper, WidebandStations)), None)
        self._choices: dict[str, FrameChoices | _WidebandChoices] = {}
        spaces = {}
        for m, agent in enumerate(stations.possible_agents):
            given = self.env.action_space(agent)
            if given != (wideband or stations).action_space(agent):
                raise ValueError(
                    f"DiscretePower needs the env's own actions, but a wrapper has made them {given}"
                )
            self._choices[agent] = choices = (
                _WidebandChoices(self._levels, scenario.task.controls(scenario).n_choices)
                if wideband
                else FrameChoices(scenario, self._levels, [m])
            )
            spaces[agent] = (
                Discrete(*choices.counts) if len(choices.counts) == 1 else MultiDiscrete(choices.counts)
            )
        self.action_spaces = keeping_equal(self.action_spaces, spaces)

    def _continuous(self, actions: Mapping[str, Any]) -> ByAgent:
        check_agents(actions, self._choices)
        return {
            agent: choices.action(
                checked_choices(f"the action of {agent}", actions[agent], self.action_spaces[agent])
            )
            for agent, choices in self._choices.items()
        }


class _WidebandChoices:
    """A station's single choice behind `Wideband`: a power level to send at, or a sleep level."""

    def __init__(self, levels: Floats, n_depths: int) -> None:
        self._controls = discrete_controls(levels, n_depths)
        self.counts = [len(self._controls)]

    def action(self, choices: Ints) -> Floats:
        return self._controls[choices].ravel()
