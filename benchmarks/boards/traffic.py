"""The leaderboard's sections on traffic and on sleep levels."""

import numpy as np
from stable_baselines3 import PPO

import ee_agents
from boards.workshop import Workshop, cell, table
from ee_agents.comparison.scores import with_interval
from ee_agents.comparison.tables import Column, Table
from ee_baselines import Policy, policy
from ee_baselines.experiments.figures import save_figure
from ee_baselines.experiments.intervals import percent
from ee_baselines.policies.validation import play
from ee_gym.registry import URBAN
from ee_gym.scenario import Scenario
from ee_gym.support.seeding import DropId, Part, drop_ids
from ee_gym.unwrapping import scenario_of

TRAFFIC, SLEEP = "EEClusterTraffic-v0", "EEClusterSleep-v0"
LEADS = ["reward", "percent_above_threshold", "cost_above_bound_percent"]
LOADS = {"The paper's": ({}, (1e5, 3e5, 1e6, 2e6, 3e6)), "Urban": (URBAN, (1e5, 1e6, 3e6))}
SLEEP_DROPS = {3: 1000, 7: 100, 21: 24}


def traffic(shop: Workshop) -> str:
    env = shop.make(TRAFFIC)
    policies = shop.stock(TRAFFIC, env, PPO, 200_000)
    policies |= shop.shipped(env, "reinforce", "ppo") | {"proportional_fair": "proportional_fair"}
    report = shop.compare(env, "traffic", policies, drops=200, frames=None)
    save_figure(report.plot(), shop.figures / "traffic.png")
    return table(report, [*LEADS, "percent_above_strongest", "bits_per_joule", "mean_delay_s"])


def range_of_loads(shop: Workshop) -> str:
    lines = []
    for channel, (settings, loads) in shop.each(LOADS.items()):
        for load in shop.each(loads):
            env = shop.make(TRAFFIC, arrival_rate_bps=load, **settings)
            agents = shop.shipped(env, "reinforce")
            report = shop.compare(env, f"load-{channel}-{load:g}", agents, drops=100, frames=None)
            names = ["max_weight", *agents]
            leads = [cell(report, name, LEADS[1]) for name in names]
            above_bound = cell(report, report.rows[-1]["policy"], LEADS[2])
            lines.append([f"{channel}, {load / 1e6:g} Mbit/s", *leads, above_bound])
    return Table(["% above threshold", *names, "the best's cost, % above the bound"], lines).as_markdown()


def sleep_sizes(shop: Workshop) -> str:
    """This plays the drops of `compare` without its other baselines, which are slow to tune at 21 sectors."""
    lines, lead = [], Column("lead", "", 1, 2)
    for n_cells, n_drops in shop.each(SLEEP_DROPS.items()):
        scenario = scenario_of(shop.make(SLEEP, n_cells=n_cells))
        drops = drop_ids(Part.EVALUATION, 0, range(2 if shop.quick else n_drops))
        players = [ee_agents.pretrained("reinforce", scenario)]
        players += [policy(name, scenario) for name in ("opportunistic", "threshold")]
        *rewards, threshold = (_mean_rewards(scenario, player, drops) for player in players)
        leads = (lead.cell(with_interval("lead", *percent(one - threshold, -threshold))) for one in rewards)
        lines.append([f"{n_cells} sectors", str(len(drops)), *leads])
    return Table(["% above threshold", "drops", "reinforce, shipped", "opportunistic"], lines).as_markdown()


def _mean_rewards(scenario: Scenario, player: Policy, drops: list[DropId]) -> np.ndarray:
    batches = (drops[first : first + 125] for first in range(0, len(drops), 125))
    return np.concatenate(
        [np.mean([reward for reward, _ in play(scenario, player, one)], 0) for one in batches]
    )


def sleep(shop: Workshop) -> str:
    env = shop.make(SLEEP)
    policies = shop.stock(SLEEP, env, PPO, 1_600_000, [0]) | shop.shipped(env, "reinforce", "ppo")
    report = shop.compare(env, "sleep", policies, drops=200, frames=None)
    save_figure(report.plot(), shop.figures / "sleep.png")
    measures = ["energy_saved_percent", "mean_upt_bps", "p5_upt_bps", "level_1_percent", "level_2_percent"]
    return table(report, [*LEADS, "percent_above_opportunistic", *measures])
