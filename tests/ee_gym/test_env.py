import copy
import json
import pickle
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env, data_equivalence
from stable_baselines3.common import env_checker
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import SubprocVecEnv

import ee_agents
import ee_baselines
import ee_gym
from ee_gym.registry import PRESETS
from ee_gym.scenario import FIELDS
from helpers import CONSTRAINTS, IDS, OBJECTIVES


def started(env_id="EECluster-v0", seed=0, **settings):
    env = gym.make(env_id, **settings)
    env.action_space.seed(seed)
    return env, env.reset(seed=seed)[0]


def test_the_battery_covers_every_registered_id():
    assert [name for name, spec in gym.registry.items() if "ee_gym" in str(spec.entry_point)] == [
        *IDS,
        "EEClusterPerSubcarrier-v0",
    ]


@pytest.mark.slow
@pytest.mark.parametrize("scheduling", ["rule", "agent"])
@pytest.mark.parametrize("env_id", IDS)
def test_both_checkers_pass_without_a_warning(env_id, scheduling):
    with warnings.catch_warnings(action="error"):
        check_env(gym.make(env_id, scheduling=scheduling).unwrapped, skip_render_check=scheduling == "agent")
        env_checker.check_env(gym.make(env_id, scheduling=scheduling))


@pytest.mark.slow
@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_made_in_mid_episode_goes_on_alike(env_id, duplicate):
    env, _ = started(env_id, render_mode="rgb_array")
    for _ in range(30):
        env.step(env.action_space.sample())
    env.render()
    twin = duplicate(env)
    for _ in range(70):
        action = env.action_space.sample()
        assert data_equivalence(env.step(action), twin.step(action), exact=True)
    assert np.array_equal(env.reset()[0], twin.reset()[0])


@pytest.mark.parametrize("env_id", IDS)
def test_an_episode_is_truncated_after_its_frames_and_never_resets_itself(env_id):
    (env, first), frames = started(env_id), 800 if "Sleep" in env_id else 100
    steps = [env.step(env.action_space.sample()) for _ in range(frames)]
    assert [step[2:4] for step in steps] == [(False, False)] * (frames - 1) + [("MinRate" in env_id, True)]
    assert all(type(step[1]) is float and step[0] in env.observation_space for step in steps)
    assert len({first.tobytes(), *(step[0].tobytes() for step in steps)}) == frames + 1
    with pytest.raises(ResetNeeded):
        env.step(env.action_space.sample())


def test_the_paper_env_keeps_its_results_for_a_seed():
    """A change in these figures needs a new version of the id."""
    env, observation = started(seed=42)
    assert observation[:3] == pytest.approx([0.3517718, 0.4941428, 0.0762455], abs=1e-6)
    assert sum(env.step(np.full(48, 0.5))[1] for _ in range(100)) == pytest.approx(140.71848099, rel=1e-9)


def test_channels_depend_on_neither_actions_nor_objective_nor_limits():
    (one, _), (other, _) = started(), started(objective="prod_ee", constraint="per_bs", p_max_dbm=10)
    for _ in range(50):
        assert np.array_equal(one.step(np.ones(48))[0], other.step(other.action_space.sample())[0])


@pytest.mark.parametrize("scheduling", ["rule", "agent"])
@pytest.mark.parametrize("constraint", CONSTRAINTS)
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_an_optimizers_answer_earns_the_value_that_it_claimed(objective, constraint, scheduling):
    settings = {
        "users_per_cell": [1, 2, 4],
        "weights": np.linspace(1, 2, 7).tolist(),
        "p_max_dbm": [20, 25, 35],
    }
    env, _ = started(objective=objective, constraint=constraint, scheduling=scheduling, **settings)
    for method in ("paper", "noise_limited", "wmmse", "global"):
        solution = ee_baselines.solve(env.unwrapped.problem, objective, method)
        _, reward, _, _, info = env.step(env.unwrapped.action_for(solution.power_w))
        if method != "wmmse" or objective != "prod_ee":  # WMMSE leaves powers below what an action resolves.
            assert (reward * 1e6, info[objective]) == pytest.approx((solution.value,) * 2, rel=1e-5)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_the_compiled_step_equals_the_numpy_formulas(objective):
    weights = np.random.default_rng(0).choice([0, 0.5, 1, 3], (16, 7))
    env, _ = started(objective=objective, users_per_cell=[4, 1, 2], weights=weights, constraint="per_bs")
    for spread in (0.9, 0.9, 1.5, 1.5):
        problem, info = env.unwrapped.problem, env.step(spread * env.action_space.sample())[-1]
        assert np.array_equal(info["user"], ee_gym.schedule(problem, info["power_w"], objective))
        for name, value in vars(ee_gym.evaluate(problem, info["power_w"], info["user"])).items():
            assert info[name] == pytest.approx(value, rel=1e-11)


def test_the_action_runs_from_off_to_the_limit_and_is_clipped_beyond():
    env, _ = started(n_subcarriers=2)
    power_w = env.step([-1, 1, -7, np.inf, 0, 0.5])[-1]["power_w"].ravel() / (10**0.5 / 2)
    assert power_w == pytest.approx([0, 1, 0, 1, 0.0099, 0.0999], abs=1e-5)
    assert (power_w[[0, 2]] == 0).all()


def test_a_station_over_its_budget_is_scaled_down_and_the_others_are_not():
    env, _ = started(constraint="per_bs", p_max_dbm=30, n_subcarriers=2)
    power_w = env.step(env.unwrapped.action_for([[0.9, 0.1, 0], [0.6, 0.2, 1]]))[-1]["power_w"]
    assert power_w == pytest.approx(np.array([[0.6, 0.1, 0], [0.4, 0.2, 1]]), rel=1e-5)


def test_an_agent_that_schedules_gets_the_users_with_its_highest_scores():
    env, _ = started(scheduling="agent", n_subcarriers=1)
    assert env.step([1, 1, 1, 0, 0.5, 0, -1, -1, -0.9, 1, 0, 0])[-1]["user"].tolist() == [[1, 5, 6]]


def test_the_observation_turns_back_into_the_problem():
    env, observation = started(p_out_dbm=10)
    assert env.unwrapped.problem_from(observation).gain == pytest.approx(env.unwrapped.problem.gain, rel=1e-5)


@pytest.mark.parametrize(
    ("action", "message"),
    [(np.full(48, np.nan), "NaN"), (np.zeros((16, 3)), "shape"), (["a"] * 48, "real numbers")],
)
def test_a_bad_action_raises_and_leaves_the_state_as_it_was(action, message):
    (env, _), (twin, _) = started("EEClusterTraffic-v0"), started("EEClusterTraffic-v0")
    with pytest.raises(ValueError, match=message):
        env.step(action)
    assert data_equivalence(env.step(np.ones(48)), twin.step(np.ones(48)), exact=True)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"objective": "speed"}, "unknown objective 'speed'; choose from gee"),
        ({"p_max_dBm": 30}, "unknown setting 'p_max_dBm'; the nearest valid one is 'p_max_dbm'"),
        ({"p_max_dbm": float("nan")}, "p_max_dbm must be finite, got NaN"),
        ({"p_max_dbm": "35"}, "p_max_dbm must be real numbers"),
        ({"p_max_dbm": [30, 35]}, "p_max_dbm must be one number or 3"),
        ({"bandwidth_hz": -1}, "bandwidth_hz must be positive"),
        ({"users_per_cell": [2, 0, 1]}, "leaves a cell empty"),
        ({"n_cells": 2.5}, "n_cells must be a whole number"),
        ({"n_cells": True}, "n_cells must be a whole number"),
        ({"n_subcarriers": 10**12}, "n_subcarriers must be a whole number from 1 to 8,192"),
        ({"n_subcarriers": 8192, "n_cells": 100}, "a frame .* is too large"),
        ({"weights": [1, 2]}, "weights has shape"),
        ({"site_distance_m": 150}, "leaves users no room"),
        ({"sleep_fraction": 0.5}, "a setting of traffic"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gym.make("EECluster-v0", **settings)


@pytest.mark.parametrize("name", ["Sum-EE", "sum_ee", "SUM EE", "SumEE"])
def test_names_are_read_as_people_write_them(name):
    scenario = gym.make("EECluster-v0", objective=name, constraint="per-BS").unwrapped.scenario
    assert (scenario.objective, scenario.constraint) == ("sum_ee", "per_bs")


@pytest.mark.parametrize("env_id", IDS)
def test_settings_survive_json(env_id):
    scenario = gym.make(env_id, weights=np.arange(9), users_per_cell=(2, 3, 4)).unwrapped.scenario
    assert (
        gym.make("EECluster-v0", **json.loads(json.dumps(scenario.settings()))).unwrapped.scenario == scenario
    )


@pytest.mark.slow
def test_subprocesses_give_the_same_frames_and_an_oracle_can_be_evaluated():
    envs = make_vec_env(
        "ee_gym:EECluster-v0", 2, seed=5, vec_env_cls=SubprocVecEnv, env_kwargs={"episode_frames": 5}
    )
    try:
        returns, _ = evaluate_policy(ee_baselines.policy("paper", envs), envs, 2, return_episode_rewards=True)
    finally:
        envs.close()
    env = Monitor(started(seed=5, episode_frames=5)[0].unwrapped)
    env.reset(seed=5)
    values = []
    for _ in range(5):
        values.append(ee_baselines.solve(env.unwrapped.problem, "gee").value / 1e6)
        env.step(np.zeros(48))
    assert returns[0] == pytest.approx(sum(values), rel=1e-4)


@pytest.mark.slow
def test_a_video_records_pictures_that_change(tmp_path):
    env = gym.wrappers.RecordVideo(
        gym.make("EECluster-v0", render_mode="rgb_array", episode_frames=2), tmp_path / "video"
    )
    env.reset(seed=0)
    env.step(np.zeros(48))
    env.step(np.ones(48))
    assert len({picture.tobytes() for picture in env.recorded_frames}) == 3
    env.close()
    assert next((tmp_path / "video").glob("*.mp4")).stat().st_size > 5000


@pytest.mark.slow
def test_importing_loads_no_heavy_library():
    heavy = "{'torch', 'cvxpy', 'matplotlib', 'numba', 'scipy'}"
    assert (
        subprocess.check_output(
            [sys.executable, "-c", f"import ee_gym, sys; print({heavy} & set(sys.modules))"]
        ).strip()
        == b"set()"
    )


@pytest.mark.parametrize("env_id", IDS)
def test_action_for_defaults_to_the_users_of_the_envs_own_rule(env_id):
    (ruled, _), (free, _) = started(env_id), started(env_id, scheduling="agent")
    batch, power_w = gym.make_vec(env_id, 1, scheduling="agent"), np.full((16, 3), 0.01)
    batch.reset(seed=0)
    for _ in range(5):
        expected = ruled.step(ruled.unwrapped.action_for(power_w))[1]
        assert free.step(free.unwrapped.action_for(power_w))[1] == pytest.approx(expected, rel=1e-6)
        assert batch.step(batch.action_for(power_w))[1] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("env_id", IDS)
def test_the_info_of_reset_has_the_entries_of_a_step_and_numpy_scalars(env_id):
    env = gym.make(env_id)
    blank, info = env.reset(seed=0)[1], env.step(env.action_space.sample())[-1]
    assert {name: (x.shape, x.dtype) for name, x in blank.items()} == {
        name: (x.shape, x.dtype) for name, x in info.items()
    }
    assert isinstance(info["gee"], float) and not any(x.any() for x in blank.values())


def test_an_unknown_keyword_is_refused_in_pythons_own_words():
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):
        gym.make("EECluster-v0", frameskip=1, from_pixels=False)


def test_settings_given_to_reset_hold_until_they_are_changed_in_every_kind_of_env():
    options, full = {"p_max_dbm": 10, "site_distance_m": 500}, np.ones((1, 48))
    expected = started(seed=3, **options)[0].step(full[0])[-1]["gee"]
    env, envs, stations = gym.make("EECluster-v0"), gym.make_vec("EECluster-v0"), ee_gym.parallel_env()
    for any_env in (env, envs, stations):
        any_env.reset(options=options)
        any_env.reset(seed=3)
    sb3_envs = ee_agents.ClusterVecEnv("EECluster-v0", seed=3)
    sb3_envs.set_options(options)
    sb3_envs.reset()
    assert (
        env.step(full[0])[-1]["gee"]
        == envs.step(full)[-1]["gee"]
        == sb3_envs.step(full)[-1][0]["gee"]
        == expected
    )
    assert stations.step(dict.fromkeys(stations.agents, np.ones(16)))[-1]["bs_0"]["gee"] == expected


@pytest.mark.parametrize(
    ("ignored", "message"),
    [
        ({"n_cells": 2}, "ignores n_cells, which would change the spaces"),
        ({"users_per_cell": [2, 3, 4]}, "ignores users_per_cell"),
        ({"delay_frames": 1}, "ignores delay_frames"),
        ({"p_max": 1}, "the nearest valid one is 'p_max_dbm'"),
    ],
)
def test_reset_warns_of_options_that_it_cannot_apply_and_applies_the_rest(ignored, message):
    env = gym.make("EECluster-v0")
    with pytest.warns(UserWarning, match=message):
        observation, _ = env.reset(options=ignored | {"p_max_dbm": 30})
    assert observation.shape == (432,) and env.step(np.ones(48))[-1]["radiated_power_w"] == pytest.approx(3)


@pytest.mark.parametrize("env_id", IDS)
def test_action_for_chooses_users_in_an_observation_and_refuses_to_guess_without_a_frame(env_id):
    (played, _), idle = started(env_id, scheduling="agent"), gym.make(env_id, scheduling="agent").unwrapped
    observation, power_w = played.step(-np.ones(played.action_space.shape))[0], np.full((16, 3), 0.01)
    assert np.array_equal(
        idle.action_for(power_w, observation=observation), played.unwrapped.action_for(power_w)
    )
    for unstarted in (idle, gym.make_vec(env_id, scheduling="agent")):
        with pytest.raises(ResetNeeded, match="observation="):
            unstarted.action_for(power_w)


@pytest.mark.parametrize("env_id", IDS)
def test_a_users_rate_is_the_sum_over_its_slots(env_id):
    env, _ = started(env_id, users_per_cell=[1, 2, 4])
    infos = [env.step(env.action_space.sample())[-1] for _ in range(100)]
    for info in infos:
        by_slots = [info["slot_rate"][info["user"] == k].sum() for k in range(7)]
        assert info["user_rate"] == pytest.approx(by_slots)
    assert np.any([info["user_rate"] for info in infos])


def test_the_envs_docstring_lists_every_setting_with_its_default():
    text = " ".join(type(gym.make("EECluster-v0").unwrapped).__doc__.split())
    assert all(f" {name}: " in text for name in FIELDS)
    assert "p_max_dbm: power budget of a station, or one for each. Default: `35`." in text


@pytest.mark.parametrize("env_id", PRESETS)
def test_a_scenarios_keywords_make_the_same_scenario(env_id):
    scenario = gym.make(env_id, site_distance_m=1732).unwrapped.scenario
    assert gym.make("EECluster-v0", **scenario.make_keywords()).unwrapped.scenario == scenario


def test_a_scenarios_keywords_hold_its_own_channels():
    channels = ee_gym.load_channels([[1e4, 1e2], [1e2, 1e4]], axes="cells users")
    scenario = gym.make("EECluster-v0", channels=channels).unwrapped.scenario
    assert gym.make("EECluster-v0", **scenario.make_keywords()).unwrapped.scenario.recording is channels
