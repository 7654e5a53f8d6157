"""What agents are measured against in each task: its baselines, the baseline to beat, and its bound."""

from collections.abc import Callable
from typing import NamedTuple

from ee_baselines.experiments.chunks import Arrays
from ee_baselines.policies.base import Policy
from ee_baselines.tasks.full_buffers import upper_bound as optimum
from ee_baselines.tasks.min_rates import upper_bound as hindsight
from ee_baselines.tasks.traffic import upper_bound as traffic_bound
from ee_gym.scenario import Scenario


class UpperBound(NamedTuple):
    """An upper bound on any policy's reward, such as the optimum, and how to compute it."""

    name: str
    solve: Callable[..., Arrays]
    """It maps a scenario, a seed, a range of drops and their part to results by drop, with "upper_bound"."""
    has_allocation: bool = True
    """Whether an allocation reaches the bound or comes close. The results then also hold "certified" and that
    allocation's results, which make a row of a report. `solve` then takes `on_frame`, which it calls with the
    powers and users (drops, N, M) of each frame in turn."""
    notes: Callable[[Scenario, Arrays], list[str]] = lambda scenario, results: []
    """It says what a reader must know of those results."""
    timed_policy: Callable[[Scenario], Policy] | None = None
    """It makes the policy whose decision time stands for the bound's, if there is such a policy."""
    chunk_drops: int = 25


class TaskRecord(NamedTuple):
    """The baselines and the upper bound of one scenario's task."""

    own_baselines: tuple[str, ...]
    """The first is a report's "strongest_baseline", which stays as released. Append any new baseline."""
    to_beat: str
    """The strongest baseline that needs no learning. A report gives each policy's margin over it."""
    upper_bound: UpperBound | None
    other_margins: tuple[str, ...] = ()
    """Further baselines over which a report gives each policy's margin."""

    @property
    def baselines(self) -> list[str]:
        """The baselines that every report and learning curve shows."""
        return list(dict.fromkeys(("constant", "paper", *self.own_baselines)))

    @property
    def strongest_baseline(self) -> str:
        return self.own_baselines[0]

    @property
    def margins(self) -> tuple[str, ...]:
        return (*self.other_margins, self.to_beat)


def _full_buffers(scenario: Scenario) -> TaskRecord:
    bound = UpperBound("global", optimum.solve_drops, notes=optimum.notes, timed_policy=optimum.timed_policy)
    if scenario.has_stale_reports:
        informed = bound._replace(name="informed_global")
        return TaskRecord(("predictive", "stochastic"), to_beat="stochastic", upper_bound=informed)
    if scenario.rate_table:
        return TaskRecord(("search", "rounded"), to_beat="search", upper_bound=bound)
    return TaskRecord(("paper",), to_beat="paper", upper_bound=bound)


def _traffic(scenario: Scenario) -> TaskRecord:
    return TaskRecord(("max_weight", "threshold"), to_beat="threshold", upper_bound=_queue_bound(scenario))


def _sleep(scenario: Scenario) -> TaskRecord:
    return TaskRecord(
        ("threshold", "timer", "micro_sleep", "opportunistic"),
        to_beat="opportunistic",
        upper_bound=_queue_bound(scenario),
        other_margins=("threshold",),
    )


def _min_rates(scenario: Scenario) -> TaskRecord:
    return TaskRecord(
        ("deficit", "planner"),
        to_beat="planner",
        upper_bound=UpperBound("hindsight", hindsight.solve_drops, notes=hindsight.notes, chunk_drops=4),
        other_margins=("deficit",),
    )


def _queue_bound(scenario: Scenario) -> UpperBound | None:
    bound = UpperBound("the bound on the mean", traffic_bound.solve_drops, has_allocation=False)
    return bound if traffic_bound.fits_in_memory(scenario) else None


RECORDS: dict[str, Callable[[Scenario], TaskRecord]] = {
    "full_buffers": _full_buffers,
    "traffic": _traffic,
    "sleep": _sleep,
    "min_rates": _min_rates,
}


def task_record(scenario: Scenario) -> TaskRecord:
    return RECORDS[scenario.task.name](scenario)
