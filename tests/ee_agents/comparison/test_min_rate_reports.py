from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import ee_agents
from ee_baselines import policy
from ee_baselines.by_name import UNTUNED
from ee_baselines.policies.tuning import tuned_settings
from helpers import TINY

pytestmark = pytest.mark.slow

SMALL = {"n_cells": 2, "users_per_cell": 2, "n_subcarriers": 4, "episode_frames": 10, "min_rate_bps": 6e5}


@pytest.fixture
def env():
    return gym.make("EEClusterMinRate-v0", **SMALL)


def test_the_scores_are_what_their_names_say_and_no_policy_passes_the_upper_bound(env):
    report = ee_agents.compare(env, "max_power", drops=6, out="report", progress=False)
    paper, deficit, best = (report[name] for name in ("paper", "deficit", "hindsight"))
    rates = report.by_drop["paper"]["user_rate"]
    assert (
        paper["users_short_percent"] == pytest.approx(100 * np.mean(rates < 6e5))
        and paper["users_short_percent"] > 0
    )
    assert paper["mean_shortfall_percent"] == pytest.approx(100 * np.mean(1 - rates[rates < 6e5] / 6e5))
    assert paper["p5_user_rate_bps"] == np.percentile(rates, 5)
    assert paper["jain_index"] == pytest.approx(np.mean(rates.sum(axis=1) ** 2 / 4 / (rates**2).sum(axis=1)))
    assert paper["score"] < deficit["score"] < best["score"] < best["score_bound"]
    closed = 100 * (best["score"] - deficit["score"]) / (best["score_bound"] - deficit["score"])
    assert (deficit["gap_closed_percent"], best["gap_closed_percent"]) == (0, pytest.approx(closed))
    assert Path("report/user_rates.png").exists() and "from deficit to the upper bound" in str(report)
    for name in ("deficit", "planner"):
        assert paper[f"score_above_{name}"] == pytest.approx(paper["score"] - report[name]["score"])
    assert report.settings["strongest_baseline"] == "deficit" and deficit["percent_above_strongest"] == 0
    assert deficit["score_above_planner"] < 0 and "Mbit above planner" in report.to_markdown()


@pytest.mark.parametrize("price", [0, 0.1])
def test_a_score_that_ignores_the_rates_gets_a_warning_and_a_note(price):
    env = gym.make("EEClusterMinRate-v0", **TINY, shortfall_price=price)
    with pytest.warns(UserWarning, match="ignores the minimum rates.*default shortfall_price") as caught:
        report = ee_agents.compare(env, drops=2, optimum=False, progress=False)
    assert str(caught[0].message) in report.notes


def test_a_users_policy_may_still_be_called_planner(env):
    report = ee_agents.compare(env, {"planner": "random"}, drops=2, optimum=False, progress=False)
    assert report["planner"]["score_above_planner"] < 0 == report["planner baseline"]["score_above_planner"]


def test_a_sweep_draws_efficiency_falling_with_the_minimum_rate(env):
    result = ee_agents.sweep(env, [], "min_rate_bps", [0, 6e5], drops=6, optimum=False, progress=False)
    free, bound = (row["bits_per_joule"] / 1e6 for row in result["deficit"])
    assert free > bound and [free, bound] in [
        line.get_ydata().tolist() for line in result.plot().axes[0].lines
    ]


def test_deficit_meets_the_rates_and_the_shipped_agent_beats_it(monkeypatch):
    # A second thread would play ahead in trials that then end early.
    monkeypatch.setattr("ee_baselines.policies.validation.available_threads", lambda: 1)
    # Every report plays the planner, which is slow and is not judged here.
    monkeypatch.setitem(UNTUNED, "planner", lambda scenario: policy("max_power", scenario))
    report = ee_agents.compare(
        "EEClusterMinRate-v0", "pretrained:ppo", drops=40, seed=1, optimum=False, progress=False
    )
    agent, deficit = report["pretrained:ppo"], report["deficit"]
    assert deficit["users_well_short_percent"] < 3 < 30 < report["paper"]["users_well_short_percent"]
    assert agent["score_above_deficit"] > 0 and agent["users_well_short_percent"] < 3


def test_tuned_settings_are_kept_in_the_users_cache_under_their_scenario(env, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    tuned_settings.cache_clear()
    expected = policy("deficit", env).settings
    tuned_settings.cache_clear()
    monkeypatch.delattr("ee_baselines.policies.tuning.Trials")
    assert policy("deficit", env).settings == expected
    with pytest.raises(NameError):
        policy("deficit", gym.make("EEClusterMinRate-v0", **SMALL | {"shortfall_price": 5}))


def test_with_stale_reports_stochastic_is_shown_and_the_stored_key_keeps_its_meaning():
    report = ee_agents.compare(
        "EEClusterDelayed-v0", drops=150, frames=4, seed=1, optimum=False, progress=False
    )
    assert (
        report["stochastic"]["percent_above_strongest"] > 0.5
        and report.settings["strongest_baseline"] == "predictive"
    )
    assert (
        report["stochastic"]["percent_above_stochastic"]
        == 0
        > report["predictive"]["percent_above_stochastic"]
    )
    assert "% above stochastic" in report.to_markdown()


def test_a_users_policy_may_still_be_called_stochastic():
    env = gym.make("EEClusterDelayed-v0", **TINY)
    report = ee_agents.compare(env, {"stochastic": "random"}, drops=4, optimum=False, progress=False)
    assert (
        report["stochastic"]["percent_above_stochastic"]
        < 0
        == report["stochastic baseline"]["percent_above_stochastic"]
    )
