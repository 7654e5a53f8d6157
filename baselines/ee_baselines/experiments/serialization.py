"""Pickling chunks for another process. Stored channels are large, so they are sent separately, and once."""

import importlib
import io
import pickle
from collections.abc import Sequence
from typing import Any, NamedTuple

import cloudpickle

from ee_baselines.experiments.chunks import Arrays, Chunk
from ee_baselines.experiments.provenance import differences_from, versions
from ee_gym.channels.own.recording import Recording
from ee_gym.support.source_hash import source_hash


class SerializedChunk(NamedTuple):
    chunk_index: int
    content: bytes  # Pickled here: joblib would hand a policy its large arrays read-only.
    module: str
    code: str
    versions: dict[str, str]


class ChunkResult(NamedTuple):
    chunk_index: int
    result: Arrays
    other_versions: list[str]  # A phrase for each library that differs where it ran.


class ChunkSerializer:
    def __init__(self, chunks: dict[int, Chunk]) -> None:
        self.chunks = chunks
        found = (chunk.scenario.recording for chunk in chunks.values())
        self.recordings = list({id(one): one for one in found if one}.values())

    def serialize(self, index: int) -> SerializedChunk:
        # Recordings are matched by content, since a policy may hold its own copy of the same file.
        recording_indices = {one.fingerprint: number for number, one in enumerate(self.recordings)}

        class Pickler(cloudpickle.Pickler):
            def persistent_id(self, one: Any) -> int | None:
                return recording_indices.get(one.fingerprint) if isinstance(one, Recording) else None

        module = self.chunks[index].function.__module__
        with io.BytesIO() as file:
            Pickler(file).dump(self.chunks[index])
            return SerializedChunk(index, file.getvalue(), module, source_hash(module), versions())

    def pickling_error(self) -> Exception | None:
        """Return the error that pickling the chunks raises, or None if they can be pickled."""
        try:
            for index in self.chunks:
                self.serialize(index)
        except Exception as error:  # An object's own way of pickling may raise anything.
            return error
        return None


def run_serialized(serialized: SerializedChunk, recordings: Sequence[Recording]) -> ChunkResult:
    """Run a chunk in a worker, after checking that the worker has the same source code."""
    importlib.import_module(serialized.module.partition(".")[0])
    if source_hash(serialized.module) != serialized.code:
        raise ValueError("a worker runs another version of ee-gym; install the same one everywhere")

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, number: int) -> Recording:
            return recordings[number]

    return ChunkResult(
        serialized.chunk_index,
        Unpickler(io.BytesIO(serialized.content)).load().run(),
        differences_from(serialized.versions),
    )
