"""The single Gymnasium env."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike, NDArray

from ee_gym.model.problem import Problem
from ee_gym.scenario import Scenario, describe_settings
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
    """Downlink power allocation and scheduling in a cluster of coordinated base stations.

    Make it with `gym.make("EECluster-v0", **settings)` or another id; an id is only a set of defaults. There
    are N subcarriers, M stations and K users. A step is one frame, and a slot is one subcarrier of one
    station. The task is full buffers, unless `arrival_rate_bps` makes it traffic or `min_rate_bps` makes it
    minimum rates.

    Observation:
        A flat float32 Box of these sections, in order, which `decode` returns by name and in their units. A
        gain is the channel gain over the noise in 1/W, encoded as (dB − 30) / 20 within ±10. All other
        entries lie in [0, 1].

        - The reported gains (N, M, K), which are the channel state information (CSI). They are the true gains
          unless `delay_frames` or `estimation_error` makes them stale.
        - With stale CSI or minimum rates, the long-term gains (M, K), or (N, M, K) with
          `shadowing_per_subcarrier`.
        - With traffic, the occupancy of each queue (K). With a `load_profile`, each user's load follows (K),
          over the highest `arrival_rate_bps`. With `sleep_levels`, each station's level (M) and the time that
          it needs to wake (M) follow, each over the largest possible.
        - With minimum rates, the share of its required bits that each user has received (K), and the share of
          the episode that is left (1).

    Action:
        A flat Box in [-1, 1] of these sections, in order. Values out of range are clipped.

        - A power level a for each slot (N, M). The slot radiates
          `limit * (10001 ** ((a + 1) / 2) - 1) / 10000`, so -1 is off, 0 is 20 dB below the limit, and 1 is
          the limit. Under "per_bs" the limit is the station's budget, and a station over budget is scaled
          down.
        - With `scheduling="agent"`, a score for each subcarrier and user (N, K). A slot serves the user of
          its cell with the highest score. Otherwise the paper's rule schedules, or with traffic the
          max-weight rule.
        - With minimum rates and `scheduling="rule"`, a priority a for each user (K). A slot serves the user
          with the highest `8 ** a * rate`.
        - With `sleep_levels`, the level that each station is to be at (M). The levels take equal parts of
          [-1, 1], and the lowest is awake.

    Reward:
        - With full buffers it is the `objective` in Mbit/J, or in Mbit/s for the sum rate.
        - With traffic it is minus the frame's cost,
          `energy_price * joules + backlog_price * queued_mbit + drop_price * dropped_mbit`.
        - With minimum rates it is
          `(bits - bits_per_joule_price * joules - shortfall_price * lag_change_bits) / 1e6`. A user's lag is
          how many bits it is behind `min_rate_bps` so far, or 0.

    Episode:
        An episode is one drop, a random placement of the users. It is truncated after `episode_frames`
        frames, and with minimum rates it terminates then too. With full buffers an action does not change
        later frames, so a discount of 0 is right.

    Info:
        `step` gives these entries for the frame that it played, and `reset` gives them all as 0.

        - `gee`, `sum_ee` and `prod_ee` in bit/J, `sum_rate` in bit/s, and the cluster's `radiated_power_w`
          and `consumed_power_w` are scalars, as in `ee_gym.Metrics`.
        - `power_w`, `user` (counted from 0), `slot_rate` in bit/s and `slot_consumed_power_w` are (N, M).
        - `user_rate` (K,) is in bit/s.
        - With traffic, `arrived_bits`, `delivered_bits`, `dropped_bits` and `queued_bits` are (K,), and rates
          count delivered bits only. With `sleep_levels`, `sleep_level` (M,) is the level at which each
          station spent the frame.
        - With minimum rates, `lag_change_bits` and `missing_bits` are (K,), and `cost` is the missing Mbit of
          all users. The last two are 0 until the last frame.

    Example:
        >>> import gymnasium as gym
        >>> import ee_gym
        >>> env = gym.make("EECluster-v0", objective="sum_ee", p_max_dbm=30)
        >>> observation, info = env.reset(seed=0)
        >>> observation.shape, env.action_space.shape
        ((432,), (48,))
        >>> observation, reward, terminated, truncated, info = env.step(env.action_space.sample())
        >>> print(reward == info["sum_ee"] / 1e6, info["power_w"].shape)
        True (16, 3)

    Args:
        render_mode: None, "rgb_array" or "human".
        **settings: Any of the keywords below; a keyword that could have no effect is refused. The defaults
            shown are for EECluster-v0. Other ids, and 3GPP's channel models, change some.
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
        """Build the simulation. `n_frames` is the length to which a `TimeLimit` cuts the episodes."""
        self.close()
        self._given_scenario, scenario = given, given.limited_to(n_frames)
        self.scenario, self._simulation = scenario, Simulation(scenario, 1)
        self._spaces = self._simulation.spaces
        self._rewards: list[float] | None = None
        self._last_info: dict[str, Any] = {}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        """Start an episode on a new drop.

        Args:
            seed: The seed of this drop and of those that follow. One seed gives every policy the same
                channels and arrivals.
            options: Settings to change, as for a curriculum. They hold until they are changed again. An
                unknown key, or a setting that would change the spaces, is ignored with a warning.

        Returns:
            The first observation, and an `info` whose entries are all 0.

        Example:
            >>> import gymnasium as gym
            >>> env = gym.make("ee_gym:EECluster-v0")
            >>> observation, info = env.reset(seed=0, options={"p_max_dbm": 30})
            >>> env.unwrapped.problem.p_max_w
            array([1., 1., 1.])
        """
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
        """Play one frame.

        Args:
            action: A point of `action_space`. NaN or a wrong shape raises, and leaves the env as it was.

        Returns:
            The next observation, the reward, `terminated`, `truncated` and `info`.
        """
        rewards = self._episode_rewards()
        if len(rewards) == self.scenario.episode_frames:
            raise ResetNeeded(f"the episode ended after {len(rewards)} frames; call reset")
        action = checked_action(action, (self._spaces.action_size,))
        observation, reward, self._last_info = self._simulation.step_single(action)
        rewards.append(reward)
        if self.render_mode == "human":
            self.render()
        is_over = len(rewards) == self.scenario.episode_frames
        return observation, reward, is_over and self.scenario.task.has_deadline, is_over, self._last_info

    @property
    def problem(self) -> Problem:
        """The `Problem` of the frame that the next `step` plays. It has the true gains, even with stale CSI.

        Example:
            >>> import gymnasium as gym
            >>> env = gym.make("ee_gym:EECluster-v0")
            >>> observation, info = env.reset(seed=0)
            >>> env.unwrapped.problem.gain.shape
            (16, 3, 9)
        """
        self._episode_rewards()
        return self._simulation.problem(0)

    @property
    def user_positions_m(self) -> Floats | None:
        """(K, 2) The users' x and y in metres in the frame that the next `step` plays.

        It is None with your own channels, which have no positions.

        Example:
            >>> import gymnasium as gym
            >>> env = gym.make("ee_gym:EECluster-v0")
            >>> observation, info = env.reset(seed=0)
            >>> env.unwrapped.user_positions_m.shape
            (9, 2)
        """
        self._episode_rewards()
        return self._simulation.channels.positions_m(0)

    def decode(self, observation: ArrayLike) -> dict[str, np.ndarray]:
        """Split an observation into its parts, in their physical units.

        Args:
            observation: (..., observation size) One observation of this env, or a batch.

        Returns:
            The parts that this env has, each with the observation's batch axes first.

            - `gain` (N, M, K) is the reported gain over the noise in 1/W.
            - With stale CSI or minimum rates, `long_term_gain` in 1/W is (1, M, K), or (N, M, K) with
              `shadowing_per_subcarrier`.
            - With traffic, `queued_bits` (K,) are the backlogs, and `arrival_rate_bps` (K,) the mean arrival
              rates in this drop.
            - With `sleep_levels`, `sleep_level` (M,) is 0 for a station that is awake, and `frames_to_wake`
              (M,) is the time that it needs before it can send.
            - With minimum rates, `remaining_bits` (K,) are the bits that each user still requires, and
              `remaining_frames` is the number of frames left.

        Example:
            >>> import gymnasium as gym
            >>> env = gym.make("ee_gym:EEClusterTraffic-v0")
            >>> observation, info = env.reset(seed=0)
            >>> {name: part.shape for name, part in env.unwrapped.decode(observation).items()}
            {'gain': (16, 3, 9), 'queued_bits': (9,), 'arrival_rate_bps': (9,)}
        """
        return self._spaces.decode(observation)

    def problem_from(self, observation: ArrayLike) -> Problem:
        """Decode the reported gains of an observation.

        Args:
            observation: (..., observation size) One observation of this env, or a batch.

        Returns:
            A `Problem` with the env's constants and the reported gains (..., N, M, K) in 1/W.

        Example:
            >>> import gymnasium as gym
            >>> env = gym.make("ee_gym:EECluster-v0")
            >>> observation, info = env.reset(seed=0)
            >>> env.unwrapped.problem_from([observation, observation]).gain.shape
            (2, 16, 3, 9)
        """
        return self._spaces.problem_from(observation)

    def action_for(
        self,
        power_w: ArrayLike,
        user: ArrayLike | None = None,
        *,
        observation: ArrayLike | None = None,
        sleep_level: ArrayLike | None = None,
    ) -> Floats32:
        """Encode powers in watts as an action of this env.

        An action is relative to the power limit, so it radiates other watts in an env with another limit.

        Args:
            power_w: (..., N, M) The power that each slot is to radiate. More than the limit gives the limit.
            user: (..., N, M) The user of each slot, which counts only with `scheduling="agent"`. By default
                the env's rule chooses the users.
            observation: (..., observation size) The frame in which the rule chooses them. By default it is
                the env's current frame.
            sleep_level: With `sleep_levels`, one level for all stations or (M,). The default, 0, is awake.

        Returns:
            (..., action size) The action as float32. With minimum rates all users have the same priority.

        Example:
            >>> import gymnasium as gym
            >>> import numpy as np
            >>> env = gym.make("ee_gym:EECluster-v0")
            >>> observation, info = env.reset(seed=0)
            >>> *_, info = env.step(env.unwrapped.action_for(np.full((16, 3), 0.01)))
            >>> print(f"{info['radiated_power_w']:.2f} W")
            0.48 W
        """
        return self._simulation.action_for(power_w, user, observation, sleep_level, 0)

    def render(self) -> NDArray[np.uint8] | None:
        if self.render_mode is None:
            gym.logger.warn("render does nothing unless the env is made with a render_mode")
            return None
        from ee_gym.simulation.rendering import Viewer  # Matplotlib is slow to import.

        self._viewer = self._viewer or Viewer(self.scenario, on_screen=self.render_mode == "human")
        return self._viewer.draw(
            self._simulation.channels.drops.get(0), self._last_info, self._episode_rewards()
        )

    def close(self) -> None:
        if self._viewer is not None:
            self._viewer.close()
            self._viewer = None

    def _call_with_env(self, function: Callable[[Self], Any]) -> Any:
        """Return `function(self)`, for `unwrapping`: in another process only methods can be called."""
        return function(self)

    def _episode_rewards(self) -> list[float]:
        """Return the rewards of the episode so far, or raise if the env has not been reset."""
        if self._rewards is None:
            raise ResetNeeded("the env has no frame yet; call reset first")
        return self._rewards

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_viewer": None}  # A window cannot be copied.


EEClusterEnv.__doc__ = f"{inspect.cleandoc(EEClusterEnv.__doc__ or '')}\n\n{describe_settings()}"
