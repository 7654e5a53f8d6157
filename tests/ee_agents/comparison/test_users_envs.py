"""What a comparison does not use of a user's env, it names. An id of the user's works as ours do."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

import ee_agents
import ee_baselines
import ee_gym
from ee_gym.env import EEClusterEnv
from ee_gym.multi_agent import StationsEnv
from ee_gym.vector_env import EEClusterVectorEnv
from ee_gym.wrappers import PerSubcarrier
from helpers import TINY
from own_policies import compare, make

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("validate_on_few_drops")]
SMALL = {"drops": 2, "frames": 1, "optimum": False, "progress": False}


class OwnReward:
    def step(self, action):
        observation, _, *rest = super().step(action)
        return observation, -7.0, *rest


class Single(OwnReward, EEClusterEnv): ...


class Pickled(gym.utils.EzPickle, Single):
    __init__ = Single.__init__


class Vector(OwnReward, EEClusterVectorEnv): ...


class Stations(OwnReward, StationsEnv): ...


class Batched(OwnReward, ee_agents.ClusterVecEnv): ...


class Copies(OwnReward, DummyVecEnv): ...


class Shaped(OwnReward, gym.Wrapper): ...


class OwnReset(EEClusterEnv):
    def reset(self, **options):
        return super().reset(seed=0)


def full_power(observation):
    return np.ones(2 if len(observation) == 8 else 4)  # A station observes 8 gains.


SUBCLASSES = [
    ("Single", lambda: Single(**TINY)),
    ("OwnReset", lambda: gym.wrappers.RecordEpisodeStatistics(OwnReset(**TINY))),
    ("Pickled", lambda: Pickled(**TINY)),
    ("Single", lambda: DummyVecEnv([lambda: Single(**TINY)])),
    ("Vector", lambda: Vector(2, **TINY)),
    ("Stations", lambda: Stations("shared", None, TINY)),
    ("Batched", lambda: Batched(make(), 2)),
    ("Copies", lambda: Copies([make])),
]


@pytest.mark.parametrize(("name", "build"), SUBCLASSES)
def test_a_subclass_with_its_own_step_or_reset_gets_a_warning_everywhere(name, build):
    env, not_applied = build(), f"the subclass {name} is not applied.*write the change as a wrapper"
    with pytest.warns(UserWarning, match=not_applied):
        report = compare({"mine": ee_agents.with_env(full_power, make())}, env)
    assert f"All policies play on the stock env, not the subclass {name}." in report.notes
    with pytest.warns(UserWarning, match=not_applied):
        ee_agents.sweep(env, [], "p_max_dbm", [35], **SMALL)
    with pytest.warns(UserWarning, match=not_applied):
        ee_baselines.policy("paper", env)
    with pytest.warns(UserWarning, match=f"without the subclass {name}"):
        agent = ee_agents.with_env(full_power, env)
    with pytest.warns(
        UserWarning, match=f"policy 'mine' plays on the stock env, without the subclass {name}"
    ):
        assert compare({"mine": agent})["mine"]["reward"] == report["mine"]["reward"]


def test_a_model_that_holds_such_a_subclass_gets_a_warning_and_a_note():
    with pytest.warns(UserWarning, match="without the subclass Single"):
        report = compare({"mine": PPO("MlpPolicy", Single(**TINY))})
    assert "mine plays on the stock env" in str(report)


@pytest.mark.filterwarnings("error")
def test_a_subclass_that_only_chooses_settings_gets_no_warning():
    class Small(EEClusterEnv):
        def __init__(self):
            super().__init__(**TINY)

    assert compare({"mine": ee_agents.with_env(full_power, Small())}, Small()).notes == []


def test_a_subclass_of_our_wrapper_is_played_by_with_env_and_otherwise_gets_a_warning():
    class Muted(PerSubcarrier):
        def step(self, action):
            return super().step(-np.ones(2))

    with pytest.warns(UserWarning, match="the wrapper Muted is not applied"):
        compare([], Muted(make()))
    report = compare({"mine": ee_agents.with_env(lambda _: np.ones(2), Muted(make()))})
    assert report["mine"]["radiated_power_w"] == 0


def test_a_reward_wrapper_is_not_scored_and_the_report_says_so():
    with pytest.warns(UserWarning, match="reward by the wrapper ClipReward is not scored") as caught:
        report = compare([], gym.wrappers.ClipReward(make(), 0, 0))
    assert report.notes == [str(caught[0].message)]
    assert report["paper"]["reward"] == compare([])["paper"]["reward"] > 0


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("wrap", "is_noted"),
    [(Shaped, True), (gym.wrappers.NormalizeReward, True), (gym.wrappers.ClipAction, False)],
)
def test_a_wrapper_of_the_training_that_may_change_the_reward_gets_a_note(wrap, is_noted):
    report = compare({"mine": ee_agents.with_env(full_power, wrap(make()))})
    assert (f"reward by the wrapper {wrap.__name__} is not scored" in str(report)) == is_noted


@pytest.fixture
def register(monkeypatch):
    def register(entry_point, **options):
        spec = gym.envs.registration.EnvSpec(
            "Mine-v0", entry_point, kwargs=TINY | {"p_max_dbm": 20}, **options
        )
        monkeypatch.setitem(gym.registry, spec.id, spec)
        return spec.id

    return register


@pytest.mark.parametrize("entry_point", ["ee_gym.env:EEClusterEnv", EEClusterEnv])
def test_a_users_id_works_wherever_ours_do(register, entry_point):
    env_id, same = register(entry_point, max_episode_steps=4), make(p_max_dbm=20, episode_frames=4)
    expected = compare({"mine": full_power}, same, frames=None)
    with warnings.catch_warnings(action="error"):
        report = compare({"mine": ee_agents.with_env(full_power, env_id)}, env_id, frames=None)
        curves = ee_agents.sweep(
            env_id, {"mine": full_power}, "p_out_dbm", [None], **SMALL | {"drops": 4, "frames": 4}
        )
        scenarios = ee_baselines.policy("paper", env_id).scenario, ee_gym.parallel_env(env_id).scenario
    assert report["mine"]["reward"] == curves["mine"][0]["reward"] == expected["mine"]["reward"]
    assert report.settings["env"] == curves.settings["env"] == env_id
    assert scenarios == (same.unwrapped.scenario,) * 2


def test_a_users_id_of_a_subclass_gets_a_warning_or_is_refused(register):
    env_id = register(Single)
    with pytest.warns(UserWarning, match="the subclass Single is not applied"):
        assert compare([], env_id).settings["scenario"]["p_max_dbm"] == 20
    with pytest.raises(ValueError, match="Mine-v0 makes another class"):
        ee_gym.parallel_env(env_id)


@pytest.mark.parametrize("steps_done", [0, 20_000])
def test_an_unfinished_run_gets_a_note(steps_done):
    env = gym.make("EECluster-v0")
    agent = ee_agents.pretrained("reinforce", env)
    agent.training = agent.training | {"steps": 20_000, "steps_done": steps_done}
    notes = compare({"mine": agent}, env, drops=2, frames=1).notes
    assert ["done 0 of the 20,000 steps" in note for note in notes] == [True] * (steps_done == 0)


@pytest.mark.parametrize(
    ("build", "env_id"),
    [
        (lambda: gym.make("EEClusterDense-v0", **TINY, site_distance_m=1732), "EEClusterDense-v0"),
        (lambda: gym.make_vec("EEClusterDense-v0", 2, **TINY, site_distance_m=1732), "EEClusterDense-v0"),
        (lambda: DummyVecEnv([lambda: make(site_distance_m=500)]), "EECluster-v0"),
        (lambda: ee_gym.parallel_env("EEClusterDense-v0", **TINY), "EEClusterDense-v0"),
    ],
)
def test_a_report_records_the_id_and_the_settings_that_repeat_it(build, env_id):
    report = compare([], build())
    assert report.settings["env"] == env_id
    assert (
        compare([], gym.make(env_id, **report.settings["scenario"]))["paper"]["gee"] == report["paper"]["gee"]
    )
