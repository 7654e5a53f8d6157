"""All that happens whatever the agent does: channels, reports and arrivals, for a batch of drops."""

import math

import numpy as np

from ee_gym import limits
from ee_gym.channel import RayleighDrop
from ee_gym.checks import Floats, Floats32, Ints
from ee_gym.feedback import Feedback, expected_gain
from ee_gym.problem import Problem
from ee_gym.replay import ReplayedDrop
from ee_gym.scenario import Scenario
from ee_gym.seeding import DropId, Stream
from ee_gym.spaces import encode_gain
from ee_gym.traffic import draw_arrivals

BLOCK_VALUES = 2**14
"""Frames are drawn in blocks of about this many gains: few calls into NumPy, and bounded memory."""


def open_drop(scenario: Scenario, drop_id: DropId) -> RayleighDrop | ReplayedDrop:
    if scenario.channels is None:
        return RayleighDrop(scenario, drop_id.rng(Stream.CHANNEL))
    return scenario.channels.drop(drop_id, scenario.episode_frames, scenario.channel_part == "all")


def first_frames(scenario: Scenario, drop_ids: list[DropId], count: int = 1) -> Problem:
    """The true channels of the drops' first frames, as a batch (drops, count)."""
    return scenario.network.with_gain([open_drop(scenario, drop_id).frames(count) for drop_id in drop_ids])


class Timeline:
    """E rows, each at some frame of its own drop. `now(blocks)` reads the rows' present frames.

    Attributes:
        clock: the steps taken. Row e is at index `clock - block_start[e]` of its blocks.
        gain: blocks (E, block, N, M, K) of the true gain.
        expected_gain: blocks of what the scheduler takes the gain to be.
        observed: blocks (E, block, size) of the observation's channel sections.
        arrivals: blocks (E, block, K) of packet counts.
    """

    def __init__(self, scenario: Scenario, n_rows: int, observed_size: int) -> None:
        limits.check_size("the batch (envs × a frame)", (n_rows, *scenario.shape))
        self.scenario = scenario
        longest = max(1, min(BLOCK_VALUES, limits.MAX_HELD_VALUES // n_rows) // math.prod(scenario.shape))
        n_frames = scenario.episode_frames + 1
        self._block = math.ceil(n_frames / math.ceil(n_frames / longest))  # Even blocks waste least.
        self._rows = np.arange(n_rows)
        self.clock = 0
        self.block_start: Ints = np.zeros(n_rows, np.int64)
        self._drop_start: Ints = np.zeros(n_rows, np.int64)
        self._next_refill = self._block
        self.gain: Floats = np.zeros((n_rows, self._block, *scenario.shape))
        self.expected_gain = np.zeros_like(self.gain) if scenario.has_stale_reports else self.gain
        self.observed: Floats32 = np.zeros((n_rows, self._block, observed_size), np.float32)
        self.arrivals: Ints = np.zeros(
            (n_rows, self._block * scenario.has_traffic, scenario.shape[2]), np.int64
        )
        self.drops: dict[int, RayleighDrop | ReplayedDrop] = {}
        self._feedback: dict[int, Feedback] = {}
        self._arrival_rngs: dict[int, np.random.Generator] = {}

    def start(self, row: int, drop_id: DropId) -> None:
        drop = self.drops[row] = open_drop(self.scenario, drop_id)
        if self.scenario.has_stale_reports and isinstance(drop, RayleighDrop):
            self._feedback[row] = Feedback(self.scenario, drop.long_term_gain, drop_id.rng(Stream.REPORTS))
            self.observed[row, :, -drop.long_term_gain.size :] = encode_gain(drop.long_term_gain).ravel()
        if self.scenario.has_traffic:
            self._arrival_rngs[row] = drop_id.rng(Stream.ARRIVALS)
        self._drop_start[row] = self.clock
        self._refill(row)

    @property
    def frames_played(self) -> Ints:
        return self.clock - self._drop_start

    def now(self, blocks: np.ndarray) -> np.ndarray:
        """A fresh array (E, ...) of each row's present frame."""
        if len(self._rows) == 1:  # Several times faster than indexing by arrays.
            return blocks[:, self.clock - self.block_start.item()].copy()
        return blocks[self._rows, self.clock - self.block_start]

    def advance(self) -> None:
        self.clock += 1
        if self.clock == self._next_refill:
            for row in np.flatnonzero(self.clock - self.block_start == self._block).tolist():
                self._refill(row)
            self._next_refill = int(self.block_start.min()) + self._block

    def _refill(self, row: int) -> None:
        self.block_start[row] = self.clock
        report = self.gain[row] = self.drops[row].frames(self._block)
        if feedback := self._feedback.get(row):
            report = feedback.reports(report)
            self.expected_gain[row] = expected_gain(self.scenario, report, feedback.long_term_gain)
        self.observed[row, :, : report[0].size] = encode_gain(report).reshape(self._block, -1)
        if rng := self._arrival_rngs.get(row):
            self.arrivals[row] = draw_arrivals(self.scenario, self._block, rng)
