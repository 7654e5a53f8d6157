"""The `PerSubcarrier` wrapper: the env, one subcarrier at a time."""

import math
import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from ee_gym.model.cluster import reference_power_w
from ee_gym.model.kernels import Network, measure_sinr, nats, network_of, objective_value, schedule
from ee_gym.model.metrics import TOTALS
from ee_gym.model.problem import OBJECTIVES
from ee_gym.scenario import Scenario
from ee_gym.simulation.spaces import Spaces, checked_action
from ee_gym.support.checks import Floats, Floats32
from ee_gym.support.jit import compiled, inlined
from ee_gym.tasks.actions import lowest_level, read_powers, reference_levels
from ee_gym.wrappers.layers import REWARD, SPACES, cluster_env_in, effect_of, is_modified_env, layers_of

REWARD_SCALE = 3.0
"""Stock DQN learns less from larger rewards, and stock SAC's entropy bonus outweighs smaller rewards."""
SIGNAL_NATS, INTERFERENCE_NATS, RATE_NATS, UNIT_NATS = 6.5, 1.0, 4.5, 2.0
"""Typical values, which are subtracted from the features, and the unit in which features are given."""
BOUND = 20.0
NO_TOTALS = dict.fromkeys(TOTALS, 0.0)


class PerSubcarrier(gym.Wrapper[Floats32, ArrayLike, Floats32, ArrayLike], gym.utils.RecordConstructorArgs):
    """Pose a frame as N one-step episodes, each of which sets the M powers of one subcarrier.

    After N steps the wrapped env plays the frame. EEClusterPerSubcarrier-v0 is EECluster-v0 in this wrapper.
    It calls no solver, but it applies the rate formula for the observation and the reward, so an agent behind
    it is not strictly model-free. Both are relative to the reference power. In each slot this is a tenth of
    the static power θ over the amplifier factor γ, or full power if that is less or the objective is the sum
    rate.

    Observation:
        M² + M + 2 features within ±20, roughly centred. With every slot at the reference power, the env's
        rule picks one user in each cell. With stale CSI the features use the expected gains. A
        `rate_table` changes the reward, and not these formulas. In order:

        - ln(1 + received power / noise) from each station at each of those users (M, M).
        - Those users' ln(1 + SINR) (M).
        - The mean of ln(1 + SINR) over the frame (1).
        - The reference power as a power level (1).
        - Only with unequal weights in Sum-EE or Prod-EE, the log of those users' relative weights (M).

    Action:
        The env's power levels in [-1, 1] for the M stations. In Prod-EE the lowest level is -0.99, since one
        slot that is off makes the product 0.

    Reward:
        What the action adds to the frame's objective on the true gains, while the later subcarriers stay at
        the reference power. Its mean over a frame is 3 × (objective / objective at the reference power − 1),
        so on each frame it ranks actions as the objective does.

    Episode:
        Every step terminates, so any discount will do. `reset` goes on to the next subcarrier; with a seed or
        options, or twice in a row, it starts a new frame. Every frame is a new drop, but stored channels play
        their episodes through.

    Info:
        `subcarrier` is the number of the next subcarrier. `gee`, `sum_ee`, `prod_ee`, `sum_rate`,
        `radiated_power_w` and `consumed_power_w` are the totals of the last played frame, or 0 before the
        first.

    Args:
        env: An env with full buffers and `scheduling="rule"`. Wrappers that change observations, actions or
            rewards go around `PerSubcarrier`, not beneath it.

    Example:
        >>> import gymnasium as gym
        >>> from ee_gym.wrappers import PerSubcarrier
        >>> env = PerSubcarrier(gym.make("EECluster-v0"))
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step([0.3, 0.3, -1])
        >>> print(observation.shape, terminated, info["subcarrier"])
        (14,) True 1
    """

    _follows_scenario = True
    """The wrapper adapts in `reset` when the env beneath it has another scenario."""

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
        if is_modified_env(self._inner):
            warnings.warn(
                "PerSubcarrier makes its own observations and rewards, so any change that the subclass "
                f"{type(self._inner).__name__} makes to them is not used",
                stacklevel=2,
            )
        self._shows_weights = _has_weights(scenario)
        self._fit(scenario)
        n_cells = scenario.n_cells
        self._size = n_cells**2 + n_cells + 2 + (n_cells if self._shows_weights else 0)
        self.observation_space = Box(-BOUND, BOUND, (self._size,))
        self.action_space = Box(-1, 1, (n_cells,))
        # Stable-Baselines3's evaluation waits for a `Monitor`'s record, but an inner `Monitor` gives none.
        self._adds_monitor_record = any(type(layer).__name__ == "Monitor" for layer in layers_of(env))
        self._subcarrier: int | None = None
        self._stepped_since_reset = False
        self._value = self._reward_scale = 0.0
        self._totals = NO_TOTALS

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats32, dict[str, Any]]:
        if not self._stepped_since_reset or seed is not None or options:
            self._begin_frame(self.env.reset(seed=seed, options=options)[0])
            self._totals = NO_TOTALS
        self._stepped_since_reset = False
        return self._observe()

    def step(self, action: ArrayLike) -> tuple[Floats32, float, bool, bool, dict[str, Any]]:
        if self._subcarrier is None:
            raise ResetNeeded("the env has no frame yet; call reset first")
        level = checked_action(action, self._levels.shape[1:])
        # Only Prod-EE's floor is set here. Clipping is left to the env, so that `compare` can report it.
        self._levels[self._subcarrier] = np.maximum(level, self._lowest) if self._lowest > -1 else level
        before, self._value = self._value, _value_of(*self._constants, *self._gains, self._levels)
        reward = self._reward_scale * (self._value - before)
        self._subcarrier, self._stepped_since_reset = self._subcarrier + 1, True
        if self._subcarrier == len(self._levels):
            next_observation, _, _, is_over, frame_info = self.env.step(self._levels.ravel())
            self._totals = {name: float(frame_info.get(name, 0)) for name in TOTALS}
            continues = self._scenario.recording and not is_over
            self._begin_frame(next_observation if continues else self.env.reset()[0])
        observation, info = self._observe()
        if self._adds_monitor_record:
            info["episode"] = {"r": reward, "l": 1, "t": 0.0}
        return observation, reward, True, False, info

    def _fit(self, scenario: Scenario) -> None:
        """Check that the scenario can be split by subcarrier, and cache its constants."""
        if scenario.task.is_sequential:
            raise ValueError(
                f"PerSubcarrier cannot split an env with {scenario.task.title}: an action there "
                "changes later frames, so a subcarrier has no credit of its own. For traffic use "
                "ee_gym.wrappers.Wideband, and for minimum rates ee_baselines.UserPrices"
            )
        if scenario.scheduling == "agent":
            raise ValueError(
                "PerSubcarrier sets powers only, and the rule picks the users; leave out scheduling='agent'"
            )
        if _has_weights(scenario) and not self._shows_weights:
            warnings.warn(
                "PerSubcarrier was built without unequal weights, so its observation lacks them", stacklevel=2
            )
        self._scenario, self._spaces, problem = scenario, Spaces(scenario), scenario.problem_template
        # Numba dispatches plain tuples faster than named ones.
        self._constants = tuple(network_of(problem)), OBJECTIVES.index(scenario.objective)
        self._lowest = lowest_level(scenario)
        self._reference_w = reference_power_w(scenario)
        self._reference_levels = np.maximum(reference_levels(scenario), self._lowest, dtype=float)
        self._mean_levels = self._reference_levels.mean(axis=1)

    def _begin_frame(self, observation: Floats32) -> None:
        if self._inner.scenario is not self._scenario:
            self._fit(self._inner.scenario)
        expected_gain = self._spaces.expected_gain_from(observation)
        true_gain = self._inner.problem.gain.copy()
        self._gains = expected_gain if self._scenario.has_stale_reports else true_gain, true_gain
        self._levels, self._subcarrier = self._reference_levels.copy(), 0
        self._value = _value_of(*self._constants, *self._gains, self._levels)
        self._reward_scale = REWARD_SCALE * len(self._levels) / self._value if self._value > 0 else 0.0
        self._features = _frame_features(
            *self._constants, expected_gain, self._reference_w, self._mean_levels
        )

    def _observe(self) -> tuple[Floats32, dict[str, Any]]:
        info = {**self._totals, "subcarrier": np.int64(self._subcarrier or 0)}
        return self._features[self._subcarrier, : self._size].copy(), info


def _has_weights(scenario: Scenario) -> bool:
    return scenario.objective in ("sum_ee", "prod_ee") and bool(np.ptp(scenario.problem_template.weights))


@compiled
def _value_of(
    constants: tuple[Any, ...], objective: int, expected_gain: Floats, true_gain: Floats, levels: Floats
) -> float:
    """Return the frame's objective at the power `levels` (N, M), scheduling on the expected gain."""
    net = Network(*constants)
    power, sinr, user = np.empty(levels.shape), np.empty(levels.shape), np.empty(levels.shape, np.int64)
    read_powers(net, levels.reshape(-1), power)
    schedule(net, objective, expected_gain, power, user, sinr)
    measure_sinr(true_gain, power, user, sinr)
    return objective_value(net, objective, power, user, sinr)


@compiled
def _frame_features(
    constants: tuple[Any, ...], objective: int, gain: Floats, power: Floats, level: Floats
) -> Floats32:
    """Return (N, size) a frame's observations, at the reference `power` and its mean `level` (N,).

    The last M columns always hold the users' log weights. `_observe` cuts them off if they are not shown.
    """
    net, (n_subcarriers, n_cells) = Network(*constants), power.shape
    user, sinr = np.empty(power.shape, np.int64), np.empty(power.shape)
    schedule(net, objective, gain, power, user, sinr)
    features = np.empty((n_subcarriers, n_cells * (n_cells + 2) + 2), np.float32)
    rate_column, mean_rate_column = n_cells**2, n_cells**2 + n_cells
    level_column, weight_column = mean_rate_column + 1, mean_rate_column + 2
    mean_rate = mean_weight = 0.0
    for n, k in np.ndindex(net.weights.shape):
        mean_weight += float(net.weights[n, k]) / net.weights.size
    for n in range(n_subcarriers):
        for m in range(n_cells):
            for transmitter in range(n_cells):
                typical = SIGNAL_NATS if transmitter == m else INTERFERENCE_NATS
                received = nats(power[n, transmitter] * gain[n, transmitter, user[n, m]])
                features[n, transmitter * n_cells + m] = _scaled(received - typical)
            rate = nats(sinr[n, m]) - RATE_NATS
            features[n, rate_column + m], mean_rate = _scaled(rate), mean_rate + rate / sinr.size
            features[n, weight_column + m] = math.log(max(net.weights[n, user[n, m]] / mean_weight, 0.05))
    for n in range(n_subcarriers):
        features[n, mean_rate_column], features[n, level_column] = _scaled(mean_rate), level[n]
    return features


@inlined
def _scaled(excess_nats: float) -> float:
    return min(excess_nats / UNIT_NATS, BOUND)
