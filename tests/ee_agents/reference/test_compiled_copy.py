"""The compiled forward pass behind `predict`, against the reference file that defines it."""

import gymnasium as gym
import numba
import numpy as np
import pytest
import torch

import ee_agents
import ee_gym
from ee_agents.reference import reinforce
from ee_agents.training.reinforce import vector_math
from ee_agents.training.reinforce.agent import ReinforceAgent, ReinforceNetwork
from helpers import OBJECTIVES

UNEQUAL = {"users_per_cell": [1, 2, 6], "weights": [1, 0, 3, 1, 2, 4, 1, 0.5, 2], "n_subcarriers": 5}


def random_policy(width=10, depth=2):
    """Unlike in a new policy, the head is not 0, so every weight counts."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        policy = reinforce.PolicyNetwork(width, depth)
        policy.head.weight.data.normal_(0, width**-0.5)
    policy.head.bias.data = torch.tensor([0.3, -0.2])
    return policy


def compiled_agent(policy, envs):
    return ReinforceAgent(ReinforceNetwork(policy), envs.scenario)


def equal_actions(policy, **settings):
    """Return the reference's actions in some frames, after checking that the compiled copy's are equal."""
    envs = gym.make_vec("EECluster-v0", 16, **settings)
    observations, _ = envs.reset(seed=0)
    expected = reinforce.as_agent(policy, envs)(observations)
    assert compiled_agent(policy, envs).predict(observations)[0] == pytest.approx(expected, abs=2e-5)
    return expected


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("constraint", ["per_subcarrier", "per_bs"])
@pytest.mark.parametrize("p_max_dbm", [15, 35])
@pytest.mark.parametrize("scheduling", ["rule", "agent"])
def test_it_acts_as_the_reference_in_unequal_cells(objective, constraint, p_max_dbm, scheduling):
    settings = {"objective": objective, "constraint": constraint, "p_max_dbm": p_max_dbm}
    settings |= UNEQUAL | {"scheduling": scheduling}
    policy, envs = random_policy(), gym.make_vec("EECluster-v0", 16, **settings)
    _, logit = policy(reinforce.constants_of(envs), envs.decode(envs.reset(seed=1)[0])["gain"])
    policy.head.bias.data[1] -= logit.mean().item() / reinforce.LOGIT_SCALE  # About half are then off.
    levels = equal_actions(policy, **settings)[:, :15]
    assert len(np.unique(levels)) > 10 and (levels == -1).any() == (objective != "prod_ee")


@pytest.mark.parametrize(("width", "depth"), [(1, 1), (7, 0), (33, 3), (64, 8)])
def test_it_acts_as_the_reference_at_any_width_and_depth(width, depth):
    assert np.ptp(equal_actions(random_policy(width, depth), objective="prod_ee")) > 0.01


@pytest.mark.filterwarnings("ignore:.*was not trained for this env")
@pytest.mark.parametrize(
    "settings",
    [
        {"n_cells": 1, "users_per_cell": 1, "n_subcarriers": 1},
        {"n_cells": 7, "site_distance_m": 500, "n_subcarriers": 19},
        {"n_cells": 19, "users_per_cell": 2, "constraint": "per_bs", "p_max_dbm": 20},
        {"doppler_hz": 10, "delay_frames": 1, "scheduling": "agent"},
        {"static_power_w": [0.1, 1, 3], "amplifier_factor": [2, 4, 8], "objective": "sum_ee"},
    ],
    ids=str,
)
def test_the_shipped_weights_act_as_in_the_reference(settings):
    shipped = ee_agents.pretrained("reinforce", "EECluster-v0")._network._layers
    assert np.ptp(equal_actions(shipped, **settings)) > 0.01


def test_it_acts_as_the_reference_with_unsorted_users_and_missing_or_extreme_links():
    rng = np.random.default_rng(0)
    gain = rng.lognormal(6, 10, (64, 4, 2, 5))
    gain[..., 0, 0] = gain[..., 1, 1] = 0  # Both are interfering links.
    serving, axes = [1, 0, 1, 1, 1], "frames subcarriers cells users"
    channels = ee_gym.load_channels(gain.clip(max=1e17), kind="gain", axes=axes, serving=serving)
    assert np.ptp(equal_actions(random_policy(), channels=channels, episode_frames=1)) > 0.01


def test_it_caps_large_messages_as_the_reference_does():
    policy = random_policy()
    policy.layers[0].messages.bias.data += 30 * torch.arange(16).remainder(2)
    assert np.ptp(equal_actions(policy, objective="prod_ee")) > 0.01


def test_it_caps_large_powers_as_the_reference_does():
    """Under a budget the powers' ratios count, so the cap shows even though all are scaled down."""
    policy, envs = random_policy(), gym.make_vec("EECluster-v0", 16, objective="prod_ee", constraint="per_bs")
    mean, _ = policy(reinforce.constants_of(envs), envs.decode(envs.reset(seed=1)[0])["gain"])
    policy.head.bias.data[0] += reinforce.MAX_EXPONENT - mean.mean().item()
    assert np.ptp(equal_actions(policy, objective="prod_ee", constraint="per_bs")) > 0.01


def test_a_frames_action_does_not_depend_on_its_batch_or_on_the_arrays_layout():
    envs = gym.make_vec("EECluster-v0", 3)
    agent, (observations, _) = compiled_agent(random_policy(), envs), envs.reset(seed=0)
    together = agent.predict(np.asfortranarray(observations))[0]
    observations.flags.writeable = False
    assert np.array_equal(together, [agent.predict(observation)[0] for observation in observations])


@pytest.mark.parametrize("name", ["layers.0.messages.bias", "layers.1.hidden.weight"])
def test_a_weight_that_is_nan_is_not_hidden(name):
    policy, envs = random_policy(), gym.make_vec("EECluster-v0", 1)
    policy.get_parameter(name).data[0] = torch.nan
    assert np.isnan(compiled_agent(policy, envs).predict(envs.reset(seed=0)[0])[0]).all()


@numba.njit
def exp_and_log(x):
    return vector_math.exp(x), vector_math.log(vector_math.exp(x))


def test_exp_and_log_are_nearly_as_accurate_as_float32_allows():
    x = np.linspace(-80, 80, 2001, dtype=np.float32)
    exponentials, logarithms = np.array([exp_and_log(value) for value in x], float).T
    # An argument's own rounding is |x| ε, which exp turns into a relative error.
    tolerance = (2 + abs(x)) * np.finfo(np.float32).eps
    assert (abs(exponentials / np.exp(x, dtype=float) - 1) < tolerance).all()
    assert (abs(logarithms - np.log(exponentials)) < tolerance).all()
