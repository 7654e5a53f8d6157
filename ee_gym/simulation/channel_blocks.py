"""The channels and reports of a batch of drops, drawn ahead in blocks. No action changes them."""

import math

import numpy as np

from ee_gym.channels.reports import Feedback
from ee_gym.channels.source import Drop
from ee_gym.model.problem import Problem
from ee_gym.scenario import Scenario
from ee_gym.simulation.spaces import encode_gain
from ee_gym.support import limits
from ee_gym.support.checks import Floats, Floats32, Ints
from ee_gym.support.seeding import DropId, Stream
from ee_gym.tasks.task import Blocks

BLOCK_VALUES = 2**14
"""Frames are drawn in blocks of about this many gains, to make few calls into NumPy in bounded memory."""


def first_frames(scenario: Scenario, drop_ids: list[DropId], count: int = 1) -> Problem:
    """Return the true channels of the drops' first frames, as a batch (drops, count)."""
    return scenario.problem_template.with_gain(
        [scenario.source.open(scenario, drop_id).frames(count) for drop_id in drop_ids]
    )


class ChannelBlocks:
    """The channels of E rows, each at some frame of its own drop. `now` reads the rows' current frames.

    Attributes:
        clock: The number of steps taken.
        blocks: The true and the expected gains.
        observed: (E, block, size) The channel sections of the observations.
    """

    def __init__(
        self, scenario: Scenario, n_rows: int, observed_size: int, in_one_block: bool = False
    ) -> None:
        limits.check_size("the batch (envs × a frame)", (n_rows, *scenario.source.held_shape(scenario)))
        self.scenario, self._staleness = scenario, scenario.source.staleness(scenario)
        longest = max(1, min(BLOCK_VALUES, limits.MAX_HELD_VALUES // n_rows) // math.prod(scenario.shape))
        n_frames = scenario.episode_frames + 1
        n_blocks = 1 if in_one_block else math.ceil(n_frames / longest)
        self._length = math.ceil(n_frames / n_blocks)  # Equal blocks draw the fewest unused frames.
        self._rows = np.arange(n_rows)
        self.clock = 0
        self._drop_start: Ints = np.zeros(n_rows, np.int64)
        self._next_refill = self._length
        gain = np.zeros((n_rows, self._length, *scenario.shape))
        self.blocks = Blocks(
            gain, np.zeros_like(gain) if self._staleness else gain, np.zeros(n_rows, np.int64)
        )
        self.observed: Floats32 = np.zeros((n_rows, self._length, observed_size), np.float32)
        self.drops: dict[int, Drop] = {}
        self._feedback: dict[int, Feedback] = {}
        self._just_started: dict[DropId, tuple[int, Drop]] = {}

    def start(self, row: int, drop_id: DropId) -> None:
        """Start a drop. Rows that start the same drop in the same step share one draw of its channels."""
        source, drop = self._just_started.get(drop_id, (row, None))
        if source != row and self.drops[source] is drop:
            self.drops[row], self._drop_start[row] = drop, self.clock
            if self._staleness:
                self._feedback[row] = self._feedback[source]
            self._copy_block(source, row)
            return
        # If the row's last episode was cut short, as by `PerSubcarrier`, this episode likely will be too.
        needed = self.clock - self._drop_start.item(row) + 1 if row in self.drops else self._length
        drop = self.drops[row] = self.scenario.source.open(self.scenario, drop_id)
        self._just_started[drop_id] = row, drop
        gain = drop.frames(min(needed, self._length))
        if self._staleness:
            rng = drop_id.rng(Stream.REPORTS)
            self._feedback[row] = Feedback(self._staleness, drop.frames_before(gain[0], rng), rng)
        self._drop_start[row] = self.clock
        self._refill(row, gain)
        if needed < self._length:
            self._next_refill = int(self.blocks.start.min()) + self._length

    def positions_m(self, row: int) -> Floats | None:
        return self.drops[row].positions_m(self.frames_played[row])

    @property
    def frames_played(self) -> Ints:
        return self.clock - self._drop_start

    def now(self, blocks: np.ndarray) -> np.ndarray:
        """Return a new array (E, ...) with each row's current frame from `blocks` (E, block, ...)."""
        return blocks[self._rows, self.clock - self.blocks.start]

    def observed_single(self) -> Floats32:
        """Return `now(observed)[0]` without fancy indexing, which would slow a single env's step."""
        return self.observed[0, self.clock - self.blocks.start.item()].copy()

    def advance(self) -> None:
        self.clock += 1
        self._just_started.clear()
        if self.clock == self._next_refill:
            first_rows: dict[int, int] = {}
            for row in np.flatnonzero(self.clock - self.blocks.start == self._length).tolist():
                source = first_rows.setdefault(id(self.drops[row]), row)
                if source == row:
                    self._refill(row, self.drops[row].frames(self._length))
                else:
                    self._copy_block(source, row)
            self._next_refill = int(self.blocks.start.min()) + self._length

    def _copy_block(self, source: int, row: int) -> None:
        for array in (*self.blocks, self.observed):
            array[row] = array[source]

    def _refill(self, row: int, gain: Floats) -> None:
        """Store a row's next frames. If they are fewer than a block holds, they go at its end."""
        first = self._length - len(gain)
        self.blocks.start[row], self.blocks.gain[row, first:], report = self.clock - first, gain, gain
        if self.scenario.observes_long_term_gain:
            long_term = self.drops[row].long_term_gain
            encoded = encode_gain(long_term).reshape(-1, math.prod(long_term.shape[-3:]))
            self.observed[row, first:, gain[0].size :] = encoded
        if self._staleness:
            report = self._feedback[row].reports(gain, long_term)
            self.blocks.expected_gain[row, first:] = self._staleness.expected_gain(report, long_term)
        self.observed[row, first:, : gain[0].size] = encode_gain(report).reshape(len(gain), -1)
