"""The leaderboard's rankings with full buffers, and the README's headline."""

import functools
from collections.abc import Mapping

from stable_baselines3 import PPO

import ee_agents
from boards.full_buffers import DELAYED, RECIPE_CASES, SPACINGS
from boards.without_rl import learned_policies
from boards.workshop import Workshop, cell, table
from ee_agents.comparison.tables import Table

CQI_PPO_FRAMES, REINFORCE_FRAMES = 300_000, 20_000
HEADLINE = {
    "global": "The certified optimum",
    "search": "A local search",
    "reinforce, shipped": "Our agent, reinforce",
    "rounded": "The paper's algorithm, repaired",
    "PPO, recipe": "Stock PPO",
    "paper": "The paper's algorithm",
    "constant": "The best constant power",
}


@functools.cache
def _reports(shop: Workshop, rate_table: str | None) -> dict[str, ee_agents.Report]:
    """Compare every policy of a ranking, at each distance between sites."""
    reports = {}
    for env_id, distance_m in shop.each(SPACINGS.items()):
        env = shop.make(env_id, rate_table=rate_table)
        policies = shop.shipped(env, "reinforce") | {"search": "search"}
        if rate_table:
            name, ppo_frames = f"{env_id}, {rate_table}", CQI_PPO_FRAMES
        else:
            name, ppo_frames = (
                env_id,
                next(steps for *case, steps in RECIPE_CASES if case == [PPO, env_id, {}]),
            )
            policies |= learned_policies(shop, env)
        policies |= shop.stock(name, env, PPO, ppo_frames)
        policies["reinforce, default run"] = shop.run(env, name, "reinforce", REINFORCE_FRAMES)
        reports[f"{distance_m} m"] = shop.compare(env, name, policies, frames=1)
    return reports


def _ranking(reports: Mapping[str, ee_agents.Report], measures: Mapping[str, str]) -> str:
    """Rank the policies by their reward in the first report. `measures` has the title of each key."""
    columns = [
        (key, f"{title}, {case}", one) for key, title in measures.items() for case, one in reports.items()
    ]
    lines = []
    for row in next(iter(reports.values())).rows[::-1]:
        name = row["policy"]
        is_trained = row["seeds"] > 1 or name.endswith(("shipped", "default run"))
        scores = (cell(report, name, key) for key, _, report in columns)
        lines.append([name, *scores, str(row["seeds"]) if is_trained else "-"])
    return Table(["GEE", *(title for _, title, _ in columns), "seeds"], lines).as_markdown()


def shannon(shop: Workshop) -> str:
    return _ranking(_reports(shop, None), {"gap_closed_percent": "% of gap closed"})


def cqi(shop: Workshop) -> str:
    return _ranking(
        _reports(shop, "cqi"), {"percent_of_optimum": "% of optimum", "percent_of_paper": "% of paper"}
    )


def stale_csi(shop: Workshop) -> str:
    env = shop.make(DELAYED)
    policies = shop.shipped(env, "reinforce", "ppo")
    policies["reinforce, default run"] = shop.run(env, DELAYED, "reinforce", REINFORCE_FRAMES)
    report = shop.compare(env, "stale-csi", policies)
    return table(report, ["gee", "percent_of_paper", "percent_of_optimum", "percent_above_stochastic"])


def headline(shop: Workshop) -> str:
    reports = {
        f"{rate}, {case}": report
        for rate, rate_table in (("Shannon", None), ("CQI table", "cqi"))
        for case, report in _reports(shop, rate_table).items()
    }

    def share(report: ee_agents.Report, name: str) -> str:
        return f"{report[name]['percent_of_optimum']:.1f}" if name in report.by_drop else "-"

    lines = [[title, *(share(one, name) for one in reports.values())] for name, title in HEADLINE.items()]
    lines.append(["The optimum in Mbit/J", *(f"{one['global']['reward']:.2f}" for one in reports.values())])
    return Table(["GEE, % of the optimum", *reports], lines).as_markdown()
