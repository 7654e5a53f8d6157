"""The options that several commands share."""

import functools
import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import click
from click.core import ParameterSource

from ee_agents.cli.saved_reports import SavedReport, is_json, read_report
from ee_agents.cli.summaries import channel_summary, load_summary
from ee_agents.cli.typed_values import read_scenario_file, read_value
from ee_agents.cli.user_ids import import_module_of
from ee_agents.learning.hyperparameters import HYPERPARAMETERS
from ee_gym.registry import DISTINGUISHING, PRESETS, preset
from ee_gym.scenario import FIELDS, Scenario, non_default_settings, task_of
from ee_gym.unwrapping import make_scenario

Command = Callable[..., Any]
DIFFER_BY_VALUE = {"episode_frames": {"frames"}, "channels": {"frames", "drops"}}
"""In a sweep of these settings, these options may differ by value, and its JSON has only the first."""


class _Path(click.Path):
    """A path whose ~ is expanded. Unix shells leave the ~ in --out=~/x, and Windows' never expand it."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return super().convert(os.path.expanduser(value), param, ctx)  # noqa: PTH111  (Path raises on odd names)


PATH = _Path(path_type=Path)


class EnvOptions(NamedTuple):
    """What the user said about the env: its id, the settings from a file and flags, and a saved report."""

    env_id: str | None
    settings: dict[str, Any]
    report: SavedReport | None = None

    def scenario(self, **overrides: Any) -> Scenario:
        if self.report:
            return self.summarized(Scenario.from_settings(**self._on_report(self.report, overrides)))
        return self.summarized(make_scenario(self.env_id or "EECluster-v0", **self.settings | overrides))

    def summarized(self, scenario: Scenario) -> Scenario:
        """Return `scenario`, after a summary of each file that it read, which shows what was misread."""
        if scenario.recording:
            print(channel_summary(scenario))
        if isinstance(path := self.settings.get("load_profile"), str):
            print(load_summary(path, scenario))
        return scenario

    def on_top_of(self, stored: dict[str, Any]) -> dict[str, Any]:
        """Return a run's `stored` settings, changed by the settings that were given.

        A report replaces all of them.
        """
        return (
            self._on_report(self.report, {}) if self.report else self._changed(non_default_settings(stored))
        )

    def _on_report(self, report: SavedReport, overrides: dict[str, Any]) -> dict[str, Any]:
        settings = self._changed(report.scenario) | overrides
        if isinstance(channels := settings.get("channels"), str) and channels.startswith("<"):
            raise ValueError(
                f"{report.path} was made with {channels}, a Python object that a report cannot hold; pass a "
                "file as --channels, or compare from Python"
            )
        return settings

    def _changed(self, kept: dict[str, Any]) -> dict[str, Any]:
        """Apply the given settings. An env id replaces all the settings in which the ids differ."""
        if self.env_id is None:
            return kept | self.settings
        asked = preset(self.env_id) | self.settings
        outdated = DISTINGUISHING | (task_of(kept).fields().keys() - task_of(asked).fields().keys())
        return {name: value for name, value in kept.items() if name not in outdated} | asked


class SettingOption(click.Option):
    """A flag for one keyword of `gym.make`."""


class HyperparameterOption(click.Option):
    """A flag for one hyperparameter of `train`."""


SECTIONS = {
    click.Option: "Options",
    HyperparameterOption: "Hyperparameters",
    SettingOption: 'Settings of the env, as in 35, "3.5 GHz" or "[1, 2]", with the defaults of EECluster-v0',
}


class CommandWithSettings(click.Command):
    """A command whose help lists the env's many settings apart from its own options."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for kind, title in SECTIONS.items():
            chosen = [option for option in self.get_params(ctx) if type(option) is kind]
            if records := [record for option in chosen if (record := option.get_help_record(ctx))]:
                with formatter.section(title):
                    formatter.write_dl(records)


def scenario_options(command: Command) -> Command:
    """Add --env, --scenario and a flag for each setting, and pass them to `command` as `given`."""

    @functools.wraps(command)
    def with_given(env: str | None, scenario: Path | None, **options: Any) -> Any:
        report = read_report(scenario) if scenario and is_json(scenario) else None
        settings = read_scenario_file(scenario) if scenario and not report else {}
        env_id = settings.pop("env", None)
        if env:
            import_module_of(env, Path())
        elif scenario and env_id:
            import_module_of(env_id, scenario.parent)
        flags = {name: options.pop(name) for name in FIELDS}
        settings |= {name: read_value(name, text) for name, text in flags.items() if text is not None}
        given = EnvOptions(env or env_id, settings, report)
        if report:
            options |= _options_from(report, options, is_env_changed=bool(env or settings))
        return command(given, **options)

    decorated: Command = with_given
    for name, field in reversed(FIELDS.items()):
        shown = f"{field.default:g}" if isinstance(field.default, float) else str(field.default).lower()
        about = f"{field.metadata['about']}  [{shown}]"
        decorated = click.option(f"--{name.replace('_', '-')}", cls=SettingOption, metavar="X", help=about)(
            decorated
        )
    about_file = "A TOML file of settings, or the JSON of a report to repeat; flags override it."
    decorated = click.option("--scenario", cls=SettingOption, type=PATH, help=about_file)(decorated)
    about_id = f"One of {', '.join(PRESETS)}; or MODULE:ID for an id that your module registers."
    return click.option("--env", cls=SettingOption, metavar="ID", help=about_id)(decorated)


def _options_from(report: SavedReport, options: dict[str, Any], is_env_changed: bool) -> dict[str, Any]:
    """Return the options with which compare or sweep repeats a report, and say what is taken from it."""
    context = click.get_current_context()
    unset = {name for name in options if context.get_parameter_source(name) == ParameterSource.DEFAULT}
    # The drops and the seed mean something else in the other commands.
    repeatable = unset if context.command.name in ("compare", "sweep") else set()
    repeatable -= DIFFER_BY_VALUE.get(report.setting or "", set())
    taken = {name: value for name, value in report.options.items() if name in repeatable}
    print(report.summary(taken, is_env_changed))
    if report.setting and context.command.name != "sweep":
        print(f"It swept {report.setting}, so it gives no value for that.")
    if "out" in repeatable and options["out"].resolve() == report.path.resolve().parent:
        return taken | {"out": Path(f"{options['out']}-again")}  # The default folder holds the report itself.
    return taken


def _stacked(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    """Combine decorators as if they were written above a function in this order."""
    return lambda command: functools.reduce(
        lambda inner, decorate: decorate(inner), reversed(decorators), command
    )


worker_options = _stacked(
    click.option("--jobs", default=1, help="Local processes."),
    click.option("--scheduler", metavar="ADDRESS", help="Use the workers of this Dask scheduler."),
)


def comparison_options(out: str) -> Callable[[Command], Command]:
    return _stacked(
        click.argument("policies", nargs=-1, metavar="[[NAME=]POLICY]..."),
        click.option("--drops", default=200, help="Unseen drops."),
        click.option("--frames", type=int, help="Of each drop.  [default: 10, or in a sequential task all]"),
        click.option("--seed", default=0, help="Picks the drops, except from a channel file."),
        click.option("--part", default="evaluation", help="Or validation, for choosing between models."),
        click.option(
            "--optimum/--no-optimum", default=True, help="Include the optimum, which takes most of the time."
        ),
        click.option("--out", type=PATH, default=out, help="Folder for the results and finished chunks."),
        worker_options,
    )


def _parse_hyperparameter(context: click.Context, option: click.Parameter, text: str | None) -> Any:
    if text is None:
        return None
    is_list = option.name == "net_arch"
    try:
        return json.loads(f"[{text.strip('[]')}]") if is_list else float(text)
    except ValueError:
        expected = "a number, or a list as 64,64" if is_list else "a number"
        raise click.BadParameter(f"{text!r} is not {expected}") from None


hyperparameter_options = _stacked(
    *(
        click.option(
            f"--{name.replace('_', '-')}",
            cls=HyperparameterOption,
            metavar="X",
            callback=_parse_hyperparameter,
            help=field.metadata["about"],
        )
        for name, field in HYPERPARAMETERS.items()
    )
)


def check_out(out: Path, suffixes: Sequence[str], source: Path, overwrite: bool) -> None:
    """Refuse an output file that has another suffix, is the source, or would be replaced unasked."""
    if out.suffix.lower() not in suffixes:
        raise ValueError(f"--out must end in {', '.join(suffixes[:-1])} or {suffixes[-1]}, got {out}")
    if out.exists() and source.exists() and out.samefile(source):
        raise ValueError(f"--out is the channel file itself, {out}")
    if out.exists() and not overwrite:
        raise FileExistsError(f"{out} exists; pass --overwrite, or choose another --out")
