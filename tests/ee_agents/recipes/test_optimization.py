"""The recipes' learning rate and optimizer."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

from ee_agents.learning.muon import MuonWithAdam
from ee_agents.recipes.networks import mlp
from ee_agents.recipes.optimization import DecayInEachCall, SlotOptimizer


def rates_in_calls(updates_in_each):
    """The rates that `learn(..., reset_num_timesteps=False)` gets. It asks twice for each update."""
    schedule, done, calls = DecayInEachCall(100.0), 0, []
    assert schedule(1) == 100
    for count in updates_in_each:
        progress = [1 - (done + update) / (done + count) for update in range(1, count + 1)]
        calls.append([(schedule(one), schedule(one))[1] for one in progress])
        done += count
    return calls


def test_the_rate_decays_from_its_peak_in_every_call():
    np.testing.assert_allclose(rates_in_calls([4] * 60), [[100, 67, 34, 1]] * 60)
    assert rates_in_calls([1000, 3])[1] == pytest.approx([100, 50.5, 1])


def test_calls_of_a_single_update_get_the_mean_rate():
    assert rates_in_calls([1] * 3) == [[50.5]] * 3


class ReleasedOptimizer(MuonWithAdam):
    min_width = 3


def network():
    torch.manual_seed(0)
    return mlp([7, 3, 2], nn.SiLU, 1)


def weights_after_steps(module, optimizer):
    for inputs in torch.randn((3, 5, 7), generator=torch.Generator().manual_seed(1)):
        optimizer.zero_grad()
        module(inputs).square().sum().backward()
        optimizer.step()
    return nn.utils.parameters_to_vector(module.parameters())


def test_one_group_holds_every_weight_and_only_hidden_layers_get_muon():
    ours, theirs = network(), network()
    optimizer = SlotOptimizer(ours.parameters(), lr=0.1)
    expected = weights_after_steps(theirs, ReleasedOptimizer(theirs.parameters(), lr=0.1))
    assert torch.equal(weights_after_steps(ours, optimizer), expected)
    (group,) = optimizer.param_groups
    assert ["momentum_buffer" in optimizer.state[one] for one in group["params"]] == [True, *[False] * 3]


def test_a_copy_and_a_saved_state_go_on_exactly_like_the_original():
    module = network()
    optimizer = SlotOptimizer(module.parameters(), lr=0.1)
    weights_after_steps(module, optimizer)
    copied, restored = copy.deepcopy((module, optimizer)), copy.deepcopy(module)
    reloaded = SlotOptimizer(restored.parameters())
    reloaded.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    expected = weights_after_steps(module, optimizer)
    assert torch.equal(weights_after_steps(*copied), expected)
    assert torch.equal(weights_after_steps(restored, reloaded), expected)


def test_the_state_of_earlier_releases_gives_each_parameter_its_own_moments():
    module = network()
    released, optimizer = ReleasedOptimizer(module.parameters(), lr=0.1), SlotOptimizer(module.parameters())
    weights_after_steps(module, released)
    optimizer.load_state_dict(released.state_dict())
    hidden, *others = module.parameters()
    assert hidden not in optimizer.state and optimizer.param_groups[0]["lr"] == 0.1
    torch.testing.assert_close(
        [optimizer.state[one] for one in others], [released.state[one] for one in others]
    )


def test_a_step_returns_the_loss_of_its_closure():
    weight = nn.Parameter(torch.ones(1))

    def closure():
        loss = 3 * weight.sum()
        loss.backward()
        return loss

    assert SlotOptimizer([weight], lr=0.1).step(closure) == 3 and weight.item() == pytest.approx(0.9)
