"""`compare`: any policies on the same unseen drops and frames."""

from pathlib import Path
from typing import Any

from ee_agents.comparison import entrants
from ee_agents.comparison.by_task.catalog import SCORINGS
from ee_agents.comparison.by_task.scoring import Ceiling
from ee_agents.comparison.entrants import Entrant, OwnPolicy
from ee_agents.comparison.playing import play_drops, seconds_per_decision
from ee_agents.comparison.report import Report
from ee_agents.comparison.scores import References, common_scores
from ee_baselines.experiments.chunks import Chunk, Workers, split_range
from ee_baselines.experiments.provenance import versions
from ee_baselines.policies.catalog import reference_baselines, strongest_baseline
from ee_baselines.policies.validation import batch_size
from ee_gym.scenario import Scenario
from ee_gym.support import checks, limits
from ee_gym.support.files import PathLike
from ee_gym.support.seeding import Part
from ee_gym.unwrapping import scenario_of

DROPS, FRAMES = 200, 10
CHUNK_DROPS = 25


def compare(
    env: Any,
    policies: Any = (),
    *,
    drops: int = DROPS,
    frames: int | None = None,
    seed: int = 0,
    optimum: bool = True,
    out: PathLike | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = True,
) -> Report:
    """Compare policies with the constant, the paper's optimizer and the optimum, which are always included.

    Args:
        env: an env or an id. Only its settings are used, not its wrappers.
        policies: a list, or a dict by name, of: names of baselines; "pretrained:ppo" or
            "pretrained:hybrid"; folders of runs; objects with `predict`; functions of one observation.
        drops: evaluation drops. No seed given to an env or to `train` produces any of them.
        frames: of each drop; by default 10, or with traffic the whole episode.
        seed: picks the evaluation drops.
        optimum: False leaves out the optimum, which takes most of the time. Traffic has none.
        out: a folder for the report. Finished chunks are kept there too, and an interrupted call resumes.
        jobs: local processes.
        scheduler: the address of a Dask scheduler, to use its workers instead.
        progress: show a progress bar.
    """
    scenario, seed = scenario_of(env), checks.integer("seed", seed)
    folder = None if out is None else Path(out).expanduser()
    workers = Workers(jobs, scheduler, folder and folder / "chunks", progress)
    played, drops, notes = _episodes(scenario, drops, frames)
    scoring = SCORINGS[type(scenario.task)]
    ceiling = scoring.ceiling(scenario) if scoring.ceiling else None
    named = _with_references(entrants.name_policies(policies), scenario, ceiling)
    if ceiling and not (named.pop(ceiling.name, None) or optimum):
        ceiling = None
    built = {name: entrants.build(name, item, scenario, seed) for name, item in named.items()}

    parts = split_range(drops, batch_size(scenario, CHUNK_DROPS))
    groups = {
        name: [
            Chunk(
                play_drops, played, (one, seed, part), one.fingerprint and f"{one.fingerprint} {seed} {part}"
            )
            for part in parts
        ]
        for name, one in built.items()
    }
    if ceiling:
        groups[ceiling.name] = [
            Chunk(ceiling.solve, played, (seed, part), f"{seed} {part}") for part in parts
        ]
        built[ceiling.name] = ceiling.timed
    results = workers.run("Comparing", groups)

    constant, paper, strongest = (
        results[name]["reward"] for name in ("constant", "paper", strongest_baseline(scenario))
    )
    references = References(
        constant, paper, strongest, results[ceiling.name]["ceiling"] if ceiling else 0 * paper
    )
    rows = [
        {"policy": name}
        | common_scores(result, references)
        | scoring.scores(played, result, references)
        | {"decision_s": seconds_per_decision(played, built[name], seed)}
        for name, result in results.items()
    ]
    if ceiling:
        notes += ceiling.notes(results[ceiling.name])
    notes += [f"{name} {caveat}." for name, one in built.items() if (caveat := getattr(one, "caveat", ""))]
    if not results["paper"]["reward"].any():
        notes.append("The objective is 0 whatever the powers, as Prod-EE is if some slot reaches no user.")
    report = Report(
        rows=sorted(rows, key=lambda row: row["reward"]),
        notes=notes + _notes_on_held_out_data(scenario, built),
        settings={
            "scenario": scenario.settings(),
            "drops": drops,
            "frames": played.episode_frames,
            "seed": seed,
            "strongest_baseline": strongest_baseline(scenario),
            "training": {
                name: run["command"] for name, one in built.items() if (run := getattr(one, "training", None))
            },
            "versions": versions(),
        },
    )
    if folder:
        report.save(folder)
    return report


def _episodes(scenario: Scenario, drops: int, frames: int | None) -> tuple[Scenario, int, list[str]]:
    """The scenario as it is played, the number of drops, and notes on any cut that a file forces."""
    drops = checks.integer("drops", drops, 1, limits.MAX_DROPS)
    usual = scenario.episode_frames if scenario.task.is_sequential else min(FRAMES, scenario.episode_frames)
    frames = usual if frames is None else checks.integer("frames", frames, 1, limits.MAX_EPISODE_FRAMES)
    notes = []
    if scenario.recording:
        stored_drops, stored_frames = scenario.recording.frames_of(Part.EVALUATION).shape[:2]
        if frames > stored_frames and not scenario.task.is_sequential:
            notes.append(f"Episodes are cut to the file's length, {stored_frames}.")
            frames = stored_frames
        available = scenario.recording.count_episodes(Part.EVALUATION, frames)
        if available < drops:
            notes.append(f"The file has only {available} episodes of {frames} frames to evaluate on.")
            drops = available
        if drops > stored_drops:
            notes.append(
                f"They come from {stored_drops} drops of the file, so the intervals hold for those alone."
            )
    return scenario.replace(episode_frames=frames), drops, notes


def _with_references(named: dict[str, Any], scenario: Scenario, ceiling: Ceiling | None) -> dict[str, Any]:
    references = {name: name for name in reference_baselines(scenario)}
    for name in named.keys() & {*references, ceiling.name if ceiling else "global"}:
        if entrants.is_baseline(named[name], name, scenario):
            named[name] = name
        else:
            raise ValueError(f"the name {name!r} belongs to a baseline of the report; choose another")
    return references | named


def _notes_on_held_out_data(scenario: Scenario, built: dict[str, Entrant]) -> list[str]:
    if not scenario.recording:
        return []
    if not scenario.recording.is_split:
        return ["The channel file is too short to split: training and evaluation use the same frames."]
    unknown = [
        name
        for name, one in built.items()
        if isinstance(one, OwnPolicy) or getattr(one, "training", None) == {}
    ]
    notes = ["Evaluation uses the last part of the channel file, which train and tuning leave out."]
    if unknown:
        notes.append(
            f"{', '.join(unknown)} may have seen that part, unless trained with channel_part='training'."
        )
    return notes
