"""The env one subcarrier at a time."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from ee_gym.model.cluster import reference_power_w
from ee_gym.model.kernels import assess_frames, network_of
from ee_gym.model.metrics import TOTALS
from ee_gym.model.problem import OBJECTIVES
from ee_gym.scenario import Scenario
from ee_gym.simulation.spaces import checked_action
from ee_gym.support.checks import Floats, Floats32
from ee_gym.tasks.actions import compress, lowest_level
from ee_gym.wrappers.layers import REWARD, SPACES, cluster_env_in, effect_of, layers_of

REWARD_SCALE = 3.0
"""Stock DQN learns less from larger rewards, and stock SAC's entropy bonus drowns smaller ones."""
SIGNAL_NATS, INTERFERENCE_NATS, RATE_NATS, UNIT_NATS = 6.5, 1.0, 4.5, 2.0
"""Usual values, which are taken off the observation, and its unit."""
BOUND = 20.0
NO_TOTALS = dict.fromkeys(TOTALS, np.float64(0))


class PerSubcarrier(gym.Wrapper[Floats32, ArrayLike, Floats32, ArrayLike], gym.utils.RecordConstructorArgs):
    """A step sets the M powers of one subcarrier, and ends an episode. After N steps the env plays the frame.

    It helps an agent by the rate formula at a fixed reference power, and calls no solver.

    ## Observation
    With every station at the reference power, and the user that the env's rule would serve in each cell:
    ln(1 + received power over noise) from each station to each of those users (M, M); their
    ln(1 + SINR) (M); the mean of that over the frame; and the reference power as a level of the action.
    Where weights differ, the logarithms of those users' relative weights (M) follow.

    ## Action
    The env's own levels in [-1, 1], for the M stations. In Prod-EE, which one slot that is off makes 0,
    the lowest level stops just short of off.

    ## Reward
    What the action adds to the frame's objective, with the subcarriers still to come at the reference
    power. Its mean over a frame is 3 × (objective / objective at the reference power − 1).

    ## Episode
    One step, so any discount will do. `reset` goes on to the next subcarrier; with a seed or options, or
    twice in a row, it starts afresh. Every frame is a new drop, but stored channels play whole episodes.

    ## Info
    The number of the next `subcarrier`, and the totals of the last played frame, such as `gee`. They are 0
    from a fresh start until a frame has been played.
    """

    _follows_scenario = True
    """It refits itself in `reset` when the env beneath has another scenario, even one of other sizes."""

    def __init__(self, env: gym.Env) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        self._inner = cluster_env_in(env, "PerSubcarrier")
        scenario = self._inner.scenario
        super().__init__(env)
        for layer in layers_of(env)[:-1]:
            if (
                effect_of(layer) in (SPACES, REWARD)
                or layer.action_space.shape != self._inner.action_space.shape
            ):
                raise ValueError(
                    f"PerSubcarrier makes its own observations and rewards, so {type(layer).__name__} "
                    "beneath it would be lost; apply that wrapper after PerSubcarrier"
                )
        self._has_weights = scenario.objective in ("sum_ee", "prod_ee") and bool(
            np.ptp(scenario.network.weights)
        )
        self._fit(scenario)
        n_cells = scenario.n_cells
        self.observation_space = Box(-BOUND, BOUND, (n_cells * (n_cells + 1 + self._has_weights) + 2,))
        self.action_space = Box(-1, 1, (n_cells,))
        # Stable-Baselines3's evaluation waits for a monitor's record, which one beneath would never give.
        self._reports_episodes = any(type(layer).__name__ == "Monitor" for layer in layers_of(env))
        self._subcarrier: int | None = None
        self._has_stepped = False
        self._value = self._per_value = 0.0
        self._totals = NO_TOTALS

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        if not self._has_stepped or seed is not None or options:
            self._begin_frame(self.env.reset(seed=seed, options=options)[0])
            self._totals = NO_TOTALS
        self._has_stepped = False
        return self._observe()

    def step(self, action: ArrayLike) -> tuple[Floats32, float, bool, bool, dict[str, Any]]:
        if self._subcarrier is None:
            raise ResetNeeded("the env has no frame yet; call reset first")
        level = checked_action(action, self._levels.shape[1:])
        # Only Prod-EE's floor is set here. Clipping is left to the env, so that a report can tell of it.
        self._levels[self._subcarrier] = np.maximum(level, self._lowest) if self._lowest > -1 else level
        before, self._value = self._value, self._preview()
        reward = self._per_value * (self._value - before)
        self._subcarrier, self._has_stepped = self._subcarrier + 1, True
        if self._subcarrier == len(self._levels):
            following, _, _, is_over, played = self.env.step(self._levels.ravel())
            self._totals = {name: played.get(name, none) for name, none in NO_TOTALS.items()}
            goes_on = self._scenario.recording and not is_over
            self._begin_frame(following if goes_on else self.env.reset()[0])
        observation, info = self._observe()
        if self._reports_episodes:
            info["episode"] = {"r": reward, "l": 1, "t": 0.0}
        return observation, reward, True, False, info

    def _fit(self, scenario: Scenario) -> None:
        if scenario.task.is_sequential:
            raise ValueError(
                f"PerSubcarrier cannot split an env with {scenario.task.title}: an action there "
                "changes later frames, so a subcarrier has no credit of its own"
            )
        if scenario.scheduling == "agent":
            raise ValueError(
                "PerSubcarrier sets powers only, and the rule picks the users; leave out scheduling='agent'"
            )
        self._scenario, network = scenario, scenario.network
        self._net, self._lowest = network_of(network), lowest_level(scenario)
        self._reference_w = reference_power_w(scenario)
        self._reference_levels = np.maximum(
            compress(self._reference_w / network.limit_w), self._lowest, dtype=float
        )
        self._mean_levels = self._reference_levels.mean(axis=1, keepdims=True)
        self._usual_nats = np.where(np.eye(scenario.n_cells), SIGNAL_NATS, INTERFERENCE_NATS)
        self._links = np.ogrid[: scenario.n_subcarriers, : scenario.n_cells, :1][:2]

    def _begin_frame(self, observation: Floats32) -> None:
        if self._inner.scenario is not self._scenario:
            self._fit(self._inner.scenario)
        self._levels, self._subcarrier = self._reference_levels.copy(), 0
        self._value = self._preview()
        self._per_value = REWARD_SCALE * len(self._levels) / self._value if self._value > 0 else 0.0
        self._features = self._describe(self._inner._simulation.spaces.expected_gain_from(observation))

    def _preview(self) -> float:
        return self._inner._simulation.preview(self._levels.reshape(1, -1))[0].item()

    def _describe(self, gain: Floats) -> Floats32:
        """(N, size) the observations of a frame."""
        power_w, objective = self._reference_w, OBJECTIVES.index(self._scenario.objective)
        user = assess_frames(self._net, objective, gain[None], power_w[None])[1][0]
        received = power_w[..., None] * gain[*self._links, user[:, None]]  # [n, from, to]
        signal = received.diagonal(axis1=1, axis2=2)
        rate = np.log1p(signal / (1 + np.maximum(received.sum(axis=1) - signal, 0)))
        features = [
            (np.log1p(received) - self._usual_nats).reshape(len(gain), -1) / UNIT_NATS,
            (rate - RATE_NATS) / UNIT_NATS,
            np.full((len(gain), 1), (rate.mean() - RATE_NATS) / UNIT_NATS),
            self._mean_levels,
        ]
        if self._has_weights:
            weights = self._net.weights
            features.append(
                np.log(np.maximum(np.take_along_axis(weights, user, axis=1) / weights.mean(), 0.05))
            )
        return np.concatenate(features, axis=1, dtype=np.float32).clip(-BOUND, BOUND)

    def _observe(self) -> tuple[Floats32, dict[str, Any]]:
        info = {**self._totals, "subcarrier": np.int64(self._subcarrier or 0)}
        return self._features[self._subcarrier].copy(), info
