"""What a comparison needs to know of a task."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from matplotlib.figure import Figure

from ee_agents.comparison.scores import References
from ee_agents.comparison.tables import Column
from ee_baselines.experiments.chunks import Arrays
from ee_baselines.policies.base import Policy
from ee_gym.scenario import Scenario
from ee_gym.support.files import Row
from ee_gym.support.seeding import Part
from ee_gym.tasks.task import Info


class Tally(Protocol):
    """Gathers a task's own measures while a batch of drops is played."""

    def add(self, info: Info) -> None: ...

    def by_drop(self) -> Arrays: ...


class Ceiling(NamedTuple):
    """The best that can be done."""

    name: str
    solve: Callable[[Scenario, int, range, Part], Arrays]
    """Results by drop for a seed, a range of drops and their part, with "ceiling" among them. If some
    allocation reaches it or comes close, they also hold "certified" and its results, and make a row."""
    timed: Callable[[], Policy] | None
    """Makes the policy whose decisions take as long, if there is one."""
    notes: Callable[[Arrays], list[str]]
    chunk_drops: int = 25


class Scoring(NamedTuple):
    subject: Callable[[dict[str, Any]], str]
    """The report's title, from the scenario's settings."""
    scores: Callable[[Scenario, Arrays, References], Row]
    """The task's own entries of one policy's row."""
    measure_columns: tuple[Column, ...]
    score_columns: Callable[[dict[str, Any]], tuple[Column, ...]]
    """By the report's settings."""
    main_columns: Callable[[dict[str, Any]], tuple[Column, ...]]
    """The few measures that go into a paper beside the scores, by the scenario's settings."""
    curve_key: str
    """The entry of a row that a sweep draws beside the first main measure."""
    draw: Callable[[list[Row], dict[str, Any]], Figure]
    tally: Callable[[Scenario], Tally] | None = None
    ceiling: Callable[[Scenario], Ceiling | None] | None = None
    gap: Callable[[dict[str, Any]], str] = lambda settings: ""
    """From what to what the gap runs."""
    doubts: Callable[[Scenario], list[str]] = lambda scenario: []
    """Why the scores may mislead with these settings, and the cure. Each is a warning and a note."""
    trade_off: tuple[str, str] | None = None
    """Two entries of a row that a sweep draws against each other, if its rows have them."""
    has_relative_rewards: bool = True
    """False if rewards may lie around 0, where a percentage of one means nothing."""
    notes: Callable[[list[Row]], list[str]] = lambda rows: []
    """What the rows, worst first, show when they are read together."""
