"""The leaderboard's sections on traffic and on sleep levels."""

from stable_baselines3 import PPO

from boards.workshop import Workshop, cell, table
from ee_agents.comparison.tables import Table
from ee_baselines.experiments.figures import save_figure
from ee_gym.registry import URBAN

TRAFFIC, SLEEP = "EEClusterTraffic-v0", "EEClusterSleep-v0"
LEADS = ["reward", "percent_above_threshold", "cost_above_bound_percent"]
LOADS = {"The paper's": ({}, (1e5, 3e5, 1e6, 2e6, 3e6)), "Urban": (URBAN, (1e5, 1e6, 3e6))}


def traffic(shop: Workshop) -> str:
    env = shop.make(TRAFFIC)
    policies = shop.stock(TRAFFIC, env, PPO, 200_000)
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
    policies = shop.stock(SLEEP, env, PPO, 1_600_000, [0]) | shop.shipped(env, "ppo")
    report = shop.compare(env, "sleep", policies, drops=200, frames=None)
    save_figure(report.plot(), shop.figures / "sleep.png")
    measures = ["energy_saved_percent", "mean_upt_bps", "p5_upt_bps", "level_1_percent", "level_2_percent"]
    return table(report, [*LEADS, *measures])
