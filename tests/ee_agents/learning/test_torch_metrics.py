import numpy as np
import pytest
import torch

import ee_agents
import ee_gym
from helpers import CONSTRAINTS, OBJECTIVES, awkward_problem, frames


@pytest.mark.parametrize("constraint", CONSTRAINTS)
def test_the_torch_metrics_equal_the_numpy_ones_with_finite_gradients(constraint):
    rng = np.random.default_rng(0)
    for _ in range(40):
        problem = awkward_problem(rng, constraint)
        shape = (3, *problem.limit_w.shape)
        power_w = torch.tensor(
            problem.limit_w * rng.random(shape) * (rng.random(shape) > 0.1), requires_grad=True
        )
        user = ee_gym.schedule(problem, power_w.detach(), "sum_ee")
        ours = ee_agents.evaluate_torch(problem, power_w, user)
        for name, expected in vars(ee_gym.evaluate(problem, power_w.detach(), user)).items():
            assert ours[name].detach().numpy() == pytest.approx(expected, rel=1e-10, abs=0)
            assert torch.autograd.grad(ours[name].sum(), power_w, retain_graph=True)[0].isfinite().all()


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_the_torch_gradients_match_finite_differences(objective):
    problem, power_w = (
        frames(2, n_subcarriers=2),
        torch.full((2, 2, 3), 0.02, dtype=torch.float64, requires_grad=True),
    )
    user = ee_gym.schedule(problem, power_w.detach())
    assert torch.autograd.gradcheck(
        lambda p: ee_agents.evaluate_torch(problem, p, user)[objective] / 1e6, power_w
    )
