import json
import pickle
import random
import shlex
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.envs.registration import EnvSpec
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import ee_agents
from ee_agents.training import runs
from ee_agents.training.algorithms import new_learner
from ee_gym.env import EEClusterEnv
from ee_gym.simulation.batch import Simulation
from helpers import IDS, TINY

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("run_briefly")]
ALGORITHMS = ["ppo", "hybrid", "graph", "flat_ppo", "sac", "td3"]


def train(env=None, algorithm=None, **options):
    return ee_agents.train(env, algorithm, progress=False, **options)


def observations(env):
    return ee_agents.ClusterVecEnv(env, 8, seed=0).reset()


@pytest.fixture
def saved():
    env = gym.make("EECluster-v0", **TINY)
    train(env, "hybrid", steps=1, out="run")
    return env


@pytest.mark.parametrize(("env_id", "name"), [(IDS[3], "arrival_rate_bps"), (IDS[4], "min_rate_bps")])
def test_ppo_trains_over_a_range_of_loads_or_rates_and_warns_only_beyond_it(env_id, name, monkeypatch):
    played, start = set(), Simulation.start
    monkeypatch.setattr(
        Simulation,
        "start",
        lambda self, *drop: played.add(getattr(self.scenario.task, name)) or start(self, *drop),
    )
    train(gym.make(env_id, **TINY), steps=1, vary={name: (1e5, 4e5)}, out="run")
    assert len([rate for rate in played if 1e5 <= rate <= 4e5]) >= 4
    with warnings.catch_warnings(action="error"):
        ee_agents.load("run", gym.make(env_id, **TINY, **{name: 2e5}))
    with pytest.warns(UserWarning, match=f"{name} is 500000.0, outside"):
        ee_agents.load("run", gym.make(env_id, **TINY, **{name: 5e5}))


@pytest.mark.parametrize("n_cells", [1, 7])
def test_ppo_trains_for_any_size_of_cluster(n_cells):
    env = gym.make("EECluster-v0", n_cells=n_cells, n_subcarriers=2)
    assert train(env, steps=1).predict(env.reset(seed=0)[0])[0] in env.action_space


@pytest.mark.parametrize(
    ("algorithm", "env_id", "scheduling"),
    [(algorithm, IDS[0], "agent") for algorithm in ALGORITHMS]
    + [
        ("ppo", IDS[2], "rule"),
        ("hybrid", IDS[2], "rule"),
        ("ppo", IDS[3], "rule"),
        ("sac", IDS[3], "rule"),
        ("ppo", IDS[4], "rule"),
        ("flat_ppo", IDS[4], "rule"),
        ("ppo", IDS[6], "rule"),
    ],
)
def test_a_loaded_run_acts_identically_without_any_unpickling(algorithm, env_id, scheduling, monkeypatch):
    env = gym.make(env_id, scheduling=scheduling, **TINY)
    expected, _ = train(env, algorithm, steps=40, out="run").predict(observations(env))
    assert sorted(path.name for path in Path("run").iterdir()) == [
        "checkpoint.npz",
        "learning_curve.png",
        "run.json",
        "weights.npz",
    ]
    assert json.loads(Path("run/run.json").read_text())["format"] == 1
    for name in ("load", "loads", "Unpickler"):
        monkeypatch.delattr(pickle, name)
    for loaded in (ee_agents.load("run", env), ee_agents.load("run")):
        assert np.array_equal(loaded.predict(observations(env))[0], expected)
    assert expected[0] in env.action_space


@pytest.mark.parametrize("algorithm", ["flat_ppo", "sac", "td3"])
def test_the_stored_network_is_stable_baselines3s_deterministic_policy(algorithm):
    env = gym.make("EECluster-v0", **TINY)
    learner, _ = new_learner(algorithm, env.unwrapped.scenario, {}, {}, np.random.default_rng(0))
    expected, _ = learner.model.predict(observations(env), deterministic=True)
    assert learner.network()(observations(env)) == pytest.approx(expected, abs=1e-6)


def interrupt_after(monkeypatch, n_checkpoints):
    real, count = runs.save_run, iter(range(1, 100))

    def save(*arguments):
        real(*arguments)
        if next(count) == n_checkpoints:
            raise KeyboardInterrupt

    monkeypatch.setattr(runs, "save_run", save)


@pytest.mark.parametrize("algorithm", ["ppo", "hybrid", "graph", "flat_ppo"])
def test_a_resumed_run_ends_exactly_where_an_unbroken_one_does(algorithm, monkeypatch):
    env = gym.make("EECluster-v0", **TINY)
    options = {
        "steps": {"hybrid": 2000, "flat_ppo": 8000}.get(algorithm, 1000),
        "seed": 3,
        "vary": None if algorithm == "flat_ppo" else {"p_max_dbm": (20, 40)},
    }
    unbroken = train(env, algorithm, **options)
    interrupt_after(monkeypatch, 3)
    with pytest.raises(KeyboardInterrupt):
        train(env, algorithm, out="run", **options)
    assert 0 < ee_agents.load("run").training["steps_done"] < options["steps"]
    assert train(out="run", resume=True).fingerprint == unbroken.fingerprint


def test_an_off_policy_run_resumes_with_its_weights_and_optimizers():
    env = gym.make("EECluster-v0", **TINY)
    first = train(env, "sac", steps=1200, out="run")
    with pytest.warns(UserWarning, match="raise steps to go on"):
        assert train(out="run", resume=True).fingerprint == first.fingerprint
    updates = np.load("run/checkpoint.npz")["optimizer0/0/step"]
    assert (
        train(out="run", resume=True, steps=1500).training["curve"][: len(first.training["curve"])]
        == first.training["curve"]
    )
    assert np.load("run/checkpoint.npz")["optimizer0/0/step"] > updates > 0


@pytest.mark.parametrize(("stop", "code"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
def test_a_killed_command_leaves_a_run_that_loads_and_resumes(stop, code, cli):
    command = [
        sys.executable,
        "-m",
        "ee_agents",
        "train",
        "--algorithm=hybrid",
        "--steps=60000",
        "--n-subcarriers=4",
        "--out=run",
    ]
    record = Path("run/run.json")
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while not (record.exists() and json.loads(record.read_text())["steps_done"]):
            assert process.poll() is None
            time.sleep(0.02)
        process.send_signal(signal.SIGSTOP)  # So that it cannot finish meanwhile.
        _, _, errors = cli("train", "--overwrite", "--steps=1", "--out=run")
        process.send_signal(stop)
        process.send_signal(signal.SIGCONT)
        assert "another run is training in run" in errors[0]
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode == code
    done = ee_agents.load("run").training["steps_done"]
    assert cli("train", "--resume", "--out=run", "--steps", done + 3000)[0] == 0
    assert ee_agents.load("run").training["steps_done"] >= done + 3000
    assert not list(Path("run").glob(".*"))  # No lock and no temporary file is left.


def test_a_failed_write_leaves_the_last_checkpoint_whole(saved, monkeypatch):
    before = {path.name: path.read_bytes() for path in Path("run").iterdir()}

    def fill_the_disk(file, **_):
        file.write(b"half")
        raise OSError("no space left")

    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        train(out="run", resume=True, steps=5000)
    assert {path.name: path.read_bytes() for path in Path("run").iterdir()} == before


def test_a_run_is_never_overwritten_unasked_nor_by_a_call_that_fails(saved):
    before = ee_agents.load("run").fingerprint
    with pytest.raises(FileExistsError, match="already holds a run"):
        train(saved, steps=1, out="run")
    with pytest.raises(ValueError, match="cannot learn about traffic"):
        train("EEClusterTraffic-v0", "hybrid", out="run", overwrite=True)
    with pytest.raises(ValueError, match=r"cannot resume with p_max_dbm 20\.0"):
        train(gym.make("EECluster-v0", p_max_dbm=20, **TINY), out="run", resume=True)
    with pytest.raises(ValueError, match="cannot resume with algorithm sac"):
        train(algorithm="SAC", out="run", resume=True)
    assert ee_agents.load("run").fingerprint == before
    assert train(saved, "hybrid", steps=1, seed=1, out="run", overwrite=True).fingerprint != before


def test_the_recorded_command_repeats_the_run(cli):
    env = gym.make(
        "EEClusterDelayed-v0", weights=[1, 2, 3, 4], objective="sum_ee", shadowing_per_subcarrier=True, **TINY
    )
    agent = train(env, "hybrid", steps=600, seed=2, proposals=3, vary={"p_out_dbm": (-10, 10)})
    assert cli(*shlex.split(agent.training["command"])[1:], "--out=again")[0] == 0
    assert ee_agents.load("again").fingerprint == agent.fingerprint


class FixedReward(EEClusterEnv):
    def step(self, action):
        observation, _, *rest = super().step(action)
        return observation, -7.0, *rest


@pytest.fixture
def register(monkeypatch):
    def add(env_id, entry_point):
        monkeypatch.setitem(
            gym.registry, env_id, EnvSpec(env_id, entry_point, kwargs=TINY | {"p_max_dbm": 20})
        )
        return env_id

    return add


def test_a_subclass_with_its_own_step_gets_a_warning(register):
    for env in (FixedReward(**TINY), register("FixedReward-v0", FixedReward)):
        with pytest.warns(UserWarning, match="the subclass FixedReward is not applied"):
            train(env, "reinforce", steps=1, net_arch=[8])


def test_an_id_that_a_user_registered_trains_as_its_settings_do(register):
    env_id = register("MyCluster-v0", gym.spec("EECluster-v0").entry_point)
    with warnings.catch_warnings(action="error"):
        mine = train(env_id, "reinforce", steps=1, net_arch=[8])
    ours = train(gym.make("EECluster-v0", p_max_dbm=20, **TINY), "reinforce", steps=1, net_arch=[8])
    assert mine.fingerprint == ours.fingerprint and mine.training["command"] == ours.training["command"]


def test_tensorboard_gets_the_learning_curve():
    agent = train(gym.make("EECluster-v0", **TINY), steps=4000, out="run", tensorboard=True)
    logged = EventAccumulator("run/tensorboard").Reload().Scalars("validation/reward")
    assert np.array([(event.step, event.value) for event in logged]) == pytest.approx(
        np.array(agent.training["curve"])
    )


def test_an_agent_that_does_not_fit_is_refused_and_one_out_of_its_range_warns(saved):
    with pytest.raises(ValueError, match="does not fit the env: n_cells is 3, but was 2"):
        ee_agents.load("run", "EECluster-v0")
    with pytest.warns(UserWarning, match="objective is sum_ee, not gee"):
        ee_agents.load("run", gym.make("EECluster-v0", objective="sum_ee", **TINY))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": 2}, "run format 2, but this ee-gym reads 1"),
        ({"layers": ["linear"] * 10**4}, "too large"),
        ({"layers": ["linear", "exec"]}, "unknown layer"),
        ({"layers": ["linear", "linear"]}, "does not hold the network"),
        ({"layers": ["linear"], "agent": "flat"}, "does not fit"),
        ({"scenario": None}, "'scenario' is missing or of the wrong kind"),
        ({"scenario": {"n_cells": 10**9}}, "n_cells must be"),
    ],
)
def test_a_damaged_record_is_refused_by_name(saved, changes, message):
    Path("run/run.json").write_text(json.dumps(json.loads(Path("run/run.json").read_text()) | changes))
    with pytest.raises(ValueError, match=message):
        ee_agents.load("run", saved)


def test_damaged_weights_are_refused_by_name(saved):
    weights = dict(np.load("run/weights.npz"))
    for value, message in ((weights["0.bias"] * np.nan, "NaN"), (np.array([print]), "pickled")):
        np.savez("run/weights.npz", **weights | {"0.bias": value})
        with pytest.raises(ValueError, match=message):
            ee_agents.load("run")


def test_other_subcarriers_get_a_warning_and_move_the_range_of_the_power_limit():
    def caveat(p_max_dbm):
        env = gym.make("EECluster-v0", **TINY | {"n_subcarriers": 20, "p_max_dbm": p_max_dbm})
        with pytest.warns(UserWarning, match="n_subcarriers is 20, not 2"):
            return ee_agents.load("run", env).caveat

    train(gym.make("EECluster-v0", **TINY), "hybrid", steps=1, vary={"p_max_dbm": (34, 36)}, out="run")
    assert "p_max_dbm" not in caveat(45)
    assert "p_max_dbm is 35.0, outside 44 to 46" in caveat(35)


def test_a_resume_that_contradicts_the_run_is_refused(cli):
    assert cli("train", "--env=EEClusterDense-v0", "--algorithm=hybrid", "--steps=100", "--out=run")[0] == 0
    assert "site_distance_m 1732" in cli("train", "--resume", "--out=run", "--env=EECluster-v0")[2][0]
    assert "has done" in cli("train", "--resume", "--out=run", "--steps=5")[2][0]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_hyperparameters_are_used_recorded_resumed_and_repeated_by_the_command(algorithm, cli):
    env, steps = gym.make("EECluster-v0", **TINY), 500
    agent = train(env, algorithm, steps=steps, net_arch=(8, 5), learning_rate=0.01, batch_size=128, out="run")
    assert [x.shape for name, x in np.load("run/weights.npz").items() if "bias" in name][:2] == [(8,), (5,)]
    assert (
        agent.training["options"].items()
        >= {"net_arch": [8, 5], "learning_rate": 0.01, "batch_size": 128}.items()
    )
    assert cli(*shlex.split(agent.training["command"])[1:], "--out=again")[0] == 0
    assert ee_agents.load("again").fingerprint == agent.fingerprint
    assert (
        train(env, algorithm, steps=steps, net_arch=(8, 5), batch_size=128).fingerprint != agent.fingerprint
    )
    with pytest.raises(
        ValueError, match=r"cannot resume with learning_rate 0\.1: the run was started with 0\.01"
    ):
        train(out="run", resume=True, learning_rate=0.1)
    resumed = train(out="run", resume=True, steps=agent.training["steps_done"] + 1).training
    assert len(resumed["curve"]) > len(agent.training["curve"])
    assert resumed["options"] == agent.training["options"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"buffer_size": 10}, "buffer_size is no hyperparameter of 'ppo' here, which has learning_rate"),
        ({"lr": 0.1}, "unexpected keyword argument 'lr'; the hyperparameters are learning_rate"),
        ({"p_max_dbm": 10}, "it is a setting, for gym.make"),
        ({"net_arch": []}, "widths of 1 to"),
    ],
)
def test_a_hyperparameter_that_would_have_no_effect_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        train(**options)


@pytest.mark.parametrize("algorithm", ["ppo", "hybrid", "sac"])
def test_training_neither_changes_nor_depends_on_the_callers_global_state(algorithm):
    def states():
        return pickle.dumps((random.getstate(), np.random.get_state(), torch.get_rng_state().numpy()))  # noqa: NPY002

    env = gym.make("EECluster-v0", **TINY)
    usual = train(env, algorithm, steps=100)
    expected, before = usual.predict(observations(env))[0], states()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.no_grad():
            train(env, algorithm, steps=100, out="run")
        assert np.array_equal(ee_agents.load("run").predict(observations(env))[0], expected)
        train(env, algorithm, steps=100, seed=6)
        assert torch.get_default_dtype() == torch.float64 and states() == before
    finally:
        torch.set_default_dtype(torch.float32)
