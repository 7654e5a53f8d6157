"""examples/without_rl.py, and the leaderboard's section that runs it."""

import gymnasium as gym
import numpy as np
import pytest

import ee_baselines
from boards import without_rl
from boards.without_rl import example
from boards.workshop import Workshop
from helpers import frames, value_of

pytestmark = pytest.mark.slow
SMALL = {"n_cells": 2, "n_subcarriers": 8, "users_per_cell": 1, "site_distance_m": 500}


@pytest.mark.parametrize("train", [example.imitate, example.ascend], ids=["imitation", "ascent"])
def test_training_closes_part_of_the_gap_from_any_constant_to_the_solver(train, monkeypatch):
    monkeypatch.setattr(example, "TRAINING_FRAMES", 300)
    env, unseen = gym.make("EECluster-v0", episode_frames=1, **SMALL), frames(200, seed=1000, **SMALL)

    def gee_of(network):
        return value_of(unseen, network(example.features_of(unseen)).detach().numpy(), "gee").mean()

    shares = np.geomspace(1e-3, 1, 16)
    constant = max(value_of(unseen, share * unseen.limit_w, "gee").mean() for share in shares)
    gap = ee_baselines.solve(unseen, "gee", method="search").value.mean() - constant
    untrained, trained = gee_of(example.PowerNetwork(env, 0)), gee_of(train(env, 0, steps=200))
    assert untrained < constant and trained > constant + 0.3 * gap


def test_the_env_radiates_the_networks_powers():
    env = gym.make("EECluster-v0", **SMALL)
    network, observation = example.PowerNetwork(env, 0), env.reset(seed=1)[0]
    power_w = network(example.features_of(env.unwrapped.problem)).detach().numpy()
    assert env.step(network.act(observation))[-1]["power_w"] == pytest.approx(power_w, rel=1e-4)


def test_a_budget_that_the_network_would_exceed_is_refused():
    with pytest.raises(ValueError, match="per_subcarrier"):
        example.PowerNetwork(gym.make("EECluster-v0", constraint="per_bs"), 0)


def test_the_leaderboard_reuses_weights_only_for_the_same_settings(tmp_path, capsys):
    shop = Workshop(tmp_path, quick=True, jobs=1, figures=tmp_path, munich=tmp_path)
    actions, n_trained = [], []
    for env_id in ("EECluster-v0", "EECluster-v0", "EEClusterDense-v0"):
        env = shop.make(env_id)
        policies = without_rl.learned_policies(shop, env)
        actions.append([tuple(seeds[0](env.reset(seed=0)[0])) for seeds in policies.values()])
        n_trained.append(capsys.readouterr().out.count("of training"))
    assert n_trained == [2, 0, 2]
    assert actions[0] == actions[1] and len(set(actions[0])) == 3
