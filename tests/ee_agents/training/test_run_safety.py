"""No failure, and no second run, costs a folder the run that it holds; and a record tells the truth."""

import errno
import json
import os
import shlex
from pathlib import Path

import filelock
import gymnasium as gym
import numpy as np
import pytest
import torch

import ee_agents
from ee_agents.training import rounds, runs
from ee_agents.training.reinforce.learner import ReinforceLearner
from helpers import TINY

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("run_briefly")]
SMALL = {"steps": 32, "net_arch": [8], "batch_size": 32}


@pytest.fixture(autouse=True)
def draw_no_curve(monkeypatch):
    monkeypatch.setattr(rounds, "draw_learning_curve", lambda *_: None)
    monkeypatch.setattr(rounds, "save_figure", lambda figure, path: path.write_bytes(b"curve"))


def train(algorithm="reinforce", out="run", **options):
    env = gym.make("EECluster-v0", **TINY)
    return ee_agents.train(env, algorithm, out=out, progress=False, **SMALL | options)


def resume(**options):
    return ee_agents.train(out="run", resume=True, progress=False, **options)


def files():
    return {path.name: path.read_bytes() for path in Path("run").iterdir()}


def before_call(patch, owner, name, number, act):
    """Let `act` run before the call of `owner.name` with this `number`, which counts from 1."""
    real, calls = getattr(owner, name), []

    def call(*arguments):
        calls.append(arguments)
        if len(calls) == number:
            act(*arguments)
        return real(*arguments)

    patch.setattr(owner, name, call)


def interrupt(*_):
    raise KeyboardInterrupt


def fill_the_disk(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


def stopped_in_round(number, monkeypatch, algorithm="reinforce", **options):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        before_call(patch, rounds, "validation_reward", number, interrupt)
        patch.setattr("ee_baselines.tasks.catalog.TaskRecord.baselines", [])
        train(algorithm, **options)
    return ee_agents.load("run").training


@pytest.mark.parametrize(("number", "name"), [(1, runs.CHECKPOINT), (2, runs.WEIGHTS), (3, runs.RECORD)])
@pytest.mark.parametrize("again", [lambda: train(seed=1, overwrite=True), lambda: resume(steps=64)])
def test_a_full_disk_is_named_and_leaves_the_old_run_whole(again, number, name, monkeypatch):
    train()
    before = files()
    before_call(monkeypatch, os, "fsync", number, fill_the_disk)
    with pytest.raises(OSError, match=rf"No space left on device: 'run.+{name}'") as raised:
        again()
    assert raised.value.errno == errno.ENOSPC and files() == before


def test_an_overwritten_run_stays_until_the_new_run_has_trained(monkeypatch):
    train()
    before = files()
    stopped_in_round(1, monkeypatch, seed=1, overwrite=True)
    assert files() == before
    assert stopped_in_round(2, monkeypatch, seed=1, overwrite=True)["seed"] == 1
    assert runs.CURVE not in files()


def test_a_kill_while_overwriting_never_pairs_the_old_record_with_the_new_weights(monkeypatch):
    train()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        before_call(patch, Path, "replace", 3, interrupt)
        train(seed=1, overwrite=True)
    with pytest.raises(FileNotFoundError, match=r"has no run\.json"):
        ee_agents.load("run")
    assert resume().fingerprint == train(seed=1, out=None).fingerprint


@pytest.mark.parametrize("second", [train, lambda: train(overwrite=True), resume])
def test_a_second_run_in_the_folder_of_a_live_run_is_refused(second, monkeypatch):
    refusals = []

    def start_another(*_):
        with pytest.raises(FileExistsError, match="another run is training in run") as raised:
            second()
        refusals.append(raised)

    before_call(monkeypatch, ReinforceLearner, "learn", 1, start_another)
    first = train(seed=1)
    assert refusals and ee_agents.load("run").fingerprint == first.fingerprint


def test_a_file_system_without_locks_gets_a_warning_and_its_run(monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    with pytest.warns(UserWarning, match="run cannot be locked"):
        assert train().fingerprint == ee_agents.load("run").fingerprint


def test_a_refused_call_leaves_no_folder():
    with pytest.raises(ValueError, match="seed"):
        train(out="runs/mine", seed=-1)
    assert list(Path().iterdir()) == []


def test_a_run_removes_what_a_killed_run_left_and_nothing_else():
    train()
    kept = {*files(), "notes.tmp", ".notes.tmp"}
    for name in (f".{'0a' * 16}.tmp", ".train.lock", "notes.tmp", ".notes.tmp"):
        Path("run", name).write_text("")
    resume(steps=64)
    assert files().keys() == kept


@pytest.mark.parametrize(
    ("part", "value"),
    [("module/", np.nan), ("module/", 1e35), ("optimizer0/", np.inf), ("optimizer1/", np.nan)],
)
def test_a_checkpoint_that_is_not_finite_is_refused_and_the_weights_stay(part, value):
    train()
    state = dict(np.load("run/checkpoint.npz"))
    name = next(name for name in state if name.startswith(part) and state[name].ndim)
    state[name].flat[0] = value
    np.savez("run/checkpoint.npz", **state)
    before = files()
    with pytest.raises(ValueError, match=rf"checkpoint\.npz is damaged, since {name} holds NaN"):
        resume(steps=64)
    assert files() == before


def test_training_that_diverges_keeps_its_last_checkpoint(monkeypatch):
    good, learn = train(), ReinforceLearner.learn

    def diverge(learner, work):
        done = learn(learner, work)
        next(learner.module.parameters()).data.fill_(torch.nan)
        return done

    monkeypatch.setattr(ReinforceLearner, "learn", diverge)
    with pytest.raises(ValueError, match=r"diverged after 32 steps: .* run keeps its last checkpoint"):
        resume(steps=64)
    assert ee_agents.load("run").fingerprint == good.fingerprint


def repeated(command, cli):
    for one in command.split(" && "):
        assert cli(*shlex.split(one)[1:])[0] == 0
    return ee_agents.load("runs/repeated")


@pytest.mark.parametrize(("algorithm", "steps"), [("reinforce", 32), ("sac", 1100)])
def test_the_command_of_an_extended_run_repeats_it(algorithm, steps, cli):
    train(algorithm, steps=steps)
    resume(steps=2 * steps)
    extended = resume(steps=3 * steps)
    assert repeated(extended.training["command"], cli).fingerprint == extended.fingerprint
    assert train(algorithm, steps=3 * steps, out=None).fingerprint != extended.fingerprint


@pytest.mark.parametrize(("number", "done"), [(1, 0), (2, 8)])
def test_the_command_of_a_stopped_run_says_so_until_the_run_is_finished(number, done, monkeypatch):
    record, unbroken = stopped_in_round(number, monkeypatch), train(out=None).training["command"]
    assert (record["steps_done"], record["steps"]) == (done, 32)
    assert record["command"] == f"{unbroken} # stopped after {done} of 32 steps"
    assert resume().training["command"] == unbroken


def test_a_stop_that_changed_the_course_of_a_run_stays_in_its_command(monkeypatch):
    stopped_in_round(2, monkeypatch)
    command = resume(steps=16).training["command"]
    assert "--steps=32" in command
    assert command.endswith("--resume --steps=16 --out=runs/repeated # stopped after 8 of 32 steps")

    stopped_in_round(2, monkeypatch, "td3", steps=128, overwrite=True)  # It loses its replay buffer.
    assert resume().training["command"].endswith("# stopped after 32 of 128 steps")


def test_other_steps_before_the_first_round_are_no_stage(monkeypatch):
    stopped_in_round(1, monkeypatch)
    assert resume(steps=16).training["command"] == train(steps=16, out=None).training["command"]


def test_damaged_stages_are_refused_by_name():
    record = train().training | {"earlier_stages": [{"steps": "many"}]}
    Path("run/run.json").write_text(json.dumps(record))
    with pytest.raises(ValueError, match="'earlier_stages' is of the wrong kind"):
        ee_agents.load("run")
