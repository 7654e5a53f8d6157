"""The layout of observations and actions, and their conversion to and from physical quantities."""

import math
from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from ee_gym.model import metrics
from ee_gym.model.problem import Problem
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats, Floats32
from ee_gym.support.jit import compiled
from ee_gym.tasks.actions import compress

# An observed gain is (dB − 30) / 20, kept within ±10: from −170 to 230 dB.
CENTRE_DB, UNIT_DB, BOUND = 30.0, 20.0, 10.0

_LOWEST_GAIN, _HIGHEST_GAIN = (10 ** ((CENTRE_DB + sign * BOUND * UNIT_DB) / 10) for sign in (-1, 1))


def encode_gain(gain: Floats) -> Floats32:
    # NumPy's logarithm is vectorized, so only the steps around it are compiled.
    scaled = _clipped_float32(gain.ravel())
    _scale_log(np.log(scaled, out=scaled))
    return scaled.reshape(gain.shape)


@compiled
def _clipped_float32(gain: Floats) -> Floats32:
    clipped = np.empty(len(gain), np.float32)
    for index in range(len(gain)):
        clipped[index] = min(max(gain[index], _LOWEST_GAIN / 2), _HIGHEST_GAIN * 2)
    return clipped


@compiled
def _scale_log(log_gain: Floats32) -> None:
    for index in range(len(log_gain)):
        scaled = log_gain[index] * (10 / math.log(10) / UNIT_DB) - CENTRE_DB / UNIT_DB
        log_gain[index] = min(max(scaled, -BOUND), BOUND)


def decode_gain(scaled: Floats32) -> Floats:
    gain = _log_gain(scaled.flatten())
    return np.exp(gain, out=gain).reshape(scaled.shape)


@compiled
def _log_gain(scaled: Floats32) -> Floats:
    log_gain = np.empty(len(scaled))
    for index in range(len(scaled)):
        decibels = float(scaled[index]) * UNIT_DB + CENTRE_DB
        log_gain[index] = decibels * (math.log(10) / 10) if scaled[index] > -BOUND else -math.inf
    return log_gain


class Observed(NamedTuple):
    """The sections of an observation, still encoded. A section that the scenario lacks is empty."""

    report: np.ndarray  # (..., N, M, K)
    long_term: np.ndarray  # (..., 0 or 1 or N, M, K)
    state: np.ndarray  # (..., size) the task's own section


class Spaces:
    """The flat observation and action spaces of a scenario. Every method takes leading batch axes."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self._limit_w = scenario.problem_template.limit_w
        n, m, k = scenario.shape
        self._staleness = scenario.source.staleness(scenario)
        long_term = (
            scenario.source.long_term_shape(scenario) if scenario.observes_long_term_gain else (0, m, k)
        )
        self.sections = ((n, m, k), long_term, scenario.task.observed_users(scenario).shape)
        self._ends = np.cumsum([math.prod(shape) for shape in self.sections]).tolist()
        self.n_gains = self._ends[1]
        is_gain = np.arange(self._ends[-1]) < self.n_gains
        low, high = (np.where(is_gain, *bounds).astype(np.float32) for bounds in ((-BOUND, 0), (BOUND, 1)))
        self.observation_space = Box(low, high)
        self.controls = scenario.task.controls(scenario)
        n_scores = n * k if scenario.scheduling == "agent" else 0
        self.action_size = n * m + n_scores + len(self.controls.users)
        self.action_space = Box(-1, 1, (self.action_size,), np.float32)

    def split(self, observation: np.ndarray) -> Observed:
        batch, (first, second, _), shapes = observation.shape[:-1], self._ends, self.sections
        return Observed(
            observation[..., :first].reshape(batch + shapes[0]),
            observation[..., first:second].reshape(batch + shapes[1]),
            observation[..., second:].reshape(batch + shapes[2]),
        )

    def check_observation(self, given: ArrayLike) -> Floats32:
        observation = np.asarray(given, dtype=np.float32)
        if observation.shape[-1:] != self.observation_space.shape:
            raise ValueError(
                f"observation has shape {observation.shape}, but this env's end in ({self._ends[-1]},)"
            )
        if not _is_finite(observation.flatten()):
            raise ValueError("observation must be finite, but holds NaN or inf")
        return observation

    def problem_from(self, observation: ArrayLike) -> Problem:
        """Return the problem with the reported gains."""
        return self.scenario.problem_template.with_gain(
            self.reported_gain_from(self.check_observation(observation))
        )

    def decode(self, observation: ArrayLike) -> dict[str, np.ndarray]:
        report, long_term, state = self.split(self.check_observation(observation))
        parts = {"gain": decode_gain(report)}
        if self.scenario.observes_long_term_gain:
            parts["long_term_gain"] = decode_gain(long_term)
        return parts | self.scenario.task.decode(self.scenario, state.astype(np.float64))

    def expected_gain_from(self, observation: Floats32) -> Floats:
        """Return (..., N, M, K) the mean of the true gain given the observation, in 1/W."""
        report = self.reported_gain_from(observation)
        if not self._staleness:
            return report
        return self._staleness.expected_gain(report, decode_gain(self.split(observation).long_term))

    def reported_gain_from(self, observation: Floats32) -> Floats:
        """Return (..., N, M, K) the reported gains, in 1/W."""
        return decode_gain(observation[..., : self._ends[0]]).reshape(
            observation.shape[:-1] + self.sections[0]
        )

    def action_for(
        self, power_w: ArrayLike, user: ArrayLike | None = None, controls: Floats | None = None
    ) -> Floats32:
        """Return the action for `power_w`, with `user` if the agent schedules, and the task's `controls`."""
        return self.action_for_checked(
            metrics.check_power(self.scenario.problem_template, power_w), user, controls
        )

    def action_for_checked(
        self, power_w: Floats, user: ArrayLike | None = None, controls: Floats | None = None
    ) -> Floats32:
        problem, level = self.scenario.problem_template, compress(power_w / self._limit_w)
        if self.action_size == self._limit_w.size:
            return level.reshape(*level.shape[:-2], self.action_size)
        sections: list[np.ndarray] = [level]
        if self.scenario.scheduling == "agent":
            if user is None:
                raise ValueError(
                    "with scheduling='agent' an action needs the users too: action_for(power_w, user)"
                )
            chosen = metrics.check_user(problem, user)[..., problem.serving]
            is_chosen = chosen == np.arange(len(problem.serving))
            sections.append(np.where(is_chosen, 1, np.full((*level.shape[:-1], 1), -1)))
        if size := len(self.controls.users):
            given = self.controls.default if controls is None else controls
            sections.append(np.full((*level.shape[:-2], size), given)[..., None, :])
        return self.join_action(*sections)

    @staticmethod
    def join_action(*sections: np.ndarray) -> Floats32:
        """Join power levels (..., N, M), any scores (..., N, K) and any controls (..., 1, size)."""
        flat = [section.reshape(*section.shape[:-2], math.prod(section.shape[-2:])) for section in sections]
        return np.concatenate(flat, axis=-1, dtype=np.float32)

    def check_action(self, given: ArrayLike, batch: tuple[int, ...]) -> Floats:
        return checked_action(given, (*batch, self.action_size))


def checked_action(given: ArrayLike, shape: tuple[int, ...]) -> Floats:
    action = np.asarray(given)
    if action.shape != shape:
        raise ValueError(f"action has shape {action.shape}, but this env takes {shape}")
    if action.dtype.kind not in "iuf":
        raise ValueError(f"action must hold real numbers, got {action.dtype}")
    checked = action.astype(np.float64, order="C")
    if _has_nan(checked.ravel()):
        raise ValueError("action holds NaN; its values must lie in [-1, 1]")
    return checked


@compiled
def _has_nan(values: Floats) -> bool:
    count = 0
    for index in range(len(values)):
        count += math.isnan(values[index])
    return count > 0


@compiled
def _is_finite(values: Floats32) -> bool:
    count = 0
    for index in range(len(values)):
        count += math.isfinite(values[index])
    return count == len(values)
