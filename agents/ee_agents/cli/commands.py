"""The commands. Each imports what it needs when it runs, so that help and errors come quickly."""

import math
import warnings
from pathlib import Path
from typing import Any

import click

import ee_agents
import ee_gym
from ee_agents.cli.options import (
    PATH,
    CommandWithSettings,
    EnvOptions,
    check_out,
    comparison_options,
    hyperparameter_options,
    scenario_options,
    worker_options,
)
from ee_agents.cli.policies import first_run, read_policies, shipped_for
from ee_agents.cli.summaries import load_summary
from ee_agents.cli.typed_values import read_numbers_or_name, read_value, read_values
from ee_gym.files.formats import write_arrays
from ee_gym.scenario import Scenario, setting_named
from ee_gym.support import checks


@click.group(
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 110}
)
@click.version_option(package_name="ee-gym")
def commands() -> None:
    """Energy-efficient scheduling and power allocation in coordinated OFDMA cells."""


commands.command_class = CommandWithSettings


@commands.command()
@click.option(
    "--steps", type=int, help="Frames to train on.  [default: the algorithm's, or 100,000 with minimum rates]"
)
@click.option("--drops", default=200, help="Drops to compare on.")
@click.option("--seed", default=0, help="For training and for the drops.")
@click.option("--out", type=PATH, help="Folder for the run and the report.  [default: a new runs/demo-N]")
@click.option("--overwrite", is_flag=True, help="Replace the run in --out.")
@scenario_options
def demo(
    given: EnvOptions, steps: int | None, drops: int, seed: int, out: Path | None, overwrite: bool
) -> None:
    """Train the reference agent, and compare it with the paper's optimizer and the optimum."""
    scenario, drops = given.scenario(), checks.integer("drops", drops, 1)
    kind, out = "reinforce", out or _new_folder("demo")
    frames = scenario.episode_frames if scenario.task.is_sequential else 4
    if scenario.task.name == "min_rates":
        kind, steps = "ppo", 100_000 if steps is None else steps
    agent = ee_agents.train(scenario, kind, steps=steps, seed=seed, out=out, overwrite=overwrite)
    paper = agent.training["baselines"].get("paper", math.inf)
    if passed := [done for done, reward in agent.training["curve"] if reward > paper]:
        print(f"On validation drops, {kind} passed the paper's algorithm after {passed[0]:,} frames.\n")
    policies = {f"{kind} (just trained)": agent} | shipped_for(scenario, [kind])
    print(ee_agents.compare(scenario, policies, drops=drops, frames=frames, seed=seed, out=out))
    print(f"\nThe plots are {out / 'comparison.png'} and {out / 'learning_curve.png'}.")


@commands.command()
@click.option(
    "--algorithm",
    help="reinforce (the reference agent), ppo (the default), hybrid, graph, flat_ppo, sac or td3.",
)
@click.option("--steps", type=int, help="Frames to train on in all; each algorithm has a default.")
@click.option("--seed", type=int, help="[default: 0]")
@click.option("--out", type=PATH, help="Folder of the run.  [default: a new runs/run-N]")
@click.option(
    "--vary", multiple=True, metavar="NAME=LOW:HIGH", help="Train over a range, or over choices: NAME=A,B."
)
@click.option("--resume", is_flag=True, help="Continue the run in --out.")
@click.option("--overwrite", is_flag=True, help="Replace the run in --out.")
@click.option("--tensorboard", is_flag=True, help="Also log to TensorBoard, in the run's folder.")
@hyperparameter_options
@scenario_options
def train(given: EnvOptions, out: Path | None, vary: tuple[str, ...], resume: bool, **options: Any) -> None:
    """Train an agent, and save it as a run."""
    if not resume:
        scenario = given.scenario()
        out = out or _new_folder("run")
    elif out is None:
        raise ValueError("--resume needs --out, the folder of the run")
    else:
        from ee_agents.training.loading import stored_scenario
        from ee_agents.training.runs import read_checkpoint

        scenario = given.summarized(stored_scenario(given.on_top_of(read_checkpoint(out)[0].scenario)))
    agent = ee_agents.train(
        scenario, out=out, vary=dict(map(_read_range, vary)) or None, resume=resume, **options
    )
    steps, reward = agent.training["curve"][-1]
    baselines = ", ".join(f"{name} {value:.4f}" for name, value in agent.training["baselines"].items())
    print(f"Validation reward after {steps:,} frames: {reward:.4f} ({baselines}). The run is in {out}.")


@commands.command()
@comparison_options("results/compare")
@scenario_options
def compare(given: EnvOptions, policies: tuple[str, ...], **options: Any) -> None:
    """Compare policies with the constant, the paper's optimizer and the optimum.

    A POLICY is a baseline (max_power, random, search, wmmse, noise_limited, cvxpy, predictive, stochastic,
    threshold, opportunistic, max_weight, proportional_fair, timer, micro_sleep, planner, deficit),
    pretrained:reinforce, pretrained:ppo, pretrained:hybrid, pretrained:graph, the folder of a run, or
    FILE.py:NAME for a function or an object with predict. Several with commas between are the training seeds
    of one. With none, the shipped agents are compared.

    With no setting of the env, the first run's own settings are used.
    """
    named = read_policies(policies)
    scenario = _scenario_for(given, None if given.env_id or given.settings else first_run(named))
    print(ee_agents.compare(scenario, named or shipped_for(scenario), **options))
    print(f"\nThe plot, tables, CSV and JSON are in {options['out']}.")


@commands.command()
@click.option("--setting", metavar="NAME", help="The setting to sweep, such as p_max_dbm.")
@click.option("--values", metavar="X,Y,...", help="Its values, or FIRST:LAST:STEP.")
@comparison_options("results/sweep")
@scenario_options
def sweep(
    given: EnvOptions, policies: tuple[str, ...], setting: str | None, values: str | None, **options: Any
) -> None:
    """Compare policies at each value of a setting, and draw the curves.

    Each POLICY is as for compare. The other settings are the first run's, changed by any that are given.
    --setting and --values are needed, unless --scenario is the JSON of a sweep.
    """
    name, swept = _setting_to_sweep(given, setting, values)
    if name in given.settings:
        warnings.warn(f"{name} is swept, so the value {given.settings[name]} is not used", stacklevel=1)
    named = read_policies(policies)
    scenario = _scenario_for(given._replace(settings=given.settings | {name: swept[0]}), first_run(named))
    if name == "load_profile":  # The first value has had its summary.
        for path in (value for value in swept[1:] if isinstance(value, str)):
            print(load_summary(path, scenario.replace(load_profile=path)))
    if not named:
        fitting = [shipped_for(scenario.replace(**{name: value})) for value in swept]
        named = {key: key for key in fitting[0] if all(key in agents for agents in fitting)}
    print(ee_agents.sweep(scenario, named, name, swept, **options))
    print(f"\nThe plot, tables, CSV and JSON are in {options['out']}.")


@commands.command()
@click.argument("studies", nargs=-1, metavar="[STUDY]...")
@click.option("--drops", default=1000, help="Drops for each point of a curve.")
@click.option("--seed", default=0, help="Picks the drops.")
@click.option("--out", type=PATH, default="results/paper", help="Folder for the figures and finished chunks.")
@worker_options
@scenario_options
def paper(
    given: EnvOptions,
    studies: tuple[str, ...],
    drops: int,
    seed: int,
    out: Path,
    jobs: int,
    scheduler: str | None,
) -> None:
    """Run the paper's studies, by default all, and write each as PNG, PDF and CSV.

    The studies are layout, gee, sum_ee, prod_ee, sum_rate, radiated_power, fairness, convergence,
    weights, size, constraints, optimality, cluster_size, and 3GPP's calibration.
    """
    from ee_baselines.experiments.workers import Workers
    from ee_baselines.studies.catalog import run_studies

    scenario = given.scenario()
    if scenario.recording and seed:
        warnings.warn(f"--seed {seed} changes no channel, since a file's frames are fixed", stacklevel=1)
    print(run_studies(studies, scenario, drops, seed, out, Workers(jobs, scheduler, out / "chunks")))


@commands.command()
@click.argument("file", type=PATH)
@click.option("--method", default="paper", help="paper, search, global, noise_limited, cvxpy or wmmse.")
@click.option("--tol", type=float, help="Relative tolerance.  [default: 1e-4, or for global 1e-3]")
@click.option("--out", type=PATH, help="A .npz, .mat or .csv file.  [default: FILE's name with -solution]")
@click.option("--overwrite", is_flag=True, help="Replace --out if it exists.")
@scenario_options
def solve(
    given: EnvOptions, file: Path, method: str, tol: float | None, out: Path | None, overwrite: bool
) -> None:
    """Allocate every frame of a channel FILE, and write powers, schedule and metrics."""
    from ee_agents.cli.solve_file import solve_file

    out = out or Path(f"{file.stem}-solution{file.suffix if file.suffix.lower() == '.mat' else '.npz'}")
    print(solve_file(given.scenario(channels=file), method, tol, out, overwrite))


@commands.command()
@click.argument("source", type=PATH)
@click.option("--variable", metavar="NAME", help="The one that holds the channels, such as H or results.H.")
@click.option("--kind", help="gain (a power), gain_db, loss_db or channel (an amplitude).")
@click.option(
    "--axes", metavar="NAMES", help='In order, such as "frames cells users users subcarriers"; _ skips one.'
)
@click.option(
    "--noise-w", metavar="X", help="The noise on a subcarrier, to divide by: numbers, or a variable."
)
@click.option("--noise-dbm", metavar="X", help="The same in dBm.")
@click.option(
    "--serving", metavar="X", help="Each user's station, as 0,0,1,1, or a variable.  [default: the strongest]"
)
@click.option(
    "--out", type=PATH, help="A .npz, .mat or .h5 file.  [default: SOURCE's name with -standard.npz]"
)
@click.option("--overwrite", is_flag=True, help="Replace --out if it exists.")
@scenario_options
def convert(given: EnvOptions, source: Path, out: Path | None, overwrite: bool, **recipe: Any) -> None:
    """Write the channels in a .npy, .npz, .mat, HDF5 or text SOURCE as a standard channel file.

    The settings of the env only serve to check them, and to state their SNR.
    """
    out = out or Path(f"{source.stem}-standard.npz")
    check_out(out, (".npz", ".mat", ".h5", ".hdf5"), source, overwrite)
    recipe |= {name: read_numbers_or_name(name, recipe[name]) for name in ("noise_w", "noise_dbm", "serving")}
    channels = ee_gym.load_channels(source, **recipe)
    given.scenario(channels=channels)
    gain = channels.gain.reshape(*channels.batch_shape, *channels.gain.shape[2:])
    write_arrays(out, {"gain": gain, "serving": channels.serving})
    print(f"Wrote {out}: {'; '.join(channels.choices)}.")


def _new_folder(stem: str) -> Path:
    """Return the first of runs/STEM-1, runs/STEM-2 and so on that does not exist yet."""
    number = 1
    while (folder := Path("runs", f"{stem}-{number}")).exists():
        number += 1
    return folder


def _scenario_for(given: EnvOptions, run: Path | None) -> Scenario:
    """Return the scenario that the user gave, on top of the settings of `run` if there is a run."""
    if run is None or given.report:
        return given.scenario()
    from ee_agents.training.loading import stored_scenario
    from ee_agents.training.runs import read_agent

    exception = ", but for the ones given" if given.env_id or given.settings else ""
    print(f"The settings are those of {run}{exception}.")
    return given.summarized(stored_scenario(given.on_top_of(read_agent(run)[0].scenario)))


def _setting_to_sweep(given: EnvOptions, setting: str | None, values: str | None) -> tuple[str, list[Any]]:
    """Return the setting's name and its values, from the flags or else from a saved sweep."""
    saved = given.report
    if setting is None and saved:
        setting = saved.setting
    if setting is None:
        raise click.UsageError("Missing option '--setting'.")
    name = setting_named(setting)
    if values is not None:
        return name, read_values(name, values)
    if saved is None or saved.setting != name:
        raise click.UsageError("Missing option '--values'.")
    print(f"The values of {name} are those of {saved.path} too.")
    return name, saved.values


def _read_range(text: str) -> tuple[str, list[Any]]:
    """Parse one --vary flag into the setting's name and its two ends, or its choices."""
    from ee_agents.learning.training_range import CHOICES

    key, _, ends = text.partition("=")
    if name := checks.match(key, CHOICES):
        return name, ends.split(",")
    if ends.count(":") != 1:
        raise ValueError(f"--vary takes a setting and its range, as in p_max_dbm=20:46, got {text!r}")
    name = setting_named(key)
    return name, [read_value(name, end) for end in ends.split(":")]
