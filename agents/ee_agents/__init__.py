"""Training, shipped agents, and the comparison with the paper's optimizers.

Importing this package registers the env ids. The names in `__all__` are public; submodules are not.
"""

import importlib
from typing import TYPE_CHECKING, Any

import ee_gym  # noqa: F401

if TYPE_CHECKING:
    from ee_agents.comparison.comparing import compare
    from ee_agents.comparison.own.policy import with_env
    from ee_agents.comparison.report import Report
    from ee_agents.comparison.sweeping import sweep
    from ee_agents.learning.torch_metrics import evaluate_torch
    from ee_agents.learning.vec_env import ClusterVecEnv
    from ee_agents.older.subcarrier.agent import SubcarrierAgent
    from ee_agents.older.subcarrier.vec_env import SubcarrierVecEnv
    from ee_agents.recipes.recipe import sb3_recipe
    from ee_agents.sb3_learners import SubcarrierPolicy
    from ee_agents.training.loading import load, pretrained
    from ee_agents.training.rounds import train

__all__ = [
    "ClusterVecEnv",
    "Report",
    "SubcarrierAgent",
    "SubcarrierPolicy",
    "SubcarrierVecEnv",
    "compare",
    "evaluate_torch",
    "load",
    "pretrained",
    "sb3_recipe",
    "sweep",
    "train",
    "with_env",
]

# Loaded on first use: torch takes seconds to import, and most commands do without it.
_MODULE_OF = {
    "ClusterVecEnv": "learning.vec_env",
    "Report": "comparison.report",
    "SubcarrierAgent": "older.subcarrier.agent",
    "SubcarrierPolicy": "sb3_learners",
    "SubcarrierVecEnv": "older.subcarrier.vec_env",
    "compare": "comparison.comparing",
    "evaluate_torch": "learning.torch_metrics",
    "load": "training.loading",
    "pretrained": "training.loading",
    "sb3_recipe": "recipes.recipe",
    "sweep": "comparison.sweeping",
    "train": "training.rounds",
    "with_env": "comparison.own.policy",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
