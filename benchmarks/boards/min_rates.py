"""The leaderboard's sections on minimum rates."""

from stable_baselines3 import PPO

from boards.full_buffers import DEFAULT, OBJECTIVES
from boards.workshop import Workshop, cell, table
from ee_agents.comparison.tables import Table
from ee_baselines.experiments.figures import save_figure

MIN_RATE = "EEClusterMinRate-v0"


def starvation(shop: Workshop) -> str:
    lines = []
    for objective, title in shop.each(OBJECTIVES.items()):
        env = shop.make(DEFAULT, objective=objective)
        report = shop.compare(env, f"starvation-{objective}", {}, drops=300, frames=100, optimum=False)
        starved = 100 * (report.by_drop["paper"]["user_rate"] < 1e5).mean()
        lines.append([title, f"{starved:.1f}", cell(report, "paper", "jain_index")])
    return Table(
        ["the paper's algorithm for", "% of users under 0.1 Mbit/s", "Jain's index"], lines
    ).as_markdown()


def min_rates(shop: Workshop) -> str:
    env = shop.make(MIN_RATE)
    policies = shop.stock(MIN_RATE, env, PPO, 200_000)
    report = shop.compare(env, "min_rates", policies | shop.shipped(env, "ppo"), drops=100, frames=None)
    save_figure(report.plot(), shop.figures / "min_rates.png")
    leads = ["score_above_planner", "score_above_deficit", "gap_closed_percent"]
    return table(report, [*leads, "bits_per_joule", "users_short_percent", "users_well_short_percent"])


def range_of_rates(shop: Workshop) -> str:
    lines = []
    for rate in shop.each((1e6, 3e6)):
        env = shop.make(MIN_RATE, min_rate_bps=rate)
        agents = shop.shipped(env, "ppo")
        report = shop.compare(env, f"rate-{rate:g}", agents, drops=100, frames=None, optimum=False)
        names = ["planner", *agents]
        lines.append([f"{rate / 1e6:g} Mbit/s", *(cell(report, one, "score_above_deficit") for one in names)])
    return Table(["Mbit above deficit", *names], lines).as_markdown()
