"""`compare`: any policies on the same unseen drops and frames."""

from pathlib import Path
from typing import Any

from ee_agents import contestants
from ee_agents.contestants import Contestant, OwnPolicy
from ee_agents.evaluation import play_drops, seconds_per_decision, solve_drops
from ee_agents.report import Report
from ee_agents.scores import score_rows
from ee_baselines.base_policy import batch_size
from ee_baselines.chunks import Chunk, Workers, split_range
from ee_baselines.policies import policy, reference_baselines, strongest_baseline
from ee_baselines.provenance import versions
from ee_baselines.solving import survey_boxes
from ee_gym import checks, limits
from ee_gym.files import PathLike
from ee_gym.registry import scenario_of
from ee_gym.replay import FileChannels
from ee_gym.scenario import Scenario
from ee_gym.seeding import Part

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
    optimum_name = "informed_global" if scenario.has_stale_reports else "global"
    named = _with_references(contestants.name_policies(policies), scenario, optimum_name)
    has_optimum = (optimum or optimum_name in named) and not scenario.has_traffic
    if has_optimum:
        named.pop(optimum_name, None)
    built = {name: contestants.build(name, item, scenario, seed) for name, item in named.items()}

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
    if has_optimum:
        max_boxes = survey_boxes(scenario.n_cells)
        groups[optimum_name] = [
            Chunk(solve_drops, played, (max_boxes, seed, part), f"{seed} {part}") for part in parts
        ]
        built[optimum_name] = policy("global", scenario, max_boxes=max_boxes)
    results = workers.run("Comparing", groups)

    seconds = {name: seconds_per_decision(played, one, seed) for name, one in built.items()}
    if has_optimum:
        notes += _notes_on_optimum(scenario, float(results[optimum_name]["certified"].mean()))
    notes += [f"{name} {caveat}." for name, one in built.items() if (caveat := getattr(one, "caveat", ""))]
    if not results["paper"]["reward"].any():
        notes.append("The objective is 0 whatever the powers, as Prod-EE is if some slot reaches no user.")
    report = Report(
        rows=score_rows(played, results, optimum_name if has_optimum else None, seconds),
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
    usual = scenario.episode_frames if scenario.has_traffic else min(FRAMES, scenario.episode_frames)
    frames = usual if frames is None else checks.integer("frames", frames, 1, limits.MAX_EPISODE_FRAMES)
    notes = []
    if isinstance(scenario.channels, FileChannels):
        stored_drops, stored_frames = scenario.channels.frames_of(Part.EVALUATION).shape[:2]
        if frames > stored_frames and not scenario.has_traffic:
            notes.append(f"Episodes are cut to the file's length, {stored_frames}.")
            frames = stored_frames
        available = scenario.channels.count_episodes(Part.EVALUATION, frames)
        if available < drops:
            notes.append(f"The file has only {available} episodes of {frames} frames to evaluate on.")
            drops = available
        if drops > stored_drops:
            notes.append(
                f"They come from {stored_drops} drops of the file, so the intervals hold for those alone."
            )
    return scenario.replace(episode_frames=frames), drops, notes


def _with_references(named: dict[str, Any], scenario: Scenario, optimum_name: str) -> dict[str, Any]:
    references = {name: name for name in reference_baselines(scenario)}
    for name in named.keys() & {*references, optimum_name}:
        if contestants.is_baseline(named[name], name, scenario):
            named[name] = name
        else:
            raise ValueError(f"the name {name!r} belongs to a baseline of the report; choose another")
    return references | named


def _notes_on_optimum(scenario: Scenario, certified_share: float) -> list[str]:
    notes = []
    if scenario.has_stale_reports:
        notes.append("informed_global sees the true channel. It is a ceiling that no policy here can reach.")
    if certified_share < 1:
        notes.append(
            f"The optimum is not certified on {100 * (1 - certified_share):.3g}% of the frames. There "
            "its upper bound is used, so percentages of the optimum and of the gap are cautious."
        )
    return notes


def _notes_on_held_out_data(scenario: Scenario, built: dict[str, Contestant]) -> list[str]:
    if not isinstance(scenario.channels, FileChannels):
        return []
    if not scenario.channels.is_split:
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
