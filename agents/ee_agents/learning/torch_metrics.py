"""The metrics in torch, differentiable in the powers."""

import math

import numpy as np
import torch
from numpy.typing import ArrayLike

from ee_gym.model import metrics
from ee_gym.model.problem import Problem


def evaluate_torch(problem: Problem, power_w: torch.Tensor, user: ArrayLike) -> dict[str, torch.Tensor]:
    """Compute the metrics of `ee_gym.evaluate` in torch, differentiable in the powers.

    N is the number of subcarriers, M the number of cells and K the number of users.

    Args:
        problem: An `ee_gym.Problem` with gains of shape (..., N, M, K), and without a `rate_table`.
        power_w: The radiated powers in W, as a floating-point tensor of shape (..., N, M).
        user: The index of the user that each slot serves, of shape (..., N, M). `ee_gym.schedule` gives the
            best users. Small changes of power do not change them, so the gradient is then the gradient of
            the scheduled objective.

    Returns:
        A dict of tensors with the dtype and device of `power_w`. "gee", "sum_ee" and "prod_ee" (bit/J),
        "sum_rate" (bit/s), "radiated_power_w" and "consumed_power_w" have the batch's shape (...).
        "slot_rate" (bit/s) and "slot_consumed_power_w" have the shape (..., N, M).

    Example:
        >>> import gymnasium as gym
        >>> import torch
        >>> import ee_agents, ee_gym
        >>> env = gym.make("EECluster-v0")
        >>> observation, info = env.reset(seed=0)
        >>> problem = env.unwrapped.problem
        >>> power_w = torch.full((16, 3), 0.01, dtype=torch.float64, requires_grad=True)
        >>> user = ee_gym.schedule(problem, power_w.detach(), "gee")
        >>> ee_agents.evaluate_torch(problem, power_w, user)["gee"].backward()
        >>> power_w.grad.shape
        torch.Size([16, 3])
    """
    if not torch.is_tensor(power_w) or not power_w.is_floating_point():
        raise TypeError(f"power_w must be a floating-point torch tensor, got {type(power_w).__name__}")
    if problem.rate_table is not None:
        raise ValueError(
            "evaluate_torch cannot take a problem with a rate_table, since a staircase has no gradient; "
            "leave the table out for a smooth surrogate, and score the result with ee_gym.evaluate"
        )
    metrics.check_power(problem, power_w.detach().cpu().double().numpy())
    user = metrics.check_user(problem, np.asarray(user))

    def constant(values: np.ndarray) -> torch.Tensor:
        return torch.tensor(values, dtype=power_w.dtype, device=power_w.device)

    links = metrics.pick(problem.gain, user[..., None, :])  # [..., n, from station, to the user of station]
    direct = links.diagonal(axis1=-2, axis2=-1)
    interference = (power_w[..., None] * constant(links * (1 - np.eye(user.shape[-1])))).sum(dim=-2)
    rate = problem.bandwidth_hz / math.log(2) * torch.log1p(power_w * constant(direct) / (1 + interference))
    consumed_w = constant(problem.static_power_w) + constant(problem.amplifier_factor) * power_w.expand_as(
        rate
    )
    weight, efficiency, slots = constant(metrics.pick(problem.weights, user)), rate / consumed_w, (-2, -1)
    # Slots without rate are kept out of the logarithm, where they would make the gradient NaN.
    log_product = (weight * torch.log(torch.where(efficiency > 0, efficiency, 1))).sum(slots)
    is_zero = ((efficiency == 0) & (weight > 0)).any(slots)
    return {
        "gee": rate.sum(slots) / consumed_w.sum(slots),
        "sum_ee": (weight * efficiency).sum(slots),
        "prod_ee": torch.where(is_zero, 0, torch.exp(log_product / metrics.total_weight(problem))),
        "sum_rate": rate.sum(slots),
        "radiated_power_w": power_w.expand_as(rate).sum(slots),
        "consumed_power_w": consumed_w.sum(slots),
        "slot_rate": rate,
        "slot_consumed_power_w": consumed_w,
    }
