"""Seeding: a `DropId` determines all randomness of a drop."""

import enum
from typing import NamedTuple, Self

import numpy as np


class Part(enum.IntEnum):
    """The disjoint sets of drops. No seed given to an env draws a validation or evaluation drop."""

    TRAINING = 0
    VALIDATION = 1
    EVALUATION = 2


class Stream(enum.IntEnum):
    """Independent streams, so that reports, traffic or motion never change a seed's channels."""

    CHANNEL = 0
    REPORTS = 1
    ARRIVALS = 2
    WRAPPERS = 3
    MOTION = 4
    LOAD = 5


class DropId(NamedTuple):
    part: Part
    seed: int
    number: int

    @classmethod
    def for_training(cls, rng: np.random.Generator) -> Self:
        return cls(Part.TRAINING, int(rng.integers(2**63)), 0)

    def rng(self, stream: Stream) -> np.random.Generator:
        # The seed comes last because it alone may take more than one 32-bit word.
        return np.random.Generator(np.random.SFC64([int(stream), int(self.part), self.number, self.seed]))


def drop_ids(part: Part, seed: int, numbers: range) -> list[DropId]:
    return [DropId(part, seed, number) for number in numbers]
