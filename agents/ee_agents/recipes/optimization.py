"""The recipes' learning rate, and the optimizer of their shared policies.

Users' saved models hold this module's path and the name of the schedule, so they stay.
"""

from typing import Any

import torch
from stable_baselines3.common.utils import LinearSchedule
from torch import Tensor
from torch.optim.adam import adam
from torch.optim.optimizer import ParamsT

from ee_agents.learning.muon import muon_step

MOST_OUTPUTS = 2
"""An output layer of these policies has at most this many units, so a wider layer is a hidden layer."""


class DecayInEachCall(LinearSchedule):
    """A learning rate that falls linearly from its peak to 1% of it, over each call of `learn`.

    With `reset_num_timesteps=False`, Stable-Baselines3 measures the progress over all calls so far. The k-th
    of equal calls then starts with only 1/k remaining, and a plain schedule would hardly train. Within a call
    the remaining progress only falls, so a rise marks the start of the next call.
    """

    def __init__(self, peak: float) -> None:
        super().__init__(peak, peak / 100, end_fraction=1.0)
        self._remaining_at_start = self._last_remaining = 1.0

    def __call__(self, progress_remaining: float) -> float:
        # A model that is being built or loaded asks for the rate at 1, so the next query starts a call too.
        if progress_remaining > self._last_remaining or self._last_remaining == 1:
            self._remaining_at_start = progress_remaining
        self._last_remaining = progress_remaining
        if self._remaining_at_start <= 0:  # The call has a single update, which gets the mean rate.
            return super().__call__(0.5)
        return super().__call__(progress_remaining / self._remaining_at_start)

    def __repr__(self) -> str:
        return f"DecayInEachCall({self.start})"


class SlotOptimizer(torch.optim.Optimizer):
    """Muon for the hidden layers' matrices, and Adam for the other parameters, at one learning rate."""

    def __init__(
        self, params: ParamsT, lr: float = 1e-3, betas: tuple[float, float] = (0.9, 0.999), eps: float = 1e-8
    ) -> None:
        super().__init__(params, {"lr": lr, "betas": betas, "eps": eps})

    def step(self, closure: Any = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for parameter in (one for one in group["params"] if one.grad is not None):
                    if _is_hidden(parameter):
                        muon_step(parameter, parameter.grad, self.state[parameter], group["lr"])
                    else:
                        _adam_step(parameter, parameter.grad, self.state[parameter], group)
        return loss

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Also reads the state that earlier releases saved, which lists only Adam's parameters."""
        parameters, saved = self.param_groups[0]["params"], state_dict["param_groups"][0]
        adams = [index for index, parameter in enumerate(parameters) if not _is_hidden(parameter)]
        if len(saved["params"]) == len(adams) < len(parameters):
            state_dict = {
                "state": {adams[index]: state for index, state in state_dict["state"].items()},
                "param_groups": [saved | {"params": list(range(len(parameters)))}],
            }
        super().load_state_dict(state_dict)


def _is_hidden(parameter: Tensor) -> bool:
    return parameter.ndim == 2 and len(parameter) > MOST_OUTPUTS


def _adam_step(parameter: Tensor, grad: Tensor, state: dict[str, Tensor], group: dict[str, Any]) -> None:
    if not state:
        state["step"] = torch.tensor(0.0)
        state["exp_avg"], state["exp_avg_sq"] = torch.zeros_like(parameter), torch.zeros_like(parameter)
    beta1, beta2 = group["betas"]
    adam(
        params=[parameter],
        grads=[grad],
        exp_avgs=[state["exp_avg"]],
        exp_avg_sqs=[state["exp_avg_sq"]],
        max_exp_avg_sqs=[],
        state_steps=[state["step"]],
        foreach=False,
        amsgrad=False,
        beta1=beta1,
        beta2=beta2,
        lr=group["lr"],
        weight_decay=0.0,
        eps=group["eps"],
        maximize=False,
    )
