import gymnasium as gym
import numpy as np
import pytest

import ee_gym
from ee_baselines.optimum.weighted_rates import WeightedRates
from ee_baselines.policies.validation import play
from ee_baselines.tasks.min_rates.deficit import Deficit
from ee_baselines.tasks.min_rates.forecast import fading_correlation
from ee_baselines.tasks.min_rates.hindsight import solve_episode
from ee_baselines.tasks.min_rates.planner import Planner
from ee_gym.support.seeding import Part, drop_ids
from ee_gym.unwrapping import make_scenario

ID = "EEClusterMinRate-v0"
SMALL = {"n_cells": 2, "users_per_cell": 2, "n_subcarriers": 8, "episode_frames": 20, "min_rate_bps": 1e6}
DROPS = drop_ids(Part.VALIDATION, 2, range(6))


def played(scenario, policy, drops=DROPS):
    """Each drop's score, and the largest share of its bits that any user misses."""
    rewards, infos = zip(*play(scenario, policy, drops), strict=True)
    return sum(rewards), (
        infos[-1]["missing_bits"] / np.maximum(scenario.task.required_bits(scenario), 1)
    ).max()


def deficit(scenario):
    """With the settings that tuning finds at the id's defaults."""
    return Deficit(scenario, (1.0,) * 4)


def can_be_met(scenario, drop):
    gain = scenario.source.open(scenario, drop).frames(scenario.episode_frames)
    best = solve_episode(scenario, scenario.task, gain, max_boxes=1)
    rate = ee_gym.evaluate(scenario.problem_template.with_gain(gain), best.power_w, best.user).slot_rate
    mean_bps = np.bincount(best.user.ravel(), rate.ravel(), len(scenario.serving)) / len(gain)
    return (mean_bps >= 0.999 * np.array(scenario.task.min_rate_bps)).all()


class Forgetful(Planner):
    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return super().predict(observation)


@pytest.mark.slow
def test_it_closes_most_of_the_gap_to_the_upper_bound_and_misses_no_bit():
    scenario, drops = make_scenario(ID), DROPS[:3]
    gains = (scenario.source.open(scenario, drop).frames(100) for drop in drops)
    upper_bound = sum(solve_episode(scenario, scenario.task, gain).upper_bound for gain in gains)
    (score, shortfall), floor = (
        played(scenario, Planner(scenario), drops),
        played(scenario, deficit(scenario), drops)[0],
    )
    assert 0.7 < (score.sum() - floor.sum()) / (upper_bound - floor.sum()) < 1 and shortfall == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"scheduling": "agent"},
        {"constraint": "per_bs", "p_max_dbm": 30},
        {"delay_frames": 1, "doppler_hz": 10, "estimation_error": 0.1, "min_rate_bps": 5e5},
        {"n_cells": 4, "users_per_cell": [1, 3, 2, 1], "min_rate_bps": [0, *[5e5] * 6]},
        {"shadowing_per_subcarrier": True},
        {"channel_model": "UMa", "min_rate_bps": 5e5},
        {"channels": "without fading"},
    ],
    ids=lambda settings: next(iter(settings)),
)
def test_it_meets_the_rates_and_beats_deficit_in_other_settings(settings):
    if "channels" in settings:
        gain = np.array([[1e4, 300, 3, 10], [5, 20, 3e3, 200]]) * np.random.default_rng(0).uniform(
            0.5, 2, (6, 8, 2, 4)
        )
        settings = {"channels": ee_gym.load_channels(gain, serving=[0, 0, 1, 1])}
    scenario = make_scenario(ID, **SMALL | settings)
    drops = [drop for drop in DROPS if can_be_met(scenario, drop)]
    score, shortfall = played(scenario, Planner(scenario), drops)
    assert len(drops) >= 3 and shortfall < 0.05
    assert score.mean() > played(scenario, deficit(scenario), drops)[0].mean()


def test_it_acts_as_well_without_its_state():
    scenario = make_scenario(ID, **SMALL)
    (forgetful, shortfall), (usual, _), (floor, _) = (
        played(scenario, one, DROPS[:3])
        for one in (Forgetful(scenario), Planner(scenario), deficit(scenario))
    )
    assert shortfall == 0 and (forgetful - floor).sum() > 0.8 * (usual - floor).sum() > 0


def test_it_finds_the_deadline_of_an_episode_of_another_length():
    scenario = make_scenario(ID, **SMALL)
    score, shortfall = played(scenario, Planner(scenario.replace(episode_frames=200)))
    assert shortfall == 0 and score.mean() == pytest.approx(
        played(scenario, Planner(scenario))[0].mean(), abs=0.02
    )


def test_each_row_is_planned_alone_and_starts_afresh_when_told():
    settings = SMALL | {"users_per_cell": 4}  # So that every drop has a price to find.
    envs = gym.make_vec(ID, 3, **settings)
    planner, first = Planner(make_scenario(ID, **settings)), envs.reset(seed=0)[0]
    actions, state = planner.predict(first)
    second = envs.step(actions)[0]
    together = planner.predict(second, state, np.array([False, True, False]))[0]
    for row in range(3):
        carried = planner.predict(second[row], planner.predict(first[row])[1])[0]
        afresh = planner.predict(second[row])[0]
        assert np.array_equal(together[row], afresh if row == 1 else carried)
        assert not np.array_equal(carried, afresh)
    assert np.array_equal(planner.predict(first, planner.predict(second, state)[1])[0], actions)
    with pytest.raises(ValueError, match="2 observations, but state is for 3"):
        planner.predict(second[:2], state)


def test_it_solves_under_twenty_frames_for_each_that_it_plays(monkeypatch):
    solved, allocate = [], WeightedRates.allocate
    monkeypatch.setattr(
        WeightedRates,
        "allocate",
        lambda self, gain, *rest: solved.append(len(gain)) or allocate(self, gain, *rest),
    )
    scenario = make_scenario(ID)
    played(scenario, Planner(scenario), DROPS[:1])
    assert 100 < sum(solved) < 20 * 100


@pytest.mark.parametrize("settings", [{"min_rate_bps": 0}, {"min_rate_bps": 1e9}, {"shortfall_price": 0}])
def test_it_ties_deficit_where_prices_have_nothing_to_decide(settings):
    scenario = make_scenario(ID, **SMALL | {"episode_frames": 4} | settings)
    score, floor = (played(scenario, one)[0] for one in (Planner(scenario), deficit(scenario)))
    assert score.mean() >= floor.mean() - 1e-6


def test_it_refuses_an_env_without_minimum_rates():
    with pytest.raises(ValueError, match="policy 'planner' needs an env with minimum rates"):
        Planner(make_scenario("EECluster-v0"))


def test_a_short_recording_of_independent_frames_has_no_lasting_fades():
    gain = 1e3 * np.random.default_rng(0).exponential(size=(1, 70, 64, 2, 4))
    scenario = make_scenario(ID, channels=ee_gym.load_channels(gain, serving=[0, 0, 1, 1]))
    assert fading_correlation(scenario).tolist() == [1] + [0] * 6
