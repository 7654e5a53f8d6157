"""The metrics in torch, differentiable in the powers."""

import math

import numpy as np
import torch
from numpy.typing import ArrayLike

from ee_gym.model import metrics
from ee_gym.model.problem import Problem


def evaluate_torch(problem: Problem, power_w: torch.Tensor, user: ArrayLike) -> dict[str, torch.Tensor]:
    """`ee_gym.evaluate` for a tensor of powers (..., N, M): the fields of `Metrics`, by name.

    The results have the dtype and device of `power_w`. Get the best users from
    `ee_gym.schedule(problem, power_w.detach(), objective)`: small changes of power leave them as
    they are, so the gradient is that of the scheduled objective.
    """
    if not torch.is_tensor(power_w) or not power_w.is_floating_point():
        raise TypeError(f"power_w must be a floating-point torch tensor, got {type(power_w).__name__}")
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
