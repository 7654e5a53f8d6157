"""The hyperparameters that `train` takes, under Stable-Baselines3's names. Each learner has some of them."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ee_gym.scenario import FIELDS
from ee_gym.support import checks
from ee_gym.support.settings import Settings, checked, real, setting, whole

MAX_HIDDEN_LAYERS, MAX_UNITS = 32, 4096


def _widths(name: str, given: Any) -> list[int]:
    widths = checks.array(name, given)
    if widths.ndim > 1 or not 1 <= widths.size <= MAX_HIDDEN_LAYERS:
        raise ValueError(
            f"{name} must be the widths of 1 to {MAX_HIDDEN_LAYERS} hidden layers, got {given!r}"
        )
    return [checks.integer(name, width, 1, MAX_UNITS) for width in widths.ravel().tolist()]


@dataclass(frozen=True)
class _Declared(Settings):
    learning_rate: float = setting(None, real(1e-12, 10), "at its peak; it falls to nearly 0")
    net_arch: list[int] = setting(None, _widths, "widths of the hidden layers, as 64,64")
    batch_size: int = setting(None, whole(2, 2**20), "samples in a gradient step")
    n_steps: int = setting(None, whole(1, 2**14), "steps of each env in a rollout")
    n_epochs: int = setting(None, whole(1, 1000), "passes over a rollout")
    clip_range: float = setting(None, real(1e-6, 100), "of PPO's ratio")
    gamma: float = setting(None, real(0, 1), "the discount")
    gae_lambda: float = setting(None, real(0, 1), "λ of the advantage's estimate")
    ent_coef: float = setting(None, real(0, 1e6), "weight of the entropy bonus")
    buffer_size: int = setting(None, whole(1, 10**7), "of the replay buffer")
    proposals: int = setting(None, whole(1, 256), "for each subcarrier")


HYPERPARAMETERS = _Declared.fields()


def check_hyperparameters(given: Mapping[str, Any]) -> dict[str, Any]:
    """Check the given hyperparameters, and return them without the entries that are None."""
    for name in given.keys() - HYPERPARAMETERS.keys():
        hint = (
            "; it is a setting, for gym.make"
            if name in FIELDS
            else f"; the hyperparameters are {', '.join(HYPERPARAMETERS)}"
        )
        raise TypeError(f"train got an unexpected keyword argument {name!r}{hint}")
    return {name: checked(HYPERPARAMETERS[name], value) for name, value in given.items() if value is not None}


def dense_weights(net_arch: Sequence[int]) -> int:
    """Return the number of weights between the hidden layers of a perceptron."""
    return sum(n_inputs * n_outputs for n_inputs, n_outputs in itertools.pairwise(net_arch))
