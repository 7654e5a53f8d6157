"""The leaderboard's rows for learning without RL, by the code of examples/without_rl.py."""

import hashlib
import importlib.util
import json
import time
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import gymnasium as gym
import torch

from boards.workshop import SEEDS, Workshop
from ee_gym.unwrapping import scenario_of

EXAMPLE_PATH = Path(__file__).parents[2] / "examples" / "without_rl.py"


def _import_example() -> ModuleType:
    """Import the example by its path, since its folder is no package."""
    spec = importlib.util.spec_from_file_location("without_rl_example", EXAMPLE_PATH)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


example = _import_example()


def learned_policies(shop: Workshop, env: gym.Env) -> dict[str, Any]:
    """The network trained in each way under each seed, followed by its ablation: the network untrained."""
    scenario = scenario_of(env).replace(episode_frames=1)  # Training uses one frame of each drop.
    env, seeds = gym.make("EECluster-v0", **scenario.make_keywords()), shop.each(SEEDS)
    return {
        "imitation": [_trained(shop, env, example.imitate, seed).act for seed in seeds],
        "gradient ascent": [_trained(shop, env, example.ascend, seed).act for seed in seeds],
        "their network, untrained": [example.PowerNetwork(env, seed).act for seed in seeds],
    }


def _trained(shop: Workshop, env: gym.Env, train: Callable[..., Any], seed: int) -> Any:
    """Train a network, or load the weights that this code gave for these settings before."""
    steps = 2 if shop.quick else example.STEPS
    identity = json.dumps([scenario_of(env).settings(), EXAMPLE_PATH.read_text(encoding="utf-8")])
    digest = hashlib.sha256(identity.encode()).hexdigest()[:12]
    path = shop.out / "without_rl" / f"{train.__name__}-{digest}-{steps}-{seed}.pt"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        start = time.process_time()
        torch.save(train(env, seed, steps).state_dict(), path.with_suffix(".part"))
        path.with_suffix(".part").replace(path)
        print(f"{path.stem}: {time.process_time() - start:.0f} s of training", flush=True)
    network = example.PowerNetwork(env, seed)
    network.load_state_dict(torch.load(path, weights_only=True))
    return network
