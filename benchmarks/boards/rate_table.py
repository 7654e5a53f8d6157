"""The leaderboard's sections on the CQI table: larger clusters, and where the slots fall."""

import itertools
from typing import Any

import numpy as np

import ee_agents
import ee_baselines
from boards.ablations import without_learning
from boards.full_buffers import DEFAULT, OBJECTIVES, URBAN
from boards.reinforce import CELLS, DISTANCES_M, PER_BS
from boards.workshop import Workshop
from ee_agents.comparison.tables import Table
from ee_baselines.experiments.figures import BLACK, BLUE, GREEN, VERMILION, new_figure, save_figure
from ee_baselines.experiments.intervals import percent
from ee_baselines.policies.validation import play
from ee_gym.model import metrics
from ee_gym.model.rate_table import CQI
from ee_gym.simulation.batch import Simulation
from ee_gym.support.seeding import Part, drop_ids

SINR_EDGES_DB = np.arange(-15, 60.1, 0.5)
COLOURS = {"paper": VERMILION, "reinforce": BLUE, "global": GREEN}


def cqi_lead(shop: Workshop) -> str:
    cases: dict[str, dict[str, Any]] = {
        f"{n_cells} cells, {distance_m} m": {"n_cells": n_cells, "site_distance_m": distance_m}
        for n_cells, distance_m in itertools.product(CELLS, DISTANCES_M)
    }
    cases |= {
        "3 cells, 1732 m, 20 dBm per BS": PER_BS,
        "3 cells, 500 m, 20 dBm per BS": PER_BS | {"site_distance_m": 500},
    }
    cases[URBAN] = {"env_id": URBAN}
    lines = []
    for title, settings in shop.each(cases.items()):
        leads = [_leads(shop, objective=objective, **settings) for objective in OBJECTIVES]
        lines.append(
            [
                title,
                *(one["reinforce"] for one in leads),
                *(one["ablation"] for one in leads),
                leads[0]["search"],
            ]
        )
    titles = OBJECTIVES.values()
    header = ["% above the paper", *titles, *(f"{one}, ablation" for one in titles), "GEE, search"]
    return Table(header, lines).as_markdown()


def _leads(shop: Workshop, env_id: str = DEFAULT, **settings: Any) -> dict[str, str]:
    """The leads over the paper on one frame of 3000 / cells drops. A report would also tune `rounded`."""
    env = shop.make(env_id, rate_table="cqi", episode_frames=1, **settings)
    agent = ee_agents.pretrained("reinforce", env)
    policies = {"reinforce": agent, "ablation": without_learning(agent)}
    policies |= {name: ee_baselines.policy(name, env) for name in ("paper", "search")}
    if settings["objective"] != "gee":
        del policies["search"]
    drops = drop_ids(Part.EVALUATION, 0, range(2 if shop.quick else 3000 // settings.get("n_cells", 3)))
    rewards = {name: next(play(agent.scenario, one, drops))[0] for name, one in policies.items()}
    leads = {name: percent(reward - rewards["paper"], rewards["paper"]) for name, reward in rewards.items()}
    return {
        name: f"{lead or 0:.1f}" + (f" ± {width or 0:.1f}" if name == "reinforce" else "")
        for name, (lead, width) in leads.items()
    }


def cqi_staircase(shop: Workshop) -> str:
    """Draw the table under Shannon's curve, and under it the SINRs at which each policy's slots run."""
    env, (thresholds_db, efficiencies) = shop.make("EEClusterCQI-v0"), np.transpose(CQI)
    policies = {name: ee_baselines.policy(name, env) for name in ("paper", "global")}
    policies["reinforce"] = ee_agents.pretrained("reinforce", env)
    figure, axes = new_figure(1 + len(COLOURS), 1, (7.5, 1.6), sharex=True, height_ratios=[2.2, 1, 1, 1])
    curve, *panels = axes[:, 0]
    curve.plot(
        SINR_EDGES_DB, np.log2(1 + 10 ** (SINR_EDGES_DB / 10)), "--", color="0.4", label="Shannon's rate"
    )
    edges_db = [SINR_EDGES_DB[0], *thresholds_db, SINR_EDGES_DB[-1]]
    curve.stairs(
        [0, *efficiencies], edges_db, baseline=None, color=BLACK, linewidth=1.5, label="The CQI table"
    )
    curve.set(ylabel="bit/s/Hz", ylim=(-0.3, 10), xlim=SINR_EDGES_DB[[0, -1]])
    curve.legend(loc="upper left")
    lines = []
    for panel, (name, colour) in zip(panels, COLOURS.items(), strict=True):
        sinr_db = _sinrs_db(policies[name], 2 if shop.quick else 1000)
        shown = np.clip(sinr_db, *SINR_EDGES_DB[[0, -1]])
        panel.hist(
            shown, SINR_EDGES_DB, weights=np.full(len(shown), 100 / len(shown)), color=colour, label=name
        )
        panel.set(ylabel="% of slots", yscale="log", ylim=(0.05, 100), yticks=[0.1, 1, 10, 100])
        panel.yaxis.set_major_formatter("{x:g}")
        panel.legend(loc="upper left")
        reached = np.searchsorted(thresholds_db, sinr_db, side="right") - 1
        spare_db = (sinr_db - thresholds_db[reached])[reached >= 0]
        shares = 100 * np.mean(sinr_db >= thresholds_db[-1]), 100 * np.mean(reached < 0)
        lines.append([name, *(f"{value:.1f}" for value in (*shares, np.median(spare_db)))])
    panels[-1].set(xlabel="SINR of the slots that are on (dB); the outer bins hold all beyond")
    save_figure(figure, shop.figures / "staircase.png")
    header = ["Slots that are on", "% at the top level", "% below the first", "median dB over the threshold"]
    return Table(header, lines).as_markdown()


def _sinrs_db(policy: ee_baselines.Policy, n_drops: int) -> np.ndarray:
    simulation = Simulation.of_drops(policy.scenario, drop_ids(Part.EVALUATION, 0, range(n_drops)))
    problem, actions = simulation.problem(), policy.predict(simulation.observe())[0]
    _, info = simulation.step(actions.astype(float))
    sinr = info["power_w"] * metrics.pick(metrics.sinr_per_watt(problem, info["power_w"]), info["user"])
    return 10 * np.log10(sinr[sinr > 0])
