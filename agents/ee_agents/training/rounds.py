"""`train`: any learner, in rounds, with a checkpoint and a validation after each."""

from __future__ import annotations

import contextlib
import math
import time
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat

from ee_agents.learning.agent import Agent
from ee_agents.learning.hyperparameters import check_hyperparameters, dense_weights
from ee_agents.learning.learner import (
    Learner,
    Round,
    first_non_finite,
    isolated_global_state,
    restore,
    state_of,
)
from ee_agents.learning.training_range import Ranges, completed
from ee_agents.training import runs
from ee_agents.training.algorithms import agent_type, algorithm_named, new_learner
from ee_agents.training.command_line import command_line
from ee_agents.training.folder_lock import locked
from ee_agents.training.learning_curve import draw_learning_curve
from ee_agents.training.loading import stored_scenario
from ee_agents.training.ranges import check_ranges, draw_scenarios
from ee_agents.training.runs import Record
from ee_baselines.by_name import policy
from ee_baselines.experiments.figures import save_figure
from ee_baselines.experiments.progress import progress_bar, waiting
from ee_baselines.experiments.provenance import versions
from ee_baselines.policies.hints import EnvLike
from ee_baselines.policies.validation import validation_reward
from ee_baselines.tasks.catalog import task_record
from ee_gym.scenario import Scenario
from ee_gym.support import checks
from ee_gym.support.storage import PathLike
from ee_gym.unwrapping import scenario_to_train_on

MIN_ROUNDS = 20


def train(
    env: EnvLike | None = None,
    algorithm: str | None = None,
    *,
    steps: int | None = None,
    out: PathLike | None = None,
    seed: int | None = None,
    vary: Mapping[str, Sequence[Any]] | None = None,
    proposals: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    tensorboard: bool = False,
    progress: bool = True,
    **hyperparameters: Any,
) -> Agent:
    """Train an agent, and save it as a run that can be loaded and resumed.

    Training runs on one thread, and leaves the global random generators as they were. A step is one frame.

    Args:
        env: An env or an env id, by default "EECluster-v0". Only its settings are used, not its wrappers.
        algorithm: The algorithm, by default "ppo".

            - "reinforce": the reference agent, which is model-free and acts for clusters of any size. It
              serves full buffers and traffic, with or without sleep levels, but not minimum rates.
            - "ppo": PPO with one network shared by the subcarriers, with traffic by the stations, and with
              minimum rates by the users, whose prices it sets for an optimizer.
            - "hybrid": a network proposes powers, and the rate formula picks the best. Full buffers only.
            - "graph": a local search whose moves a graph network corrects. Full buffers only.
            - "flat_ppo", "sac", "td3": Stable-Baselines3's algorithms with a flat network.
        steps: The frames to train on in all, rounded up to whole batches. Each algorithm has a default.
        out: The run's folder, which gets run.json, weights.npz, checkpoint.npz and learning_curve.png.
            Without it nothing is saved. A folder in which another run is training is refused.
        seed: The seed of the initial weights, the training drops and the exploration, by default 0.
        vary: Ranges of settings to train one network over, such as `{"p_max_dbm": (20, 46)}`. All but the
            flat agents can vary `site_distance_m`, `p_max_dbm`, `p_out_dbm`, `static_power_w`,
            `amplifier_factor`, `shadowing_db`, `path_loss_exponent`, `arrival_rate_bps` and `min_rate_bps`.
            "graph" and "reinforce" can also vary `n_cells` and `users_per_cell`. "reinforce" can also vary
            `n_subcarriers` and `weights`, and over lists of choices `objective`, `constraint` and
            `channel_model`.
        proposals: For "hybrid", the number of sets of powers proposed for each subcarrier, by default 8.
        resume: Whether to continue the run in `out`. Arguments that are left out are the run's own, and only
            `steps` may change.
        overwrite: Whether to replace a run in `out`. That run stays until the new run has a trained
            checkpoint.
        tensorboard: Whether to log to the folder "tensorboard" in `out`. It needs the `tensorboard` extra.
        progress: Whether to show progress on standard error.
        **hyperparameters: These have Stable-Baselines3's names, and a name that the algorithm lacks is
            refused, as are sizes that would not fit in memory. The run records every value, defaults
            included, in `training["options"]`.

            - Every algorithm has `learning_rate` (at its peak), `net_arch` (the hidden layers' widths) and
              `batch_size`.
            - "ppo" and "flat_ppo" have `n_epochs` and `clip_range`, and `n_steps` except for "ppo" with
              minimum rates.
            - "flat_ppo", and "ppo" with traffic, have `gamma` and `gae_lambda`.
            - "sac" and "td3" have `gamma` and `buffer_size`.
            - "flat_ppo", "sac", and "reinforce" with full buffers have `ent_coef`.

    Returns:
        The trained agent as an `ee_baselines.Policy`, whose `training` is the run's record.

    Example:
        This shows only the call. Leave out `steps` to train in earnest.

        >>> import gymnasium as gym
        >>> import ee_agents
        >>> env = gym.make("EECluster-v0", n_subcarriers=2)
        >>> agent = ee_agents.train(env, "reinforce", steps=1, progress=False)
        >>> observation, info = env.reset(seed=0)
        >>> action, state = agent.predict(observation)
        >>> action.shape
        (6,)
    """
    folder = _check_folder(out, resume, overwrite, tensorboard)
    with locked(folder) if folder else contextlib.nullcontext(), isolated_global_state():
        if folder and runs.holds_run(folder) and not (resume or overwrite):
            raise FileExistsError(f"{folder} already holds a run; pass --overwrite, or train with --resume")
        stored, state = runs.read_checkpoint(folder) if folder and resume else (None, {})
        if env is None:
            env = stored_scenario(stored.scenario) if stored else "EECluster-v0"
        scenario = _for_training(scenario_to_train_on(env), env, stored)

        asked: dict[str, Any] = {
            "algorithm": None if algorithm is None else algorithm_named(algorithm).name,
            "seed": None if seed is None else checks.integer("seed", seed),
            "vary": None if vary is None else check_ranges(vary, scenario),
            "options": check_hyperparameters(hyperparameters | {"proposals": proposals}),
        }
        asked = {name: value for name, value in asked.items() if value is not None}
        steps = None if steps is None else checks.integer("steps", steps, 1)
        if folder and stored:
            record, learner = _resume_run(stored, state, scenario, asked)
            _restore(learner, state, folder)
        else:
            record, learner = _start_run(scenario, **asked)
        _set_steps(record, steps or record.steps)
        if record.steps_done >= record.steps and record.baselines:
            warnings.warn(f"the run has done its {record.steps:,} steps; raise steps to go on", stacklevel=2)
        _run_rounds(learner, scenario, record, folder, not resume, tensorboard, progress)
    agent = agent_type(learner.kind)(learner.network(), scenario)
    agent.name, agent.training = record.algorithm, record.as_json()
    return agent


def _check_folder(out: PathLike | None, resume: bool, overwrite: bool, tensorboard: bool) -> Path | None:
    if resume and overwrite:
        raise ValueError("resume and overwrite exclude each other; choose one")
    if tensorboard:
        checks.require_extra("tensorboard", extra="tensorboard")
    if out is None:
        if resume or tensorboard:
            raise ValueError(f"{'resume' if resume else 'tensorboard'} needs out, the folder of the run")
        return None
    folder = Path(out).expanduser()
    if folder.is_file():
        raise NotADirectoryError(f"out must be a folder, but {folder} is a file")
    return folder


def _for_training(scenario: Scenario, env: EnvLike, stored: Record | None) -> Scenario:
    """Return the scenario of `env` as the run is to play it."""
    inner = getattr(getattr(env, "unwrapped", None), "scenario", scenario)
    if stored and stored.scenario.get("episode_frames") == inner.episode_frames:
        # The run may be from a release in which a TimeLimit wrapper did not shorten the episodes.
        scenario = scenario.replace(episode_frames=inner.episode_frames)
    if scenario.uses("channel_part"):
        scenario = scenario.replace(channel_part="training")
    return scenario


def _start_run(
    scenario: Scenario,
    algorithm: str = "ppo",
    seed: int = 0,
    vary: Ranges | None = None,
    options: dict[str, Any] | None = None,
    kind: str = "",
    check_sizes: bool = True,
) -> tuple[Record, Learner]:
    """Return the record and the untrained learner of a new run."""
    learner, options = new_learner(
        algorithm, scenario, vary or {}, options or {}, np.random.default_rng([0, seed]), kind, check_sizes
    )
    record = Record(
        algorithm=algorithm,
        agent=learner.kind,
        layers=learner.network().layer_names(),
        scenario=scenario.settings(),
        vary=vary or {},
        options=options,
        seed=seed,
        steps=learner.default_steps,
        command="",
        versions=versions(),
        channels_fingerprint=scenario.source.fingerprint or None,
    )
    return record, learner


def _resume_run(
    stored: Record, state: dict[str, np.ndarray], scenario: Scenario, asked: dict[str, Any]
) -> tuple[Record, Learner]:
    """Return the stored record, and the learner with which it began. What was `asked` must agree with it."""
    given = check_hyperparameters(stored.options)
    # A run that has trained fits its machine, whatever the limits, unless its record overstates its network.
    hidden_weights = dense_weights(given.get("net_arch", []))
    has_fitted = stored.steps_done > 0 and hidden_weights <= sum(values.size for values in state.values())
    fresh, learner = _start_run(
        scenario, stored.algorithm, stored.seed, stored.vary, given, stored.agent, not has_fitted
    )
    stored.options = fresh.options  # A run of the first release holds only some; the rest are the defaults.
    # A channel file may have moved; its content is what must be the same.
    options = asked.pop("options")
    now = fresh.scenario | asked | options | {"channels": fresh.channels_fingerprint}
    then = (
        completed(stored.scenario)
        | vars(stored)
        | dict.fromkeys(options)
        | stored.options
        | {"channels": stored.channels_fingerprint}
    )
    for name, value in now.items():
        if name in then and value != then[name]:
            raise ValueError(f"cannot resume with {name} {value}: the run was started with {then[name]}")
    return stored, learner


def _restore(learner: Learner, state: dict[str, np.ndarray], folder: Path) -> None:
    path = folder / runs.CHECKPOINT
    try:
        restore(learner, state)
    except (RuntimeError, ValueError, KeyError, TypeError) as error:
        raise ValueError(f"the checkpoint {path} does not fit its own record: {error}") from None
    if name := first_non_finite(state_of(learner)):
        raise ValueError(
            f"cannot resume: {path} is damaged, since {name} holds NaN or has overflowed. "
            f"Nothing was changed, and load reads the agent from {runs.WEIGHTS}"
        )


def _set_steps(record: Record, steps: int) -> None:
    """Set the steps that the run is to reach, and begin a new stage if that changes the run's course."""
    if steps != record.steps and steps < record.steps_done:
        raise ValueError(f"steps is {steps:,}, but the run has done {record.steps_done:,} already")
    # The schedules span the steps, so other steps are another course, and so is a lost replay buffer.
    loses_state = record.steps_done < steps and not algorithm_named(record.algorithm).resumes_exactly
    stage_start = record.earlier_stages[-1]["steps_done"] if record.earlier_stages else 0
    if (steps != record.steps or loses_state) and record.steps_done > stage_start:
        record.earlier_stages.append({"steps": record.steps, "steps_done": record.steps_done})
    record.steps = steps


def _run_rounds(
    learner: Learner,
    scenario: Scenario,
    record: Record,
    folder: Path | None,
    is_new: bool,
    tensorboard: bool,
    progress: bool,
) -> None:
    """Train until the record's steps are done. Each round ends in a validation and a checkpoint."""
    logger = Logger(
        None, [TensorBoardOutputFormat(str(folder / "tensorboard"))] if folder and tensorboard else []
    )
    round_steps = min(learner.round_steps(scenario), math.ceil(record.steps / MIN_ROUNDS))

    defaults = learner.defaults(scenario)

    def checkpoint() -> None:
        nonlocal is_new
        record.command = command_line(record, defaults)
        if folder:
            runs.save_run(folder, record, learner.network(), state_of(learner), is_new)
            is_new = False

    # A run that is there already, to be resumed or overwritten, stays as it is until a round has succeeded.
    if folder and not runs.holds_run(folder):
        checkpoint()
    with waiting("Baselines", progress and bool(folder)):
        names = task_record(scenario).baselines if folder else ()
        baselines = {name: validation_reward(scenario, policy(name, scenario)) for name in names}
    best = max(baselines, key=baselines.__getitem__, default=None)
    to_beat = f", {best} {baselines[best]:.4f}" if best else ""
    try:
        with progress_bar(
            f"Training {record.algorithm}" + (f" in {folder}" if folder else ""), record.steps, progress
        ) as show:
            while (done := record.steps_done) < record.steps:
                start = time.perf_counter()
                # Seeded by the round, so that a resumed run goes on as it would have without the break.
                rng = np.random.default_rng([1 + len(record.curve), record.seed])
                steps = min(round_steps, record.steps - done)
                span = (done / record.steps, (done + steps) / record.steps)
                scenarios = draw_scenarios(scenario, record.vary, learner.scenarios_per_round, rng)
                record.steps_done += learner.learn(
                    Round(scenarios, steps, span, rng, logger, lambda n: show(done + n))
                )
                _check_not_diverged(learner, done, folder)
                reward = validation_reward(scenario, agent_type(learner.kind)(learner.network(), scenario))
                record.curve.append([record.steps_done, reward])
                record.seconds = round(record.seconds + time.perf_counter() - start, 2)
                checkpoint()
                logger.record("validation/reward", reward)
                logger.dump(record.steps_done)
                show(record.steps_done, f"validation reward {reward:.4f}{to_beat}")
    finally:
        logger.close()
    if folder:
        record.baselines = baselines
        checkpoint()
        save_figure(draw_learning_curve(record, scenario), folder / runs.CURVE)


def _check_not_diverged(learner: Learner, steps_before: int, folder: Path | None) -> None:
    if name := first_non_finite(state_of(learner)):
        kept = f", and {folder} keeps its last checkpoint" if folder else ""
        raise ValueError(
            f"training diverged after {steps_before:,} steps: {name} holds NaN or has overflowed{kept}; "
            "try a lower learning_rate"
        )
