"""Running chunks here, in local processes or on Dask, and keeping the finished ones."""

import contextlib
import functools
import warnings
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import joblib

from ee_baselines.experiments.chunks import Arrays, Chunk, joined, read_kept
from ee_baselines.experiments.progress import progress_bar
from ee_baselines.experiments.shipping import Finished, Shipment, run_parcel
from ee_gym.support import checks
from ee_gym.support.files import write_npz

CONNECT_TIMEOUT_S = 15
MOST_RESENDS = 3


@dataclass(frozen=True)
class Workers:
    """Where chunks run, and the folder `cache` in which finished ones are kept."""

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
        """Each group's results, joined along their first axis in the order of its chunks."""
        chunks = [chunk for group in groups.values() for chunk in group]
        paths = [
            self.cache / name if self.cache and (name := chunk.file_name()) else None for chunk in chunks
        ]
        results = {index: kept for index, path in enumerate(paths) if (kept := read_kept(path))}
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

    def _compute(self, work: dict[int, Chunk]) -> Generator[Finished, None, None]:
        here, away = _by_portability(work) if self.jobs > 1 or self.scheduler else (work, {})
        if away:
            shipment = Shipment(away)
            yield from (
                _on_dask(self.scheduler, shipment) if self.scheduler else _in_processes(self.jobs, shipment)
            )
        for index, chunk in here.items():
            yield Finished(index, chunk.run(), [])


def _by_portability(work: dict[int, Chunk]) -> tuple[dict[int, Chunk], dict[int, Chunk]]:
    """Chunks that no pickle takes, which must run here, and the others."""
    errors: dict[tuple[int, ...], Exception | None] = {}
    here: dict[int, Chunk] = {}
    away: dict[int, Chunk] = {}
    for index, chunk in work.items():
        parts = tuple(id(one) for one in (chunk.scenario, *chunk.arguments) if not isinstance(one, range))
        if parts not in errors:
            errors[parts] = Shipment({index: chunk}).obstacle()
        (here if errors[parts] else away)[index] = chunk
    for reason in {str(error) for error in errors.values() if error}:
        warnings.warn(
            f"some work runs in this process, since it cannot be sent to another: {reason}", stacklevel=6
        )
    return here, away


def _in_processes(jobs: int, shipment: Shipment) -> Iterator[Finished]:
    # joblib writes each large array of the recordings once, and the workers map that one file.
    calls = (
        joblib.delayed(run_parcel)(shipment.parcel(index), shipment.recordings) for index in shipment.chunks
    )
    return joblib.Parallel(jobs, return_as="generator_unordered")(calls)


def _on_dask(address: str, shipment: Shipment) -> Iterator[Finished]:
    from distributed import Client, as_completed

    try:
        client = Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"cannot reach a Dask scheduler at {address!r}: {error}") from None
    waiting = set(shipment.chunks)
    with client:
        for _ in range(MOST_RESENDS):  # Scattered data is lost if all the workers that hold it die.
            recordings = []
            if shipment.recordings:
                client.wait_for_workers(1)
                recordings = client.scatter(shipment.recordings, broadcast=True, hash=False)
            # A partial object keeps Dask from looking for tasks inside the parcel.
            calls = (functools.partial(run_parcel, shipment.parcel(index)) for index in sorted(waiting))
            for future in as_completed(
                [client.submit(call, recordings, pure=False) for call in calls], loop=client.loop
            ):
                if not future.cancelled():
                    yield (finished := future.result())
                    waiting.remove(finished.place)
                future.release()
            if not waiting:
                return
    raise ConnectionError(f"the Dask cluster at {address!r} lost its workers {MOST_RESENDS} times")
