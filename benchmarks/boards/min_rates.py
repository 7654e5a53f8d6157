"""The leaderboard's sections on minimum rates."""

from boards.full_buffers import DEFAULT, OBJECTIVES
from boards.workshop import Recipe, Workshop, cell, falling, table
from ee_agents.comparison.tables import Table
from ee_baselines import UserPrices
from ee_baselines.experiments.figures import save_figure

MIN_RATE, STEPS = "EEClusterMinRate-v0", 160_000
FOR_PRICES = Recipe(  # That of docs/min-rates.md.
    steps=STEPS,
    n_envs=32,
    keywords={
        "learning_rate": falling(2e-3),
        "n_steps": 32,
        "batch_size": 256,
        "n_epochs": 5,
        "gamma": 0.95,
        "gae_lambda": 0.5,
        "ent_coef": -0.002,
        "policy_kwargs": {"log_std_init": -1.3},
    },
    normalized={"norm_obs": False},
)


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
    stock = {
        "PPO, UserPrices": (UserPrices(env), FOR_PRICES),
        "PPO at its defaults, UserPrices": (UserPrices(env), Recipe(steps=STEPS), [0]),
        "PPO, no wrapper": (env, FOR_PRICES._replace(normalized={}), [0]),
    }
    policies = {name: shop.stock(f"min_rates-{name}", *how) for name, how in stock.items()}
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
