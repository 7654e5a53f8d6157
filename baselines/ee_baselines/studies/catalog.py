"""The studies of the paper's results section, and the distance of its algorithms from the optimum."""

import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ee_baselines.experiments.figures import save_figure
from ee_baselines.experiments.provenance import versions
from ee_baselines.experiments.workers import Workers
from ee_baselines.studies import behaviour, sweeps
from ee_baselines.studies.calibration import CALIBRATION
from ee_baselines.studies.cluster_size import CLUSTER_SIZE
from ee_baselines.studies.measuring import Point, Study, measure
from ee_gym.scenario import Scenario, non_default_settings
from ee_gym.support import checks, limits
from ee_gym.support.storage import write_csv, write_json

FORMAT = 1
STUDIES: dict[str, Study] = {
    "layout": behaviour.LAYOUT,
    **sweeps.PERFORMANCE,
    "fairness": behaviour.FAIRNESS,
    "convergence": behaviour.CONVERGENCE,
    "weights": behaviour.WEIGHTS,
    "size": sweeps.SIZE,
    "constraints": sweeps.CONSTRAINTS,
    "optimality": sweeps.OPTIMALITY,
    "cluster_size": CLUSTER_SIZE,
    "calibration": CALIBRATION,
}


def run_studies(
    names: Sequence[str], base: Scenario, drops: int, seed: int, out: Path, workers: Workers
) -> str:
    """Write the named studies, or else all that apply, into `out`, and return a summary."""
    if base.task.is_sequential or base.has_stale_reports:
        other = base.task.title if base.task.is_sequential else "stale reports"
        raise ValueError(f"the paper's studies need its own setting, with no {other}")
    if base.rate_table:
        raise ValueError("the paper's studies need its own setting, with Shannon's rate and no rate_table")
    possible = [
        name for name, study in STUDIES.items() if base.source.layout(base) or not study.needs_geometry
    ]
    names = list(dict.fromkeys(checks.choice("study", name, STUDIES) for name in names)) or possible
    for name in set(names) - set(possible):
        raise ValueError(f"the study {name!r} needs the built-in channel model, not own channels")
    drops, seed = checks.integer("drops", drops, 1, limits.MAX_DROPS), checks.integer("seed", seed)
    if base.recording:
        drops = min(drops, base.recording.count_episodes(None, 1))
        base = base.replace(channels=base.recording.unsplit())
    base = base.replace(episode_frames=1)

    points = {name: STUDIES[name].points(base) for name in names}
    measured = measure([point for study in points.values() for point in study.values()], drops, seed, workers)
    for name in names:
        figure, rows = STUDIES[name].present(
            base, seed, {key: measured[point] for key, point in points[name].items()}
        )
        for suffix in ("png", "pdf"):
            save_figure(figure, out / f"{name}.{suffix}")
        write_csv(out / f"{name}.csv", rows)
        record = {"format": FORMAT, "study": name, "drops": drops, "seed": seed}
        record |= _set_up(name, base, points[name].values())
        write_json(out / f"{name}.json", record | {"versions": versions()})
    own = [f"{name} has its own set-up" for name in names if STUDIES[name].own_set_up]
    on_drops = f", each on {drops} drops" if len(own) < len(names) else ""
    return "; ".join([f"Wrote {', '.join(names)} to {out}{on_drops}", *own]) + "."


def _set_up(name: str, base: Scenario, points: Iterable[Point]) -> dict[str, Any]:
    """Return the settings that a study used, and warn of any setting of the user's that it overrode."""
    if own := STUDIES[name].own_set_up:
        return {"drops": None, "set_by_the_study": list(own), "scenario": own}
    shared, used = base.settings(), [point.scenario.settings() for point in points]
    changed = [key for key in shared if any(settings[key] != shared[key] for settings in used)]
    for key in {*changed, "objective"} & non_default_settings(shared).keys():
        warnings.warn(f"studies that set {key} themselves do not use {shared[key]} there", stacklevel=1)
    scenario = {key: value for key, value in shared.items() if key not in changed}
    return {"set_by_the_study": changed, "scenario": scenario}
