"""The leaderboard's sections on traffic and on sleep levels."""

from stable_baselines3 import DQN

import ee_gym
from boards.workshop import Recipe, Workshop, cell, falling, table
from ee_agents.comparison.tables import Table
from ee_baselines.experiments.figures import save_figure
from ee_gym.registry import URBAN
from ee_gym.wrappers import DiscretePower, Wideband

TRAFFIC, SLEEP, STEPS = "EEClusterTraffic-v0", "EEClusterSleep-v0", 200_000
# The recipes of docs/traffic.md.
FOR_TRAFFIC = Recipe(
    steps=STEPS,
    n_envs=16,
    keywords={
        "learning_rate": falling(2e-3),
        "n_steps": 64,
        "batch_size": 256,
        "n_epochs": 5,
        "gamma": 0.95,
        "gae_lambda": 0.7,
    },
    normalized={"norm_obs": False},
)
FOR_SLEEP = Recipe(
    steps=1_600_000,
    n_envs=32,
    keywords={
        "learning_rate": falling(3e-3),
        "n_steps": 64,
        "batch_size": 1024,
        "n_epochs": 4,
        "gae_lambda": 0.9,
        "ent_coef": -0.002,
    },
    normalized={"norm_obs": False},
)
LEADS = ["reward", "percent_above_threshold", "cost_above_bound_percent"]
LOADS = {"The paper's": ({}, (1e5, 3e5, 1e6, 2e6, 3e6)), "Urban": (URBAN, (1e5, 1e6, 3e6))}


def traffic(shop: Workshop) -> str:
    env = shop.make(TRAFFIC)
    stock = {
        "PPO, Wideband": (Wideband(env), FOR_TRAFFIC),
        "PPO at its defaults, Wideband": (Wideband(env), Recipe(steps=STEPS), [0]),
        "DQN at its defaults, Wideband": (DiscretePower(Wideband(env)), Recipe(DQN, STEPS), [0]),
        "PPO, no wrapper": (env, FOR_TRAFFIC._replace(normalized={}), [0]),
    }
    policies = {name: shop.stock(f"traffic-{name}", *how) for name, how in stock.items()}
    policies |= shop.shipped(env, "ppo") | {"proportional_fair": "proportional_fair"}
    report = shop.compare(env, "traffic", policies, drops=200, frames=None)
    save_figure(report.plot(), shop.figures / "traffic.png")
    return table(report, [*LEADS, "percent_above_strongest", "bits_per_joule", "mean_delay_s"])


def range_of_loads(shop: Workshop) -> str:
    lines = []
    for channel, (settings, loads) in shop.each(LOADS.items()):
        for load in shop.each(loads):
            env = shop.make(TRAFFIC, arrival_rate_bps=load, **settings)
            agents = shop.shipped(env, "ppo")
            report = shop.compare(env, f"load-{channel}-{load:g}", agents, drops=100, frames=None)
            names = ["max_weight", *agents, "constant"]
            leads = [cell(report, name, LEADS[1]) for name in names]
            lines.append([f"{channel}, {load / 1e6:g} Mbit/s", *leads, cell(report, "threshold", LEADS[2])])
    return Table(["% above threshold", *names, "threshold's cost, % above the bound"], lines).as_markdown()


def sleep(shop: Workshop) -> str:
    env = shop.make(SLEEP)
    stations = Wideband(ee_gym.parallel_env(SLEEP, reward="own_cell", **shop.sizes))
    policies = {"PPO, Wideband": shop.stock("sleep-PPO", stations, FOR_SLEEP, [0])} | shop.shipped(env, "ppo")
    report = shop.compare(env, "sleep", policies, drops=200, frames=None)
    save_figure(report.plot(), shop.figures / "sleep.png")
    measures = ["energy_saved_percent", "mean_upt_bps", "p5_upt_bps", "level_1_percent", "level_2_percent"]
    return table(report, [*LEADS, *measures])
