"""A `Scenario` sorts the keywords of `gym.make` into the cluster, a source of channels and a task."""

import functools
import textwrap
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from ee_gym.channels.built_in import BuiltInModel
from ee_gym.channels.own.recording import RecordedChannels, Recording
from ee_gym.channels.own.user_model import UserChannels
from ee_gym.channels.paper_model import PaperModel
from ee_gym.channels.source import Source
from ee_gym.channels.tr38901.model import Rma, Uma, Umi
from ee_gym.model.cluster import Cluster
from ee_gym.support import checks
from ee_gym.support.checks import Ints
from ee_gym.support.settings import Alternative, Settings, checked
from ee_gym.tasks.full_buffers.task import FullBuffers
from ee_gym.tasks.min_rates.task import MinRates
from ee_gym.tasks.task import Task
from ee_gym.tasks.traffic.task import Traffic

# In each table the first class that the settings select is used, so the default comes last.
SOURCES: tuple[type[Source], ...] = (RecordedChannels, UserChannels, Rma, Umi, Uma, PaperModel)
TASKS: tuple[type[Task], ...] = (MinRates, Traffic, FullBuffers)

ALTERNATIVES: tuple[type[Alternative], ...] = (*SOURCES[::-1], *TASKS[::-1])
_GROUPS: tuple[type[Settings], ...] = (Cluster, *ALTERNATIVES)
FIELDS = {
    name: next(owner.fields()[name] for owner in _GROUPS if name in owner.fields())
    for group in _GROUPS
    for name in group.fields()
}
"""Every setting by its name. Where channel models differ in a default, this holds the paper's default."""


def describe_settings() -> str:
    """Return a docstring section that lists every setting with its meaning and its default."""
    lines = ["Keyword Args:"]
    for name, setting in FIELDS.items():
        default = f"{setting.default:g}" if isinstance(setting.default, float) else repr(setting.default)
        entry = f"    {name}: {setting.metadata['about']}. Default: `{default}`."
        lines.append(textwrap.fill(entry, 104, subsequent_indent=" " * 8))
    return "\n".join(lines)


def setting_named(given: Any) -> str:
    if (name := checks.match(given, FIELDS)) is None:
        raise ValueError(checks.unknown_key("setting", str(given), FIELDS))
    return name


def non_default_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings whose values differ from their defaults."""
    # `channel_model` chooses the source, so it is compared with the paper's default, not the source's.
    fields = FIELDS | source_of(settings).fields() | {"channel_model": FIELDS["channel_model"]}
    return {
        name: value for name, value in settings.items() if name not in fields or value != fields[name].default
    }


def source_of(settings: Mapping[str, Any]) -> type[Source]:
    return next(source for source in SOURCES if source.is_chosen_by(settings))


def task_of(settings: Mapping[str, Any]) -> type[Task]:
    return next(task for task in TASKS if task.is_chosen_by(settings))


def task_in(settings: Mapping[str, Any]) -> Task:
    """Build the task from a scenario's stored settings. Its `name` is the key of every table of tasks."""
    kind = task_of(settings)
    return kind(**{name: settings[name] for name in kind.fields() if name in settings})


@dataclass(frozen=True)
class Scenario(Cluster):
    """All settings that define an env. Build a scenario with `from_settings`."""

    source: Source = PaperModel()
    task: Task = FullBuffers()
    given: frozenset[str] = field(default=frozenset(), compare=False, repr=False)
    """The source's settings that the user gave. They stay in force if the channel model changes."""

    @classmethod
    def from_settings(cls, **settings: Any) -> Self:
        """Build a scenario, and refuse unknown keywords and keywords that could have no effect."""
        scenario = cls._from_keywords(settings)
        scenario.warn_if_implausible()
        return scenario

    def warn_if_implausible(self, before: Self | None = None) -> None:
        """Warn of settings that are probably a mistake, unless the scenario `before` had them too."""
        if before is None or self.source != before.source:
            self.source.warn_if_implausible(self)
        if before is None or (self.task, self.frame_s) != (before.task, before.frame_s):
            self.task.warn_if_implausible(self)

    def replace(self, **changes: Any) -> Self:
        given = {name: getattr(self.source, name) for name in self.given}
        return self._from_keywords(self.make_keywords() | given | changes)

    @classmethod
    def _from_keywords(cls, settings: dict[str, Any]) -> Self:
        def own(group: type[Settings]) -> dict[str, Any]:
            return {name: settings[name] for name in group.fields() if name in settings}

        for name in (name for name in settings if name not in FIELDS):
            # Some libraries look for Python's own wording, and then try again without the keyword.
            unexpected = f"the env got an unexpected keyword argument {name!r}"
            raise TypeError(f"{unexpected}: {checks.unknown_key('setting', name, FIELDS)}")
        source_type, task_type = source_of(settings), task_of(settings)
        source = source_type(**own(source_type))
        for name, size in source.sizes.items():
            given = checked(FIELDS[name], settings.get(name, size))
            if np.size(given) not in (1, np.size(size)) or np.any(np.not_equal(given, size)):
                raise ValueError(f"{name} is {given}, but the channels have {size}; leave it out")
        task = task_type(**own(task_type))
        scenario = cls(
            **own(Cluster) | source.sizes, source=source, task=task, given=frozenset(own(source_type))
        )
        for name, value in settings.items():
            if not scenario.uses(name) and checked(FIELDS[name], value) != FIELDS[name].default:
                raise ValueError(_why_unused(name, scenario))
        return scenario

    def __post_init__(self) -> None:
        super().__post_init__()
        self.source.check_fit(self)
        self.task.check_fit(self)
        if self.rate_table and (self.task.is_sequential or self.has_stale_reports):
            other = (
                f"{self.task.title} ({self.task.chosen_by})"
                if self.task.is_sequential
                else "stale CSI (delay_frames or estimation_error)"
            )
            raise ValueError(
                f"rate_table needs full buffers and perfect CSI, so it cannot be combined with {other}; "
                "leave one out, or the id that sets it"
            )

    @functools.cached_property
    def serving(self) -> Ints:
        return super().serving if self.source.serving is None else self.source.serving

    @property
    def has_stale_reports(self) -> bool:
        return self.source.has_stale_reports

    @property
    def observes_long_term_gain(self) -> bool:
        return self.has_stale_reports or self.task.sees_long_term_gain

    @property
    def recording(self) -> Recording | None:
        """The stored frames that the env plays, or None if a model draws its channels."""
        return self.source.channels if isinstance(self.source, RecordedChannels) else None

    def limited_to(self, max_episode_steps: int | None) -> Self:
        """Return the scenario with episodes cut as by Gymnasium's `TimeLimit`. None and −1 mean no limit."""
        if max_episode_steps is None or max_episode_steps == -1:
            return self
        limit = checks.integer("max_episode_steps", max_episode_steps, 1)
        if limit > self.episode_frames:
            warnings.warn(
                f"max_episode_steps is {limit}, but episodes end after {self.episode_frames} frames; "
                "episode_frames makes them longer",
                stacklevel=3,
            )
        return self.replace(episode_frames=limit) if limit < self.episode_frames else self

    def uses(self, name: str) -> bool:
        return name in self._in_use()

    def settings(self) -> dict[str, Any]:
        """Return the settings in use as JSON values, and None for the selectors of unused groups."""
        selectors = dict.fromkeys(group.chosen_by for group in ALTERNATIVES if group.chosen_by)
        return selectors | {name: _as_json(value) for name, value in self._in_use().items()}

    def make_keywords(self) -> dict[str, Any]:
        """Return the keywords with which `gym.make("EECluster-v0")` builds this scenario again.

        Unlike `settings`, it leaves out defaults, and gives a user's own channels as the object itself.
        """
        return non_default_settings(self._in_use())

    def _in_use(self) -> dict[str, Any]:
        return self.values() | self.source.values() | self.task.values()


def _as_json(value: Any) -> Any:
    """Return a setting as a JSON value. A user's own channels are given by their name."""
    return np.array(value).tolist() if isinstance(value, tuple) else getattr(value, "name", value)


def _why_unused(name: str, scenario: Scenario) -> str:
    owner, source = next(group for group in ALTERNATIVES if name in group.fields()), scenario.source
    if isinstance(source, BuiltInModel) and issubclass(owner, BuiltInModel):
        return f"{name} has no effect with channel_model={source.channel_model!r}; leave it out"
    used = scenario.task if issubclass(owner, Task) else source
    if not used.chosen_by:
        advice = f"{owner.chosen_by} turns that on"
    elif used.chosen_by == owner.chosen_by:
        advice = "leave it out"
    else:
        advice = f"it cannot be combined with {used.chosen_by}; leave one out, or the id that sets it"
    return f"{name} is a setting of {owner.title}, which this env does not use: {advice}"
