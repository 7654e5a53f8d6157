"""`ee-gym solve`: allocating every frame of a channel file."""

import dataclasses
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ee_agents.cli.options import check_out
from ee_baselines.experiments.chunks import Arrays, Chunk, split_range
from ee_baselines.experiments.figures import NAMES, unit_of
from ee_baselines.experiments.provenance import versions
from ee_baselines.experiments.workers import Workers
from ee_baselines.methods import METHODS, solve
from ee_baselines.policies.validation import batch_size
from ee_gym.files.formats import write_arrays
from ee_gym.model import metrics
from ee_gym.scenario import Scenario
from ee_gym.support import checks
from ee_gym.support.checks import Floats
from ee_gym.support.storage import write_csv

FORMAT = 1


def solve_file(scenario: Scenario, method: str, tol: float | None, out: Path, overwrite: bool) -> str:
    """Write the allocations to `out`, with the file's own leading axes, and return a summary."""
    channels, suffix = scenario.recording, out.suffix.lower()
    method = checks.choice("method", method, METHODS)
    assert channels is not None
    if scenario.task.is_sequential:
        raise ValueError(f"solve allocates frames one by one, and takes no {scenario.task.title}")
    check_out(out, (".npz", ".mat", ".csv"), Path(channels.name), overwrite)

    gain = channels.gain.reshape(-1, *scenario.shape)
    parts = split_range(len(gain), batch_size(scenario, 4096 if method in ("paper", "wmmse") else 32))
    chunks = [
        Chunk(_solve_frames, scenario, (gain[part.start : part.stop], method, tol), None) for part in parts
    ]
    results = Workers().run("Solving", {"all": chunks})["all"]

    if suffix == ".csv":
        write_csv(out, _slot_rows(results, n_frames=channels.gain.shape[1]))
    else:
        record = {
            "format": FORMAT,
            "method": method,
            "tol": tol,
            "scenario": scenario.settings(),
            "versions": versions(),
        }
        arrays: dict[str, Any] = {
            name: x.reshape((*channels.batch_shape, *x.shape[1:])) for name, x in results.items()
        }
        arrays["settings"] = json.dumps(record)
        write_arrays(out, arrays | ({"user_from_1": arrays["user"] + 1} if suffix == ".mat" else {}))
    objective = scenario.objective
    mean = f"mean {NAMES[objective]} {results[objective].mean() / 1e6:.6g} {unit_of(objective)}"
    return f"Solved {len(gain)} frames, {results['converged'].sum()} converged, {mean}. Wrote {out}."


def _solve_frames(scenario: Scenario, gain: Floats, method: str, tol: float | None) -> Arrays:
    problem = scenario.problem_template.with_gain(gain)
    solution = solve(problem, scenario.objective, method, tol=tol)
    results: dict[str, Any] = {"user": solution.user, "power_w": solution.power_w}
    results |= dataclasses.asdict(metrics.evaluate(problem, solution.power_w, solution.user))
    results |= {"converged": solution.converged, "iterations": solution.iterations}
    if solution.upper_bound is not None:
        results["upper_bound"] = solution.upper_bound
    return results


def _slot_rows(results: Arrays, n_frames: int) -> Iterator[dict[str, Any]]:
    """Yield a CSV row for each slot, which repeats the totals of the slot's frame."""
    for index, n, m in np.ndindex(results["user"].shape):
        position = dict(
            zip(("drop", "frame", "subcarrier", "cell"), (*divmod(index, n_frames), n, m), strict=True)
        )
        yield position | {
            name: x.item((index, n, m) if x.ndim == 3 else index) for name, x in results.items()
        }
