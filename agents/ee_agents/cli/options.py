"""The options that several commands share."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import click

from ee_agents.cli.typed_values import read_scenario_file, read_value
from ee_gym.registry import PRESETS, preset
from ee_gym.scenario import FIELDS, Scenario
from ee_gym.unwrapping import make_scenario

Command = Callable[..., Any]
PATH = click.Path(path_type=Path)


class Given(NamedTuple):
    """What the user said about the env: its id, and the settings from the file and the flags."""

    env_id: str | None
    settings: dict[str, Any]

    def scenario(self, **overrides: Any) -> Scenario:
        return make_scenario(self.env_id or "EECluster-v0", **self.settings | overrides)

    def on_top_of(self, stored: dict[str, Any]) -> dict[str, Any]:
        """A run's settings, changed by what was given. An id speaks for every setting in which ids differ."""
        if self.env_id is None:
            return stored | self.settings
        defaults = {name: FIELDS[name].default for settings in PRESETS.values() for name in settings}
        return stored | defaults | preset(self.env_id) | self.settings


class SettingOption(click.Option):
    """A flag for one keyword of `gym.make`."""


class CommandWithSettings(click.Command):
    """Lists the env's many settings apart from the command's own options."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, is_setting in (("Options", False), ("Settings of the env", True)):
            options = [option for option in self.get_params(ctx) if isinstance(option, click.Option)]
            chosen = [option for option in options if isinstance(option, SettingOption) == is_setting]
            with formatter.section(title):
                formatter.write_dl([record for option in chosen if (record := option.get_help_record(ctx))])


def scenario_options(command: Command) -> Command:
    """Adds --env, --scenario and a flag for each setting, and passes them on as `given`."""

    @functools.wraps(command)
    def with_given(env: str | None, scenario: Path | None, **options: Any) -> Any:
        settings = read_scenario_file(scenario) if scenario else {}
        env_id = settings.pop("env", None)
        flags = {name: options.pop(name) for name in FIELDS}
        settings |= {name: read_value(name, text) for name, text in flags.items() if text is not None}
        return command(Given(env or env_id, settings), **options)

    decorated: Command = with_given
    for name, field in reversed(FIELDS.items()):
        shown = f"{field.default:g}" if isinstance(field.default, float) else str(field.default).lower()
        about = f"{field.metadata['about']}  [{shown}]"
        decorated = click.option(f"--{name.replace('_', '-')}", cls=SettingOption, metavar="X", help=about)(
            decorated
        )
    about_file = "A TOML file of settings; flags override it."
    decorated = click.option("--scenario", cls=SettingOption, type=PATH, help=about_file)(decorated)
    return click.option("--env", cls=SettingOption, metavar="ID", help=f"One of {', '.join(PRESETS)}.")(
        decorated
    )


def worker_options(command: Command) -> Command:
    command = click.option("--scheduler", metavar="ADDRESS", help="Use the workers of this Dask scheduler.")(
        command
    )
    return click.option("--jobs", default=1, help="Local processes.")(command)
