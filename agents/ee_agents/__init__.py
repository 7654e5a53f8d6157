"""Training, shipped agents, and the comparison with the paper's optimizers.

The names in `__all__` are public; submodules are not.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ee_agents.agents import SubcarrierAgent
    from ee_agents.comparison import compare
    from ee_agents.loading import load, pretrained
    from ee_agents.report import Report
    from ee_agents.sb3_learners import SubcarrierPolicy
    from ee_agents.subcarrier_env import SubcarrierVecEnv
    from ee_agents.torch_metrics import evaluate_torch
    from ee_agents.training import train
    from ee_agents.vec_env import ClusterVecEnv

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
    "train",
]

# Loaded on first use: torch takes seconds to import, and most commands do without it.
_MODULE_OF = {
    "ClusterVecEnv": "vec_env",
    "Report": "report",
    "SubcarrierAgent": "agents",
    "SubcarrierPolicy": "sb3_learners",
    "SubcarrierVecEnv": "subcarrier_env",
    "compare": "comparison",
    "evaluate_torch": "torch_metrics",
    "load": "loading",
    "pretrained": "loading",
    "train": "training",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
