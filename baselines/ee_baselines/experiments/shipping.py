"""Chunks on their way to another process. Stored channels are large, so they travel apart, and once."""

import importlib
import io
import pickle
from collections.abc import Sequence
from typing import Any, NamedTuple

import cloudpickle

from ee_baselines.experiments.chunks import Arrays, Chunk
from ee_baselines.experiments.provenance import code_fingerprint, differences_from, versions
from ee_gym.channels.own.recording import Recording


class Parcel(NamedTuple):
    place: int
    content: bytes  # Pickled here: joblib would hand a policy its large arrays read-only.
    module: str
    code: str
    versions: dict[str, str]


class Finished(NamedTuple):
    place: int
    result: Arrays
    other_versions: list[str]  # A phrase for each library that differs where it ran.


class Shipment:
    def __init__(self, chunks: dict[int, Chunk]) -> None:
        self.chunks = chunks
        found = (chunk.scenario.recording for chunk in chunks.values())
        self.recordings = list({id(one): one for one in found if one}.values())

    def parcel(self, index: int) -> Parcel:
        # By content: a policy may hold its own copy of the same file.
        places = {one.fingerprint: place for place, one in enumerate(self.recordings)}

        class Packer(cloudpickle.Pickler):
            def persistent_id(self, one: Any) -> int | None:
                return places.get(one.fingerprint) if isinstance(one, Recording) else None

        module = self.chunks[index].function.__module__
        with io.BytesIO() as file:
            Packer(file).dump(self.chunks[index])
            return Parcel(index, file.getvalue(), module, code_fingerprint(module), versions())

    def obstacle(self) -> Exception | None:
        try:
            for index in self.chunks:
                self.parcel(index)
        except Exception as error:  # An object's own way of pickling may raise anything.
            return error
        return None


def run_parcel(parcel: Parcel, recordings: Sequence[Recording]) -> Finished:
    importlib.import_module(parcel.module.partition(".")[0])
    if code_fingerprint(parcel.module) != parcel.code:
        raise ValueError("a worker runs another version of ee-gym; install the same one everywhere")

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, place: int) -> Recording:
            return recordings[place]

    return Finished(
        parcel.place, Unpacker(io.BytesIO(parcel.content)).load().run(), differences_from(parcel.versions)
    )
