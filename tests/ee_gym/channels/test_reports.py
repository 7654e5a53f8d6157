import gymnasium as gym
import numpy as np
import pytest

import ee_baselines
import ee_gym
from ee_gym.simulation.spaces import Spaces
from helpers import assert_close


def episode(**settings):
    """The env, and for each frame its observation, true problem, and the info of playing it."""
    env = gym.make("EEClusterDelayed-v0", **settings)
    observation, steps = env.reset(seed=3)[0], []
    for _ in range(100):
        problem = env.unwrapped.problem
        following, *_, info = env.step(np.full(48, 0.5))
        steps.append((observation, problem, info))
        observation = following
    return env.unwrapped, *zip(*steps, strict=True)


@pytest.mark.parametrize("delay", [1, 4, 60])
def test_reports_are_the_true_gains_of_an_earlier_frame(delay):
    env, observations, problems, _ = episode(delay_frames=delay)
    true = np.array([problem.gain for problem in problems])
    assert_close(env.problem_from(observations[delay:]).gain, true[:-delay], rel=1e-5)
    assert np.array_equal(true[-1], episode(delay_frames=0)[2][-1].gain)


@pytest.mark.parametrize(
    ("settings", "report_weight"),
    [
        ({}, 0.6425**2),
        ({"delay_frames": 0, "estimation_error": 0.3}, 0.7),
        ({"delay_frames": 2, "estimation_error": 0.2}, 0.8 * 0.6425**4),
    ],
)
def test_the_expected_gain_is_the_regression_of_the_truth_on_the_report(settings, report_weight):
    env, observations, problems, _ = episode(**settings)
    spaces, observations = Spaces(env.scenario), np.array(observations)
    long_term = 10 ** ((20 * observations[0, -27:].reshape(3, 9) + 30) / 10)
    report, true = (
        env.problem_from(observations).gain / long_term,
        np.array([p.gain for p in problems]) / long_term,
    )
    assert np.polyfit(report.ravel(), true.ravel(), 1) == pytest.approx(
        [report_weight, 1 - report_weight], abs=0.025
    )
    expected = report_weight * report + 1 - report_weight
    assert_close(spaces.expected_gain_from(observations) / long_term, expected, rel=1e-3)


def test_users_are_scheduled_on_the_observation_and_paid_on_the_true_channel():
    env, observations, problems, infos = episode()
    differs_from_informed = False
    for observation, problem, info in list(zip(observations, problems, infos, strict=True))[:20]:
        on_expected_gain = problem.with_gain(Spaces(env.scenario).expected_gain_from(observation))
        assert np.array_equal(info["user"], ee_gym.schedule(on_expected_gain, info["power_w"]))
        assert info["gee"] == pytest.approx(ee_gym.evaluate(problem, info["power_w"], info["user"]).gee)
        differs_from_informed |= not np.array_equal(info["user"], ee_gym.schedule(problem, info["power_w"]))
    assert differs_from_informed


def test_a_baseline_needs_nothing_but_the_observation():
    env, observations, _, _ = episode()
    stale = ee_baselines.solve(env.problem_from(observations[5]), "gee")
    action, _ = ee_baselines.policy("paper", "EEClusterDelayed-v0").predict(observations[5])
    assert np.array_equal(action, env.action_for(stale.power_w))
