"""The leaderboard's sections on traffic and on sleep levels."""

from typing import Any

import gymnasium as gym
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import ee_agents
from boards.workshop import Workshop, cell
from ee_agents.comparison.tables import Table
from ee_baselines.experiments.figures import save_figure
from ee_gym.registry import URBAN
from ee_gym.wrappers import DiscretePower, Wideband

TRAFFIC, SLEEP = "EEClusterTraffic-v0", "EEClusterSleep-v0"
TRAFFIC_STEPS, SLEEP_STEPS = 100_000, 500_000
RECIPES: dict[str, dict[str, Any]] = {  # Those of docs/traffic.md.
    TRAFFIC: {"n_steps": 64, "batch_size": 256, "n_epochs": 5, "gamma": 0.95, "gae_lambda": 0.7},
    SLEEP: {"n_steps": 128, "batch_size": 512, "n_epochs": 5, "gamma": 0.99, "gae_lambda": 0.9},
}
LEADS = ["reward", "percent_above_threshold", "cost_above_bound_percent"]


def _make(shop: Workshop, env_id: str, **settings: Any) -> gym.Env:
    return gym.make(env_id, **settings | ({"episode_frames": 2} if shop.quick else {}))


def _stock(shop: Workshop, name: str, env: gym.Env, steps: int, recipe: dict[str, Any] | None) -> Any:
    """PPO with a recipe or at its defaults, or DQN at its defaults if the actions are discrete."""
    algorithm: Any = DQN if isinstance(env.action_space, gym.spaces.Discrete) else PPO

    def learn(steps: int, seed: int) -> Any:
        if recipe is None:
            return algorithm("MlpPolicy", env, seed=seed).learn(steps)
        envs = VecNormalize(make_vec_env(lambda: gym.make(env.spec or ""), 16), norm_obs=False)
        return PPO("MlpPolicy", envs, learning_rate=lambda left: 2e-3 * max(left, 0), seed=seed, **recipe).learn(steps)

    return shop.stock(name, algorithm, env, steps, learn)


def _with_bound(report: ee_agents.Report, keys: list[str]) -> str:
    return f"{report.to_markdown(keys)}\n\n{next(note for note in report.notes if 'expected reward' in note)}"


def traffic(shop: Workshop) -> str:
    env, recipe = _make(shop, TRAFFIC), RECIPES[TRAFFIC]
    stock = {
        "PPO, Wideband": (Wideband(env), recipe),
        "PPO at its defaults, Wideband": (Wideband(env), None),
        "DQN, Wideband": (DiscretePower(Wideband(env)), None),
        "PPO, no wrapper": (env, recipe),
    }
    policies = {"ppo, shipped": "pretrained:ppo", "proportional_fair": "proportional_fair"}
    policies |= {name: _stock(shop, f"traffic-{name}", one, TRAFFIC_STEPS, how) for name, (one, how) in stock.items()}
    report = shop.compare(env, "traffic", policies, drops=200, frames=None)
    save_figure(report.plot(), shop.figures / "traffic.png")
    return _with_bound(report, [*LEADS, "percent_above_strongest", "bits_per_joule", "mean_delay_s"])


def range_of_loads(shop: Workshop) -> str:
    lines = []
    cases = [("The paper's", {}, load) for load in (1e5, 3e5, 1e6, 2e6, 3e6)]
    for channel, settings, load in shop.each(cases + [("Urban", URBAN, load) for load in (1e5, 1e6, 3e6)]):
        env = _make(shop, TRAFFIC, arrival_rate_bps=load, **settings)
        report = shop.compare(env, f"traffic-{channel}-{load:g}", {"ppo": "pretrained:ppo"}, drops=100, frames=None)
        leads = [cell(report, name, "percent_above_strongest") for name in ("threshold", "ppo")]
        lines.append([f"{channel}, {load / 1e6:g} Mbit/s", *leads, cell(report, "threshold", LEADS[2])])
    headings = ["threshold, % above max_weight", "shipped ppo, the same", "threshold's cost, % above the bound"]
    return Table(["channel and load", *headings], lines).as_markdown()


def sleep(shop: Workshop) -> str:
    env = _make(shop, SLEEP)
    stock = _stock(shop, "sleep-PPO", Wideband(env), SLEEP_STEPS, RECIPES[SLEEP])
    report = shop.compare(env, "sleep", {"ppo, shipped": "pretrained:ppo", "PPO, Wideband": stock}, drops=100, frames=None)
    save_figure(report.plot(), shop.figures / "sleep.png")
    measures = ["energy_saved_percent", "mean_upt_bps", "p5_upt_bps", "level_1_percent", "level_2_percent"]
    return _with_bound(report, [*LEADS, *measures])
