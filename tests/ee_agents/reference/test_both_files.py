"""What both reference files promise to someone who runs or copies them."""

import ast
import importlib
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch

import ee_agents
import ee_gym
from ee_agents.reference import reinforce
from ee_agents.reference import reinforce_queues as queues
from ee_gym.env import EEClusterEnv
from ee_gym.support import limits

both_files = pytest.mark.parametrize("file", [reinforce, queues], ids=["full buffers", "queues"])
TINY = {"n_cells": 2, "n_subcarriers": 2, "users_per_cell": 2, "episode_frames": 4}
SETTINGS = {reinforce: TINY, queues: TINY | {"arrival_rate_bps": 5e5}}
SMALL = {reinforce: {"width": 4, "depth": 1, "batch_size": 8}, queues: {"width": 4, "n_stations": 8}}


def source_of(file):
    return Path(file.__file__).read_text(encoding="utf-8")


def trained_weights(file, env_id, settings):
    policy = file.train(env_id, settings, frames=1, **SMALL[file])
    return torch.nn.utils.parameters_to_vector(policy.parameters()).tolist()


def random_policy(file):
    policy = file.Trainer(file.Config(**SMALL[file]), np.random.default_rng(0)).policy
    generator = torch.Generator().manual_seed(0)
    for name, parameter in policy.named_parameters():
        if name.endswith("head.weight"):
            parameter.data.normal_(0, 0.05, generator=generator)
    return policy


def action_of(agent, observation):
    return agent(observation) if callable(agent) else agent.predict(observation)[0]


@pytest.fixture
def register(monkeypatch):
    def register_mine(**spec):
        monkeypatch.setitem(gym.registry, "Mine-v0", gym.envs.registration.EnvSpec("Mine-v0", **spec))
        return "Mine-v0"

    return register_mine


@both_files
def test_a_file_uses_only_public_names(file):
    nodes = list(ast.walk(ast.parse(source_of(file))))
    used = {
        (node.module, one.name) for node in nodes if isinstance(node, ast.ImportFrom) for one in node.names
    }
    used |= {(ast.unparse(node.value), node.attr) for node in nodes if isinstance(node, ast.Attribute)}
    imported = {one.name for node in nodes if isinstance(node, ast.Import) for one in node.names}
    assert {name for name in imported if name.startswith("ee_")} == {"ee_agents"}
    ours = {(module, name) for module, name in used if module.startswith("ee_")}
    assert ours == {("ee_gym", "Problem"), ("ee_agents", "compare")}
    assert all(name in importlib.import_module(module).__all__ for module, name in ours)
    of_envs = {name for owner, name in used if owner.endswith(("env", "envs", "unwrapped", "vector"))}
    gymnasiums = {"unwrapped", "spec", "observation_space", "num_envs", "reset", "step"}
    own = {"vector", "observations"}
    methods = {"decode", "problem_from", "action_for", "preview"}
    assert of_envs - gymnasiums - own <= methods | {"objective", "arrival_rate_bps", "episode_frames"}
    assert {name for _, name in used if name.startswith("_")} == {"__init__"}


@pytest.mark.parametrize(
    ("file", "options"),
    [
        (reinforce, {"objective": "prod_ee"}),
        (reinforce, {"objective": "SumEE", "weights": [1, 4, 2, 1]}),
        (reinforce, {"p_max_dbm": 5, "constraint": "per_bs"}),
        (reinforce, {"static_power_w": 0.02}),
        (queues, {"static_power_w": 0.02}),
        (queues, {"backlog_price": 3, "queue_packets": 20}),
    ],
)
def test_an_agent_follows_settings_that_change_after_it_was_built(file, options):
    policy = random_policy(file)
    env, fresh = (gym.make("EECluster-v0", **SETTINGS[file] | given) for given in ({}, options))
    agent = file.as_agent(policy, env)
    env.reset(seed=0)
    observation, *_ = env.step(np.full(4, -1.0))  # The queues then hold bits.
    before = action_of(agent, observation)
    env.reset(options=options)
    after = action_of(agent, observation)
    assert np.array_equal(after, action_of(file.as_agent(policy, fresh), observation))
    assert after != pytest.approx(before, abs=1e-4)


@pytest.mark.slow
def test_training_follows_an_objective_that_changes_between_updates():
    config, rng = reinforce.Config(**SMALL[reinforce]), np.random.default_rng(0)
    trainer, envs = reinforce.Trainer(config, rng), reinforce.TrainingEnvs("EECluster-v0", TINY, config, rng)
    assert trainer.update(envs, 0, rng)["share_on"] < 0.9
    envs.observations, _ = envs.vector.reset(options={"objective": "prod_ee"})
    assert trainer.update(envs, 0, rng)["share_on"] == 1


@pytest.mark.slow
@both_files
@pytest.mark.parametrize("entry_point", ["ee_gym.env:EEClusterEnv", EEClusterEnv])
def test_an_id_with_only_our_entry_point_trains_as_its_settings_do(file, entry_point, register):
    mine = register(entry_point=entry_point, kwargs=SETTINGS[file] | {"objective": "SumEE"})
    expected = trained_weights(file, "EECluster-v0", SETTINGS[file] | {"objective": "sum_ee", "p_max_dbm": 9})
    assert trained_weights(file, mine, {"p_max_dbm": 9}) == expected


@pytest.mark.slow
@both_files
def test_the_channels_of_an_id_are_trained_on_their_training_part(file, register):
    gain = np.random.default_rng(0).lognormal(6, 1, (40, 2, 2, 2))
    channels = ee_gym.load_channels(gain, kind="gain", axes="frames subcarriers cells users", serving=[0, 1])
    settings = {"channels": channels, "episode_frames": 2}
    settings |= {"arrival_rate_bps": 5e6} if file is queues else {}
    weights = trained_weights(file, register(entry_point=EEClusterEnv, kwargs=settings), {})
    assert weights == trained_weights(file, "EECluster-v0", settings | {"channel_part": "training"})
    assert weights != trained_weights(file, "EECluster-v0", settings | {"channel_part": "all"})


@both_files
def test_an_id_of_a_subclass_is_refused_and_not_replaced_by_the_stock_env(file, register):
    mine = register(entry_point=type("Subclass", (EEClusterEnv,), {}), kwargs=SETTINGS[file])
    with pytest.raises(ValueError, match="would leave out the class or the wrappers of Mine-v0"):
        trained_weights(file, mine, {})


@both_files
def test_pasted_into_a_notebook_a_file_only_defines_its_names(file, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["ipykernel_launcher.py", "-f", "kernel.json"])
    cell = {"__name__": "__main__"}
    exec(source_of(file), cell)
    assert {"train", "as_agent"} <= cell.keys() and capsys.readouterr() == ("", "")


@both_files
def test_a_trainer_leaves_the_seeds_of_the_cpu_and_the_gpus_alone(file, monkeypatch):
    gpu_seeds, state = [], torch.get_rng_state()
    monkeypatch.setattr(torch.cuda, "manual_seed_all", gpu_seeds.append)
    random_policy(file)
    assert not gpu_seeds and torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("env_id", "settings", "options", "message"),
    [
        ("EECluster-v0", {}, {"batch_size": 2**20}, r"batch_size=1048576.* too large"),
        ("EECluster-v0", TINY, {"batch_size": 2**20, "width": 1}, "batch_size=1048576 needs 262,144 envs"),
        ("EECluster-v0", {}, {"width": 2048}, "width 2048 and depth 6 is too large"),
        ("EEClusterTraffic-v0", {}, {"width": 4096}, "width 4096 is too large"),
        ("EEClusterTraffic-v0", {}, {"batch_size": 2**20, "width": 512}, r"batch_size=1048576.* too large"),
        ("EEClusterTraffic-v0", {"episode_frames": 10**5}, {}, r"episode_frames=100000.* too large"),
        ("EEClusterSleep-v0", {"users_per_cell": 30}, {}, r"users_per_cell=30.* too large"),
    ],
)
def test_what_cannot_fit_in_memory_is_refused_by_name(env_id, settings, options, message):
    file, n_layers = (reinforce, 6) if env_id == "EECluster-v0" else (queues, 3)
    with pytest.raises(ValueError, match=message):
        file.train(env_id, settings, frames=1, **options)

    options = dict(options)
    widths = [options.pop("width", file.Config.width)] * n_layers
    with pytest.raises(ValueError, match=message) as refusal:
        ee_agents.train(gym.make(env_id, **settings), "reinforce", net_arch=widths, out="run", **options)
    assert ("net_arch" in str(refusal.value)) == (widths[0] >= 2048) and not Path("run").exists()


def test_the_files_have_the_limits_of_the_package():
    assert reinforce.MAX_BYTES == queues.MAX_BYTES == 8 * limits.MAX_HELD_VALUES
    assert reinforce.MAX_ENVS == limits.MAX_ENVS
