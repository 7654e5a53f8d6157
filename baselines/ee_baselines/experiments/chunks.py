"""Running independent chunks of work here, in local processes or on Dask, and keeping the finished ones."""

import contextlib
import functools
import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np

from ee_baselines.experiments.progress import progress_bar
from ee_baselines.experiments.provenance import code_fingerprint, versions
from ee_gym.scenario import Scenario
from ee_gym.support import checks
from ee_gym.support.files import read_npz, write_npz

Arrays = dict[str, np.ndarray]
CONNECT_TIMEOUT_S = 15


class Chunk(NamedTuple):
    """`function(scenario, *arguments)`, whose result must not depend on where it runs."""

    function: Callable[..., Arrays]
    scenario: Scenario
    arguments: tuple[Any, ...]
    identity: str | None
    """All that the result depends on besides the scenario and the code. With None it is never kept."""

    def file_name(self) -> str | None:
        channels = self.scenario.source.fingerprint
        if self.identity is None or channels is None:
            return None
        code = [code_fingerprint(self.function.__module__), self.function.__name__, versions()]
        key = json.dumps([code, self.scenario.settings(), channels, self.identity])
        return f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.npz"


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
        results = {index: kept for index, path in enumerate(paths) if (kept := _read_kept(path))}
        missing = [(index, chunk) for index, chunk in enumerate(chunks) if index not in results]
        with progress_bar(label, len(chunks), self.progress) as show:
            show(len(results), f"{len(results)} of {len(chunks)} chunks were on disk" if results else "")
            with contextlib.closing(self._compute(missing)) as finished:
                for index, result in finished:
                    if path := paths[index]:
                        write_npz(path, result)
                    results[index] = result
                    show(len(results))
        in_order = (results.pop(index) for index in range(len(chunks)))
        return {key: joined([next(in_order) for _ in group]) for key, group in groups.items()}

    def _compute(self, work: Sequence[tuple[int, Chunk]]) -> Any:
        calls = [(index, chunk, code_fingerprint(chunk.function.__module__)) for index, chunk in work]
        if self.scheduler is not None and calls:
            return _on_dask(self.scheduler, calls)
        if self.jobs == 1:
            return (_run(*call) for call in calls)
        return joblib.Parallel(self.jobs, return_as="generator_unordered")(
            joblib.delayed(_run)(*call) for call in calls
        )


def split_range(count: int, size: int) -> list[range]:
    return [range(first, min(first + size, count)) for first in range(0, count, size)]


def _on_dask(address: str, calls: Sequence[tuple[int, Chunk, str]]) -> Iterator[tuple[int, Arrays]]:
    from distributed import Client, as_completed

    try:
        client = Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"cannot reach a Dask scheduler at {address!r}: {error}") from None
    with client:
        # A partial object keeps Dask from looking for tasks inside the chunk's tuples.
        futures = [client.submit(functools.partial(_run, *call), pure=False) for call in calls]
        for future in as_completed(futures, loop=client.loop):
            yield future.result()
            future.release()


def _run(index: int, chunk: Chunk, expected_code: str) -> tuple[int, Arrays]:
    if code_fingerprint(chunk.function.__module__) != expected_code:
        raise ValueError("a worker runs another version of ee-gym; install the same one everywhere")
    return index, chunk.function(chunk.scenario, *chunk.arguments)


def _read_kept(path: Path | None) -> Arrays | None:
    try:
        return read_npz(path) if path else None
    except (FileNotFoundError, ValueError):  # A damaged chunk is simply computed again.
        return None


def joined(parts: list[Arrays]) -> Arrays:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
