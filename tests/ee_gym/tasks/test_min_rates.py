import gymnasium as gym
import numpy as np
import pytest

import ee_gym


def episode(actions=None, **settings):
    env = gym.make("EEClusterMinRate-v0", **settings)
    env.reset(seed=0)
    env.action_space.seed(0)
    frames = env.unwrapped.scenario.episode_frames
    return [
        (env.unwrapped.problem, *env.step(env.action_space.sample() if actions is None else actions))
        for _ in range(frames)
    ]


@pytest.mark.parametrize("scheduling", ["rule", "agent"])
@pytest.mark.parametrize("required_bps", [2e6, np.arange(9) * 1e6, 1e9])
def test_the_rewards_add_up_to_the_stated_score_and_the_costs_to_the_missing_bits(required_bps, scheduling):
    steps = episode(min_rate_bps=required_bps, scheduling=scheduling, episode_frames=30)
    bits, joules = (
        0.02 * sum(step[-1][name] for step in steps) for name in ("user_rate", "consumed_power_w")
    )
    missing_bits, price = np.maximum(required_bps * 0.6 - bits, 0), 4 * 180e3 / np.log(2) / 0.5
    assert sum(step[2] for step in steps) == pytest.approx(
        (bits.sum() - price * joules - 30 * missing_bits.sum()) / 1e6
    )
    assert [step[-1]["cost"] for step in steps] == pytest.approx([0] * 29 + [missing_bits.sum() / 1e6])
    assert steps[-1][-1]["missing_bits"] == pytest.approx(missing_bits) and missing_bits.any()


def test_the_observation_ends_with_long_term_gains_progress_and_the_time_left():
    steps = episode(np.zeros(57), episode_frames=400, min_rate_bps=[0, *[1e6] * 8])
    bits = 0.02 * sum(step[-1]["user_rate"] for step in steps[:100])
    long_term, progress, time_left = np.split(steps[99][1][432:], [27, 36])
    assert progress == pytest.approx([1, *np.minimum(bits[1:] / 8e6, 1)]) and time_left == 0.75
    mean_db = 10 * np.log10(np.mean([step[0].gain for step in steps], axis=(0, 1)))
    assert long_term * 20 + 30 == pytest.approx(mean_db.ravel(), abs=0.3)


def test_a_slot_goes_to_the_user_with_the_highest_weighted_rate():
    priority = np.linspace(-1, 1, 9)[[8, 0, 4, 2, 7, 5, 1, 3, 6]]
    for problem, *_, info in episode(np.append(np.full(48, 0.4), priority), episode_frames=3):
        rates = [
            ee_gym.evaluate(
                problem, info["power_w"], np.tile(position + np.array([0, 3, 6]), (16, 1))
            ).slot_rate
            for position in range(3)
        ]
        assert np.array_equal(
            info["user"] % 3, (np.stack(rates, axis=-1) * 8 ** priority.reshape(3, 3)).argmax(axis=-1)
        )


def test_it_takes_own_channels_and_stale_reports_and_refuses_what_does_not_fit():
    channels = ee_gym.load_channels(np.array([10.0, 1990]).reshape(2, 1, 1, 1))
    assert episode(channels=channels, episode_frames=2)[0][1][1] == pytest.approx(
        0, abs=1e-6
    )  # Their mean is 30 dB.
    assert episode(delay_frames=1, doppler_hz=10, episode_frames=2)[0][1].shape == (432 + 27 + 10,)
    for settings, message in (
        ({"min_rate_bps": [1, 2]}, "one number or 9"),
        ({"arrival_rate_bps": 1}, "a setting of traffic"),
    ):
        with pytest.raises(ValueError, match=message):
            gym.make("EEClusterMinRate-v0", **settings)


def test_a_setting_of_another_task_is_refused_with_advice():
    with pytest.raises(ValueError, match="cannot be combined with min_rate_bps"):
        gym.make("EEClusterMinRate-v0", arrival_rate_bps=1e5)
    with pytest.raises(ValueError, match="arrival_rate_bps turns that on"):
        gym.make("EECluster-v0", sleep_fraction=0.5)
