"""The Gymnasium env."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import gymnasium as gym
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from ee_gym.model.problem import Problem
from ee_gym.scenario import Scenario
from ee_gym.simulation.attributes import warn_of_attributes, with_setting_attributes
from ee_gym.simulation.batch import Simulation
from ee_gym.simulation.callers import callers_in
from ee_gym.simulation.deadlines import frames_within_time_limits, warn_of_vector_envs
from ee_gym.simulation.options import with_options
from ee_gym.simulation.spaces import checked_action
from ee_gym.support import checks
from ee_gym.support.checks import Floats, Floats32
from ee_gym.support.seeding import DropId
from ee_gym.tasks.task import info_of_row

if TYPE_CHECKING:
    from ee_gym.simulation.rendering import Viewer

METADATA: dict[str, Any] = {"render_modes": ["rgb_array", "human"], "render_fps": 10}


@with_setting_attributes
class EEClusterEnv(gym.Env[Floats32, ArrayLike]):
    """Power allocation and scheduling for M coordinated base stations, N subcarriers and K users.

    ## Observation
    The gains (N, M, K), flat, as (dB − 30) / 20. With stale reports the long-term gains follow,
    and then the state of the task, such as the fill of each queue.

    ## Action
    A power level in [-1, 1] for each slot (N, M), flat: -1 is off, +1 the limit, and between them
    it is roughly linear in dB. With `scheduling="agent"` the users' scores (N, K) follow, and
    last any controls of the task: the users' priorities, or the stations' sleep levels.

    ## Reward
    The objective in Mbit/J, or Mbit/s for the sum rate. Each other task has its page in docs/.

    ## Episode
    One drop of the users, truncated after `episode_frames` frames; with minimum rates it terminates
    too. With full buffers an action does not change the next frame, so a discount of 0 is right.

    ## Arguments
    `render_mode` and the settings in docs/environment.md.
    """

    metadata = METADATA

    def __init__(self, render_mode: str | None = None, **settings: Any) -> None:
        if render_mode is not None:
            render_mode = checks.choice("render_mode", render_mode, METADATA["render_modes"])
        self.render_mode = render_mode
        self._viewer: Viewer | None = None
        self._set_up(Scenario.from_settings(**settings))
        self.observation_space = self._spaces.observation_space
        self.action_space = self._spaces.action_space
        # An AsyncVectorEnv makes one env in its own process, and resets only those in its workers.
        warn_of_vector_envs(self.scenario, callers_in("__init__"))

    def _set_up(self, given: Scenario, n_frames: int | None = None) -> None:
        """`n_frames` is the length to which a `TimeLimit` cuts the episodes that it starts."""
        self.close()
        self._given_scenario, scenario = given, given.limited_to(n_frames)
        self.scenario, self._simulation = scenario, Simulation(scenario, 1)
        self._spaces = self._simulation.spaces
        self._rewards: list[float] | None = None
        self._last_info: dict[str, Any] = {}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        """Start a new drop. `options` are settings that keep the spaces; they hold until changed again."""
        given, callers = with_options(self._given_scenario, options), callers_in("reset", "step")
        n_frames = frames_within_time_limits(given, self, callers)
        if given is not self._given_scenario or n_frames != self.scenario.episode_frames:
            self._set_up(given, n_frames)
        warn_of_vector_envs(self.scenario, callers)
        warn_of_attributes(self.scenario, callers)
        super().reset(seed=seed)
        self._simulation.start(0, DropId.for_training(self.np_random))
        self._rewards, self._last_info = [], {}
        if self.render_mode == "human":
            self.render()
        return self._simulation.observe()[0], info_of_row(self._simulation.blank_info(), 0)

    def step(self, action: ArrayLike) -> tuple[Floats32, float, bool, bool, dict[str, Any]]:
        rewards = self._started()
        if len(rewards) == self.scenario.episode_frames:
            raise ResetNeeded(f"the episode ended after {len(rewards)} frames; call reset")
        action = checked_action(action, (self._spaces.action_size,))
        observation, reward, self._last_info = self._simulation.step_alone(action)
        rewards.append(reward)
        if self.render_mode == "human":
            self.render()
        is_over = len(rewards) == self.scenario.episode_frames
        return observation, reward, is_over and self.scenario.task.has_deadline, is_over, self._last_info

    @property
    def problem(self) -> Problem:
        """The true frame that the next step pays for."""
        self._started()
        return self._simulation.problem(0)

    @property
    def user_positions_m(self) -> Floats | None:
        """(K, 2) x and y of the users in that frame; None with own channels, which have no map."""
        self._started()
        return self._simulation.channels.positions_m(0)

    def problem_from(self, observation: ArrayLike) -> Problem:
        """The frame that an observation reports, or a batch of them."""
        return self._spaces.problem_from(observation)

    def action_for(
        self,
        power_w: ArrayLike,
        user: ArrayLike | None = None,
        *,
        observation: ArrayLike | None = None,
        sleep_level: ArrayLike | None = None,
    ) -> Floats32:
        """The action that radiates `power_w` (N, M); a power above the limit gives the limit.

        `user` (N, M) counts only if the agent schedules. It defaults to the choice of the env's rule in
        `observation`, or without one in the env's present frame. With sleep levels, `sleep_level` is one
        for all stations or (M,): 0, the default, is awake.
        """
        return self._simulation.action_for(power_w, user, observation, sleep_level, 0)

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn("render does nothing unless the env is made with a render_mode")
            return None
        from ee_gym.simulation.rendering import Viewer  # Matplotlib is slow to import.

        self._viewer = self._viewer or Viewer(self.scenario, on_screen=self.render_mode == "human")
        return self._viewer.draw(self._simulation.channels.drops.get(0), self._last_info, self._started())

    def close(self) -> None:
        if self._viewer is not None:
            self._viewer.close()
            self._viewer = None

    def _ask(self, question: Callable[[Self], Any]) -> Any:
        """Lets `unwrapping` reach an env in another process, where only methods can be called."""
        return question(self)

    def _started(self) -> list[float]:
        if self._rewards is None:
            raise ResetNeeded("the env has no frame yet; call reset first")
        return self._rewards

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_viewer": None}  # A window cannot be copied.
