"""`train` and `load` with the reference agent."""

import shlex

import gymnasium as gym
import numpy as np
import pytest
import torch

import ee_agents
import ee_gym
from ee_agents.reference import reinforce
from ee_agents.training import runs
from ee_agents.training.ranges import check_ranges, draw_scenarios
from ee_gym.unwrapping import make_scenario
from helpers import TINY

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("validate_on_few_drops")]
SMALL = {"net_arch": [8, 8], "batch_size": 32, "progress": False}
VARY = {
    "objective": ["GEE", "prod-ee"],
    "constraint": ["per_subcarrier", "per_bs"],
    "n_cells": (1, 3),
    "users_per_cell": (1, 4),
    "n_subcarriers": (1, 4),
    "weights": (1, 4),
}


def train(env="EECluster-v0", **options):
    return ee_agents.train(env, "reinforce", **SMALL | {"steps": 8} | options)


def test_train_runs_the_files_own_update_and_its_agent_acts_as_the_file_does(monkeypatch):
    trainers, update = [], reinforce.Trainer.update
    monkeypatch.setattr(
        reinforce.Trainer, "update", lambda *given: trainers.append(given[0]) or update(*given)
    )
    env = gym.make("EECluster-v0", **TINY, constraint="per_bs", p_max_dbm=10, scheduling="agent")
    agent, observation = train(env, steps=24), env.reset(seed=0)[0]
    assert len(trainers) == 3 and agent.training["steps_done"] == 24
    assert agent.predict(observation)[0] == pytest.approx(
        reinforce.as_agent(trainers[0].policy, env)(observation), abs=1e-5
    )


@pytest.mark.filterwarnings("ignore:.*was not trained for this env")
def test_a_run_over_sizes_and_choices_resumes_exactly_and_its_command_repeats_it(monkeypatch, cli):
    unbroken, save_run = train(steps=40, vary=VARY, seed=1), runs.save_run

    def save_and_stop(folder, record, *others):
        save_run(folder, record, *others)
        if len(record.curve) == 1:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(runs, "save_run", save_and_stop)
        train(steps=40, vary=VARY, seed=1, out="run")
    assert 0 < ee_agents.load("run").training["steps_done"] < 40
    assert ee_agents.train(out="run", resume=True, progress=False).fingerprint == unbroken.fingerprint
    assert cli(*shlex.split(unbroken.training["command"])[1:], "--out=again")[0] == 0
    assert ee_agents.load("again").fingerprint == unbroken.fingerprint

    def caveat(**settings):
        return ee_agents.load("run", gym.make("EECluster-v0", n_subcarriers=3, **settings)).caveat

    assert caveat(objective="prod_ee", constraint="per_bs", weights=[10, 20, 40] * 3) == ""
    assert "objective is sum_ee, not gee or prod_ee" in caveat(objective="sum_ee")
    assert "weights differ by more than a factor of 4" in caveat(weights=[1, 2, 5] * 3)


def test_the_drawn_scenarios_cover_the_choices_sizes_and_weights():
    scenario = make_scenario("EECluster-v0")
    ranges = check_ranges(VARY | {"channel_model": ["paper", "paper", "paper", "UMa"]}, scenario)
    drawn = draw_scenarios(scenario, ranges, 40, np.random.default_rng(0))
    assert [one.objective for one in drawn].count("prod_ee") == 20
    assert [one.settings()["channel_model"] for one in drawn].count("uma") == 10
    assert {one.n_subcarriers for one in drawn} == {1, 2, 3, 4}
    weights = [one.weights for one in drawn if one.weights is not None]
    assert 10 < len(weights) < 30 and 1 <= min(map(min, weights)) < 1.2 and 3.5 < max(map(max, weights)) <= 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"env": "EEClusterMinRate-v0"}, "does not learn minimum rates; use .* 'ppo'"),
        ({"net_arch": [8, 16]}, "all have one width"),
        ({"vary": {"objective": "gee"}}, "objective varies over a list of choices"),
        ({"vary": {"objective": ["gee", "speed"]}}, "unknown objective 'speed'"),
        ({"vary": {"weights": (0, 1)}}, "must start above 0"),
        ({"vary": {"channel_model": ["uma"], "shadowing_db": (2, 4)}}, "shadowing_db has no effect"),
    ],
)
def test_what_it_cannot_do_is_refused_before_training(options, message):
    with pytest.raises(ValueError, match=message):
        train(**options)


def test_the_older_agents_cannot_vary_choices():
    with pytest.raises(ValueError, match="'graph' cannot vary objective; use 'reinforce'"):
        ee_agents.train("EECluster-v0", "graph", vary={"objective": ["gee", "sum_ee"]})


def test_it_trains_on_own_channels_with_missing_links_and_unsorted_users():
    gain = np.random.default_rng(0).lognormal(6, 1, (20, 2, 2, 3)) * [[1, 0, 1], [0.01, 1, 0]]
    channels = ee_gym.load_channels(
        gain, kind="gain", axes="frames subcarriers cells users", serving=[0, 1, 0]
    )
    env = gym.make("EECluster-v0", channels=channels, episode_frames=2)
    action = train(env).predict(env.reset(seed=0)[0])[0]
    assert np.isfinite(action).all() and np.ptp(action) > 0


def test_it_acts_whatever_torchs_default_type_and_leaves_the_global_generator_alone():
    env = gym.make("EECluster-v0", **TINY)
    observation, state = env.reset(seed=0)[0], torch.get_rng_state()
    torch.set_default_dtype(torch.float64)
    try:
        action = train(env, out="run").predict(observation)[0]
        assert ee_agents.load("run").predict(observation)[0] == pytest.approx(action)
    finally:
        torch.set_default_dtype(torch.float32)
    assert torch.equal(state, torch.get_rng_state())
