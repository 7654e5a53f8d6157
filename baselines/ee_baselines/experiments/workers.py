"""Running chunks in this process, in local processes or on Dask, and caching their results."""

import contextlib
import functools
import warnings
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import joblib

from ee_baselines.experiments.chunks import Arrays, Chunk, joined, read_cached
from ee_baselines.experiments.progress import progress_bar
from ee_baselines.experiments.serialization import ChunkResult, ChunkSerializer, run_serialized
from ee_gym.support import checks
from ee_gym.support.storage import write_npz

CONNECT_TIMEOUT_S = 15
MAX_RESENDS = 3


@dataclass(frozen=True)
class Workers:
    """Where chunks run, and the folder `cache` in which their results are kept."""

    jobs: int = 1
    scheduler: str | None = None
    cache: Path | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        checks.integer("jobs", self.jobs, 1, 4096)
        if self.scheduler is not None:
            checks.require_extra("distributed", extra="dask")
            if self.jobs != 1:
                raise ValueError("jobs and scheduler exclude each other: a Dask cluster has its own workers")

    def run(self, label: str, groups: dict[Any, list[Chunk]]) -> dict[Any, Arrays]:
        """Run all chunks. Return each group's results, joined along their first axis in the chunks' order."""
        chunks = [chunk for group in groups.values() for chunk in group]
        paths = [
            self.cache / name if self.cache and (name := chunk.file_name()) else None for chunk in chunks
        ]
        results = {index: cached for index, path in enumerate(paths) if (cached := read_cached(path))}
        missing = {index: chunk for index, chunk in enumerate(chunks) if index not in results}
        differences: set[str] = set()
        with progress_bar(label, len(chunks), self.progress) as show:
            show(len(results), f"{len(results)} of {len(chunks)} chunks were on disk" if results else "")
            with contextlib.closing(self._compute(missing)) as finished:
                for index, result, other_versions in finished:
                    if unseen := sorted(set(other_versions) - differences):
                        differences.update(unseen)
                        message = (
                            f"a worker has {', '.join(unseen)}; its results may differ, and are not kept"
                        )
                        warnings.warn(message, stacklevel=4)
                    if (path := paths[index]) and not other_versions:
                        write_npz(path, result)
                    results[index] = result
                    show(len(results))
        in_order = (results.pop(index) for index in range(len(chunks)))
        return {key: joined([next(in_order) for _ in group]) for key, group in groups.items()}

    def _compute(self, work: dict[int, Chunk]) -> Generator[ChunkResult, None, None]:
        local, remote = _by_portability(work) if self.jobs > 1 or self.scheduler else (work, {})
        if remote:
            serializer = ChunkSerializer(remote)
            yield from (
                _on_dask(self.scheduler, serializer)
                if self.scheduler
                else _in_processes(self.jobs, serializer)
            )
        for index, chunk in local.items():
            yield ChunkResult(index, chunk.run(), [])


def _by_portability(work: dict[int, Chunk]) -> tuple[dict[int, Chunk], dict[int, Chunk]]:
    """Split the work into chunks that cannot be pickled, which must run here, and the other chunks."""
    errors: dict[tuple[int, ...], Exception | None] = {}
    local: dict[int, Chunk] = {}
    remote: dict[int, Chunk] = {}
    for index, chunk in work.items():
        parts = tuple(id(one) for one in (chunk.scenario, *chunk.arguments) if not isinstance(one, range))
        if parts not in errors:
            errors[parts] = ChunkSerializer({index: chunk}).pickling_error()
        (local if errors[parts] else remote)[index] = chunk
    for reason in {str(error) for error in errors.values() if error}:
        warnings.warn(
            f"some work runs in this process, since it cannot be sent to another: {reason}", stacklevel=6
        )
    return local, remote


def _in_processes(jobs: int, serializer: ChunkSerializer) -> Iterator[ChunkResult]:
    # joblib writes each large array of the recordings once, and the workers map that one file.
    calls = (
        joblib.delayed(run_serialized)(serializer.serialize(index), serializer.recordings)
        for index in serializer.chunks
    )
    return joblib.Parallel(jobs, return_as="generator_unordered")(calls)


def _on_dask(address: str, serializer: ChunkSerializer) -> Iterator[ChunkResult]:
    from distributed import Client, as_completed

    try:
        client = Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"cannot reach a Dask scheduler at {address!r}: {error}") from None
    waiting = set(serializer.chunks)
    with client:
        for _ in range(MAX_RESENDS):  # Scattered data is lost if all the workers that hold it die.
            recordings = []
            if serializer.recordings:
                client.wait_for_workers(1)
                recordings = client.scatter(serializer.recordings, broadcast=True, hash=False)
            # A partial object keeps Dask from looking for tasks inside the serialized chunk.
            calls = (
                functools.partial(run_serialized, serializer.serialize(index)) for index in sorted(waiting)
            )
            for future in as_completed(
                [client.submit(call, recordings, pure=False) for call in calls], loop=client.loop
            ):
                if not future.cancelled():
                    yield (finished := future.result())
                    waiting.remove(finished.chunk_index)
                future.release()
            if not waiting:
                return
    raise ConnectionError(f"the Dask cluster at {address!r} lost its workers {MAX_RESENDS} times")
