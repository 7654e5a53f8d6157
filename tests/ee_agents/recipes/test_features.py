"""What the shared network sees of a slot."""

import gymnasium as gym
import numpy as np
import pytest
import torch

from ee_agents.env_record import EnvRecord
from ee_agents.recipes.features import SlotFeatures
from ee_agents.recipes.traceable_features import TraceableFeatures


def features_for(env):
    return SlotFeatures(EnvRecord.of(env.unwrapped.scenario))


def slots_of(env, *sections):
    observation = np.concatenate([np.ravel(section) for section in sections], dtype=np.float32)
    features, neighbours = features_for(env)(torch.tensor(observation)[None])
    return features[0].numpy(), neighbours[0].numpy()


def at_reference(**settings):
    """An env whose reference power is the one at which gains are not shifted."""
    return gym.make("EECluster-v0", n_subcarriers=1, static_power_w=38 * 10**-1.9, **settings)


def test_a_slot_sees_its_own_cell_first_and_each_cells_best_users_in_order():
    gain = [[0.1, 0.9, 0.5, -0.3], [-0.4, -0.6, -5.0, 0.7]]
    features, neighbours = slots_of(at_reference(n_cells=2, users_per_cell=[3, 1]), gain)
    first = 2.5 * np.array([0.9, -0.6, 0.5, -2.0, -0.3, 0.7, -0.3, 0.7])
    second = 2.5 * np.array([0.7, -0.3, 0.7, -0.3, -0.6, 0.9, -2.0, 0.5])
    np.testing.assert_allclose(features, [[*first, 0.9, 0.8], [*second, 0.7, 0.8]], atol=1e-5)
    assert neighbours.tolist() == [[0, 1], [1, 0]]


def test_a_slot_sees_the_stations_with_the_strongest_link_in_either_direction():
    gain = np.where(np.eye(5), 1, -1.0)
    gain[3, 0], gain[0, 2] = -0.2, -0.5
    assert slots_of(at_reference(n_cells=5, users_per_cell=1), gain)[1][0].tolist() == [0, 3, 2, 1]


@pytest.mark.parametrize(("objective", "best"), [("gee", 0.9), ("sum_ee", 0.5)])
def test_weights_rank_the_users_only_where_they_count(objective, best):
    env = at_reference(n_cells=1, users_per_cell=2, weights=[1, 4], objective=objective)
    assert slots_of(env, [0.9, 0.5])[0][0, -1] == pytest.approx(best, abs=1e-5)


def test_stale_reports_are_seen_as_the_expected_gain_beside_the_long_term_one():
    env = at_reference(n_cells=1, users_per_cell=1, estimation_error=0.25)
    expected = np.log10(0.75 * 10**2 + 0.25 * 10**0) / 2
    np.testing.assert_allclose(slots_of(env, [1.0], [0.0])[0][0, :2], [2.5 * expected, 0], atol=1e-5)


def test_static_powers_tell_the_stations_apart_in_sum_ee_but_not_in_gee():
    gain = np.where(np.eye(2), 1, -1.0)
    for objective, are_alike in {"gee": True, "sum_ee": False}.items():
        env = gym.make("EECluster-v0", n_cells=2, n_subcarriers=1, users_per_cell=1, objective=objective)
        assert np.allclose(*slots_of(env, gain)[0]) == are_alike


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"n_cells": 1, "users_per_cell": 1, "n_subcarriers": 1},
        {"estimation_error": 0.2, "shadowing_per_subcarrier": True, "n_subcarriers": 2},
        {
            "n_cells": 5,
            "users_per_cell": [1, 4, 2, 1, 3],
            "objective": "sum_ee",
            "weights": list(range(1, 12)),
            "p_max_dbm": [9, 20, 20, 30, 9],
            "doppler_hz": 10,
            "delay_frames": 1,
        },
    ],
    ids=["default", "one slot", "noisy reports", "uneven cells"],
)
def test_the_features_in_torch_equal_the_compiled_ones_and_have_a_gradient(settings):
    envs = gym.make_vec("EECluster-v0", 6, **settings)
    observations = torch.tensor(envs.reset(seed=0)[0])
    observations[0] = 0.5  # Every ranking is a tie.
    slots = TraceableFeatures(EnvRecord.of(envs.scenario))
    compiled, in_torch = slots(observations), slots(observations.requires_grad_())
    torch.testing.assert_close(in_torch, compiled)
    (gradient,) = torch.autograd.grad(in_torch.features.sum(), observations)
    assert gradient.isfinite().all() and gradient.any(dim=1).all()
