"""The one file of the reference agent, by itself."""

import itertools
import json
import runpy
import shutil
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch

import ee_agents
import ee_gym
from ee_agents.reference import reinforce
from ee_baselines import solve
from helpers import OBJECTIVES, TINY, functions_called

DENSE = {"n_cells": 2, "n_subcarriers": 2, "users_per_cell": 2, "site_distance_m": 500}


def copies_of_one_frame(count, **settings):
    config = reinforce.Config(batch_size=count * 4)
    envs = reinforce.TrainingEnvs("EECluster-v0", DENSE | settings, config, np.random.default_rng(0))
    envs.observations, _ = envs.vector.reset(seed=[3] * count)
    problem = envs.vector.problem
    return envs, problem.with_gain(problem.gain[0])


def estimated_gradient(envs, mean, logit):
    means, logits = (one.expand(len(envs.observations), 2, 2) for one in (mean, logit))
    constants, rng = reinforce.constants_of(envs.vector), np.random.default_rng(0)
    advantages, _ = reinforce.estimate_advantages(envs, constants, means, logits, 0.02, rng)
    loss = reinforce.policy_gradient_loss(means, logits, 0.02, advantages)
    return torch.stack(torch.autograd.grad(-loss, (mean, logit))).numpy()


def exact_value(problem, power_w, objective):
    user = ee_gym.schedule(problem, power_w.detach(), objective)
    return ee_agents.evaluate_torch(problem, power_w.double(), user)[objective]


def test_the_estimator_has_the_exact_gradient_of_the_expected_reward_as_its_mean(monkeypatch):
    envs, problem = copies_of_one_frame(2000)
    monkeypatch.setattr(reinforce, "subcarrier_rewards", lambda _, info: info["slot_rate"].sum(-1) / 1e6)
    reference_w = reinforce.constants_of(envs.vector).reference_w
    mean = torch.tensor([[0.5, -1], [0, 1]], requires_grad=True)
    logit = torch.tensor([[1, -0.5], [0, 2]], requires_grad=True)
    expected = 0
    for is_on in torch.tensor(list(itertools.product([False, True], repeat=4))).view(-1, 2, 2):
        probability = torch.where(is_on, logit, -logit).sigmoid().prod()
        expected += probability * exact_value(problem, reference_w * mean.exp() * is_on, "sum_rate")
    exact = torch.stack(torch.autograd.grad(expected / 1e6 / 4, (mean, logit))).numpy()  # For each slot.
    for estimate, truth in zip(estimated_gradient(envs, mean, logit), exact, strict=True):
        assert estimate == pytest.approx(truth, abs=0.04 * np.abs(truth).max().item())


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_the_subcarriers_rewards_give_the_exact_gradient_of_the_log_objective(objective):
    envs, problem = copies_of_one_frame(1, objective=objective, weights=[1, 1, 3, 3])
    mean = torch.tensor([[-0.5, -1], [-2, -0.2]], requires_grad=True)
    value = exact_value(problem, reinforce.constants_of(envs.vector).reference_w * mean.exp(), objective)
    (exact,) = torch.autograd.grad(value.log(), mean)
    estimate = estimated_gradient(envs, mean, torch.full((2, 2), 30.0, requires_grad=True))[0]
    assert estimate == pytest.approx(exact.numpy(), abs=0.005 * exact.abs().max().item())


def test_in_prod_ee_a_slot_below_a_rate_tables_first_row_is_led_back_up():
    envs, _ = copies_of_one_frame(1, objective="prod_ee", rate_table=[(0, 1)], site_distance_m=1732)
    mean = torch.tensor([[-11.0, 0], [0, 0]], requires_grad=True)
    gradient = estimated_gradient(envs, mean, torch.full((2, 2), 30.0, requires_grad=True))[0]
    assert gradient[0, 0] == pytest.approx(1 / 4, rel=0.1)  # The slope of ln p, for one of four slots.


def learned_share(settings):
    """Of the gap from the untrained policy to the paper's algorithm, after a second or two of training."""
    config = reinforce.Config(learning_rate=0.04, width=16, depth=2, batch_size=128)
    rng = np.random.default_rng(0)
    trainer, envs = (
        reinforce.Trainer(config, rng),
        reinforce.TrainingEnvs("EECluster-v0", settings, config, rng),
    )
    unseen = gym.make_vec("EECluster-v0", 128, **settings)
    observations, _ = unseen.reset(seed=0)

    def reward():
        actions = reinforce.as_agent(trainer.policy, unseen)(observations)
        return unseen.preview(actions[:, None])[0].mean()

    before, paper = reward(), solve(unseen.problem, unseen.objective).value.mean() / 1e6
    for update in range(250):
        trainer.update(envs, update / 250, rng)
    return (reward() - before) / (paper - before)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        DENSE,
        {"n_cells": 2, "n_subcarriers": 2, "objective": "prod_ee", "p_out_dbm": 10},
        {"n_cells": 1, "n_subcarriers": 4, "constraint": "per_bs", "p_max_dbm": 0, "p_out_dbm": 10},
    ],
    ids=["switches", "powers", "budget"],
)
def test_it_learns(settings):
    assert learned_share(settings) > 0.8


@pytest.mark.slow
def test_it_learns_the_rates_that_info_reports_and_has_no_formula_for_them():
    """In this world a station's rate is highest at one power, whatever the gains say."""
    config, rng = reinforce.Config(width=8, depth=1, batch_size=32), np.random.default_rng(0)
    settings = DENSE | {"objective": "sum_rate"}
    trainer, envs = (
        reinforce.Trainer(config, rng),
        reinforce.TrainingEnvs("EECluster-v0", settings, config, rng),
    )
    preview, best_w = envs.vector.preview, 0.3

    def other_physics(actions):
        rewards, info = preview(actions)
        return 0 * rewards, info | {"slot_rate": info["power_w"] * np.exp(-info["power_w"] / best_w)}

    envs.vector.preview = other_physics
    for update in range(150):
        trainer.update(envs, update / 150, rng)
    _, info = preview(reinforce.as_agent(trainer.policy, envs.vector)(envs.observations)[:, None])
    assert info["power_w"] == pytest.approx(best_w, rel=0.15)


@pytest.mark.slow
def test_training_and_acting_call_no_rate_formula_or_solver_except_through_the_env():
    env = gym.make("EECluster-v0", **TINY)

    def train_and_act():
        reinforce.as_agent(reinforce.train("EECluster-v0", TINY, 1), env)(env.reset(seed=0)[0])

    called = functions_called(train_and_act, "preview", "step")
    assert "ee_agents.reference.reinforce.estimate_advantages" in called
    models = ("ee_baselines", "ee_gym.model.metrics", "ee_gym.model.links", "ee_agents.learning")
    harmless = {
        "check_power",
        "membership",
        "total_weight",
        "cell_weights",
        "_fit_slots",
        "<genexpr>",
        "<listcomp>",
    }
    assert {name.rpartition(".")[2] for name in called if name.startswith(models)} <= harmless
    assert not [name for name in called if name.endswith(".problem")]  # That is the true channel.


@pytest.mark.slow
def test_a_copy_outside_the_checkout_runs_as_a_script(monkeypatch, capsys):
    shutil.copy(reinforce.__file__, "mine.py")
    settings = json.dumps({"n_cells": 1, "n_subcarriers": 2, "objective": "Sum-EE"})
    monkeypatch.setattr(sys, "argv", ["mine.py", "--frames=1", f"--settings={settings}"])
    runpy.run_path("mine.py", run_name="__main__")
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("reinforce", "paper", "validation drops", "Sum-EE"))
