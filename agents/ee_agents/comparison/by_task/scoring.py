"""What a comparison needs to know of a task."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from matplotlib.figure import Figure

from ee_agents.comparison.scores import References
from ee_agents.comparison.tables import Column
from ee_baselines.experiments.chunks import Arrays
from ee_gym.scenario import Scenario
from ee_gym.support.storage import Row
from ee_gym.tasks.task import Info


class Accumulator(Protocol):
    """An accumulator gathers a task's own measures while a batch of drops is played."""

    def add(self, info: Info) -> None: ...

    def by_drop(self) -> Arrays: ...


class Scoring(NamedTuple):
    """The functions and columns with which a report scores and shows one task."""

    subject: Callable[[dict[str, Any]], str]
    """It gives the report's title, from the scenario's settings."""
    scores: Callable[[Scenario, Arrays, References], Row]
    """It computes the task's own entries of one policy's row."""
    measure_columns: tuple[Column, ...]
    score_columns: Callable[[dict[str, Any]], tuple[Column, ...]]
    """It gives the columns of the table of scores, from the report's settings."""
    main_columns: Callable[[dict[str, Any]], tuple[Column, ...]]
    """It gives the few measures that go into a paper beside the scores, from the scenario's settings."""
    curve_key: str
    """A sweep draws this entry of a row beside the first main measure."""
    draw: Callable[[list[Row], dict[str, Any]], Figure]
    other_keys: tuple[str, ...]
    """The task's entries of a row that the columns above may lack. No user's measure may have such a name."""
    accumulator: Callable[[Scenario], Accumulator] | None = None
    gap: Callable[[dict[str, Any]], str] = lambda settings: ""
    """It names the two ends of the gap, as in "the constant to the optimum"."""
    caveats: Callable[[Scenario], list[str]] = lambda scenario: []
    """It says why the scores may mislead with these settings. Each caveat becomes a warning and a note."""
    trade_off: tuple[str, str] | None = None
    """A sweep draws these two entries of a row against each other, if its rows have them."""
    has_relative_rewards: bool = True
    """It is False if rewards may lie around 0, where a percentage of a reward means nothing."""
    notes: Callable[[Scenario, list[Row]], list[str]] = lambda scenario, rows: []
    """It gives the task's notes, from the scenario and the rows, which are sorted with the worst first."""
