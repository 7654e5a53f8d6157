"""One comparison: the chunks of work that it needs, and the report that their results make."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ee_agents.comparison.by_task.catalog import SCORINGS
from ee_agents.comparison.given_policies import build, is_baseline, seeds_of
from ee_agents.comparison.notes import (
    caveats_on_drops,
    notes_on_held_out_data,
    notes_on_measures,
    notes_on_policies,
)
from ee_agents.comparison.own.measures import Measures, refuse_clashes, result_key
from ee_agents.comparison.playing import play_drops, seconds_per_decision, solve_bound
from ee_agents.comparison.report import Report, keys_in_use
from ee_agents.comparison.scores import References, common_scores, with_interval
from ee_baselines.by_name import LATER_BASELINES, policy
from ee_baselines.experiments.chunks import Arrays, Chunk, split_range
from ee_baselines.experiments.intervals import mean_interval
from ee_baselines.experiments.provenance import versions
from ee_baselines.policies.validation import batch_size
from ee_baselines.tasks.catalog import TaskRecord, task_record
from ee_gym.model.metrics import TOTALS
from ee_gym.scenario import Scenario
from ee_gym.support import checks, limits
from ee_gym.support.seeding import Part
from ee_gym.support.storage import Row

DROPS, FRAMES = 200, 10
CHUNK_DROPS = 25
HELD_OUT = {"evaluation": Part.EVALUATION, "validation": Part.VALIDATION}


class ComparisonPlan:
    """The policies and drops of one comparison. Workers run its `chunks`, and `report` scores the results.

    Attributes:
        policies: for each name in the report, a policy for each training seed.
    """

    def __init__(
        self,
        scenario: Scenario,
        named: dict[str, Any],
        drops: int,
        frames: int | None,
        seed: int,
        part: Part,
        optimum: bool,
        measures: Measures,
    ) -> None:
        self._scenario, self._seed, self._part = scenario, checks.integer("seed", seed), part
        self._played, self._drops, self._notes = _episodes(scenario, drops, frames, part)
        self._scoring, self._record = SCORINGS[scenario.task.name], task_record(self._played)
        self._measures = measures
        refuse_clashes(measures, keys_in_use(self._scoring))
        for caveat in (*self._scoring.caveats(scenario), *caveats_on_drops(scenario, self._seed, part)):
            warnings.warn(caveat, stacklevel=4)
            self._notes.append(caveat)
        bound = self._record.upper_bound
        named, self._baselines = _with_references(dict(named), scenario, self._record)
        self._bound = bound if bound and (named.pop(bound.name, None) or optimum) else None
        self.policies = {
            name: [build(name, one, scenario, self._seed) for one in seeds_of(name, item)]
            for name, item in named.items()
        }

    def chunks(self) -> dict[tuple[str, int], list[Chunk]]:
        """Return the chunks of work, by the policy's name and the index of its training seed."""
        groups = {
            (name, index): self._chunks_of(play_drops, one, one.fingerprint, CHUNK_DROPS)
            for name, seeds in self.policies.items()
            for index, one in enumerate(seeds)
        }
        if bound := self._bound:
            groups[bound.name, 0] = self._chunks_of(solve_bound, bound, bound.name, bound.chunk_drops)
        return groups

    def _chunks_of(
        self, function: Callable[..., Arrays], subject: Any, fingerprint: str | None, most_drops: int
    ) -> list[Chunk]:
        """Split the drops of a policy or a bound. A user's measure may change unseen, so it stops caching."""
        is_cached = fingerprint and not self._measures
        # A policy is built for the env's own length.
        identity = f"{fingerprint} {self._scenario.episode_frames} {self._part.name} {self._seed}"
        return [
            Chunk(
                function,
                self._played,
                (subject, self._measures, self._seed, numbers, self._part),
                f"{identity} {numbers}" if is_cached else None,
            )
            for numbers in split_range(self._drops, batch_size(self._played, most_drops))
        ]

    def report(self, finished: dict[tuple[str, int], Arrays], env_id: str, notes_on_env: list[str]) -> Report:
        scenario, bound = self._scenario, self._bound
        seeds = {name: len(self.policies.get(name, [None])) for name, _ in finished}
        results = {
            name: _by_seed([finished[name, index] for index in range(count)]) for name, count in seeds.items()
        }
        played = {name: result for name, result in results.items() if "reward" in result}
        timed = {name: agents[0] for name, agents in self.policies.items()}
        timed |= {bound.name: bound.timed_policy(self._played)} if bound and bound.timed_policy else {}
        references = self._references(results)
        rows: list[Row] = [
            {"policy": name}
            | common_scores(result, references, self._scoring.has_relative_rewards)
            | self._scoring.scores(self._played, result, references)
            | self._means_of_measures(result)
            | {
                "decision_s": seconds_per_decision(self._played, timed[name], self._seed, self._part)
                if name in timed
                else None,
                "seeds": seeds[name],
            }
            for name, result in played.items()
        ]
        rows.sort(key=lambda row: row["reward"])
        return Report(
            rows=rows,
            notes=[
                *self._notes,
                *notes_on_env,
                *(bound.notes(self._played, results[bound.name]) if bound else []),
                *self._scoring.notes(scenario, rows),
                *notes_on_measures(self._measures),
                *notes_on_policies(self.policies, results),
                *notes_on_held_out_data(scenario, self.policies, self._part),
            ],
            settings={
                "scenario": scenario.settings(),
                "drops": self._drops,
                "frames": self._played.episode_frames,
                "seed": self._seed,
                "part": self._part.name.lower(),
                "strongest_baseline": self._record.strongest_baseline,
                "certified": references.is_certified,
                "training": self._commands(),
                "versions": versions(),
                "env": env_id,
                **({"measures": list(self._measures)} if self._measures else {}),
            },
            by_drop={
                name: {key: result[key] for key in ("reward", *TOTALS, "user_rate")}
                | {key: result[result_key(key)] for key in self._measures}
                for name, result in played.items()
            },
        )

    def _means_of_measures(self, result: Arrays) -> Row:
        row: Row = {}
        for name in self._measures:
            values = result[result_key(name)]
            row |= with_interval(name, float(values.mean()), mean_interval(values))
        return row

    def _references(self, results: dict[str, Arrays]) -> References:
        baselines = {baseline: results[name] for baseline, name in self._baselines.items()}
        strongest = baselines[self._record.strongest_baseline]["reward"]
        of_bound = results[self._bound.name] if self._bound else {}
        best_known, is_certified = 0 * strongest, None
        if "certified" in of_bound:
            is_certified = bool(of_bound["certified"].min() == 1)
            best_known = np.vstack([result["reward"] for result in results.values()]).max(axis=0)
        upper_bound = of_bound.get("upper_bound", 0 * strongest)
        return References(strongest, upper_bound, best_known, is_certified, baselines, self._record.margins)

    def _commands(self) -> dict[str, str]:
        """Return the command that trained each policy that comes from a run."""
        commands = {
            name: "\n".join(run["command"] for one in seeds if (run := getattr(one, "training", None)))
            for name, seeds in self.policies.items()
        }
        return {name: command for name, command in commands.items() if command}


def _by_seed(results: list[Arrays]) -> Arrays:
    """Stack the results of several training seeds along a new first axis. A single seed gets no axis."""
    return (
        results[0]
        if len(results) == 1
        else {name: np.stack([one[name] for one in results]) for name in results[0]}
    )


def _episodes(
    scenario: Scenario, drops: int, frames: int | None, part: Part
) -> tuple[Scenario, int, list[str]]:
    """Return the scenario as it is played, the number of drops, and notes on any cut that a file forces."""
    drops = checks.integer("drops", drops, 1, limits.MAX_DROPS)
    default = scenario.episode_frames if scenario.task.is_sequential else min(FRAMES, scenario.episode_frames)
    frames = default if frames is None else checks.integer("frames", frames, 1, limits.MAX_EPISODE_FRAMES)
    notes = []
    if scenario.recording:
        stored_drops, stored_frames = scenario.recording.frames_of(part).shape[:2]
        if frames > stored_frames and not scenario.task.is_sequential:
            notes.append(f"Episodes are cut to the file's length, {stored_frames}.")
            frames = stored_frames
        available = scenario.recording.count_episodes(part, frames)
        if available < drops:
            notes.append(
                f"The file has only {available} episodes of {frames} frames for {part.name.lower()}."
            )
            drops = available
        if drops > stored_drops:
            notes.append(
                f"They come from {stored_drops} drops of the file, so the intervals hold for those alone."
            )
    return scenario.replace(episode_frames=frames), drops, notes


def _with_references(
    named: dict[str, Any], scenario: Scenario, record: TaskRecord
) -> tuple[dict[str, Any], dict[str, str]]:
    """Add the report's baselines to the policies. Also return each baseline's name in the report."""
    names = {baseline: baseline for baseline in record.baselines}
    for name in named.keys() & {*names, record.upper_bound.name if record.upper_bound else "global"}:
        if is_baseline(named[name], name, scenario):
            named[name] = name
        elif name in LATER_BASELINES:
            names[name] = f"{name} baseline"
        else:
            raise ValueError(f"the name {name!r} belongs to a baseline of the report; choose another")
    return {name: policy(baseline, scenario) for baseline, name in names.items()} | named, names
