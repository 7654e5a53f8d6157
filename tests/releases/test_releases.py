"""Every release's programs and files go on working. pin.py wrote each folder, under its release."""

import json
import shutil
import tomllib
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import scipy.io
from gymnasium.envs.registration import EnvSpec
from packaging.version import Version
from stable_baselines3 import PPO
from stable_baselines3.common.save_util import save_to_zip_file

import ee_agents
import ee_gym
from ee_agents.learning.training_range import outside_training_range
from ee_agents.training.loading import shipped_folder
from ee_agents.training.runs import read_agent
from ee_agents.training.shipped import SHIPPED
from helpers import ROOT
from releases import pin
from releases.stored_paths import paths_in

RETIRED = Path(__file__).parent / "retired"
"""By the release that pinned them, the shipped weights that better ones have replaced."""
PINNED = {
    path.parent: json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("*/pinned.json"))
}
every_release = pytest.mark.parametrize(
    ("folder", "pinned"), PINNED.items(), ids=[path.name for path in PINNED]
)


first_release = pytest.mark.parametrize(
    ("folder", "pinned"), [(pin.FIRST, PINNED[pin.FIRST])], ids=["edd0900"]
)


def every_case(section):
    cases = [(folder, *case) for folder, pinned in PINNED.items() for case in pinned.get(section, {}).items()]
    ids = [f"{folder.name} {case}" for folder, case, _ in cases]
    return pytest.mark.parametrize(("folder", "case", "expected"), cases, ids=ids)


def assert_same_episode(env, expected):
    measured = pin.episode(env)
    for name, digest in expected.items():
        assert measured[name] == pytest.approx(digest, rel=1e-6, abs=1e-6 * (name == "observation")), name


def same_actions(expected):
    return pytest.approx(expected, abs=1e-5)


def test_the_releases_are_pinned():
    assert {"edd0900", "deba9e7", "94a8d67", "699d693"} <= {folder.name for folder in PINNED}


def test_the_version_is_the_projects_and_above_every_releases():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["version"]
    assert ee_gym.__version__ == declared, "install the project again"
    for record in RETIRED.parent.glob("*/runs/*/run.json"):
        assert Version(json.loads(record.read_text())["versions"]["ee-gym"]) < Version(declared)


@every_case("shipped")
def test_a_shipped_agent_acts_the_same(folder, case, expected):
    def as_released(kind, env):
        retired = RETIRED / folder.name / shipped_folder(kind, env.unwrapped.scenario).name
        return ee_agents.load(retired, env) if retired.is_dir() else ee_agents.pretrained(kind, env)

    assert pin.shipped_actions(*case.split(), as_released) == same_actions(expected)


@first_release
def test_a_saved_stable_baselines3_model_loads_and_acts_the_same(folder, pinned):
    env, model = gym.make("EECluster-v0", **pin.TINY), PPO.load(folder / "subcarrier_policy.zip")
    assert type(model.policy) is ee_agents.SubcarrierPolicy
    assert pin.actions(ee_agents.SubcarrierAgent(model, env), env) == same_actions(
        pinned["subcarrier_policy"]
    )


@pytest.mark.parametrize("folder", [*PINNED, RETIRED, SHIPPED], ids=lambda folder: folder.name)
def test_the_stored_files_name_no_path_of_a_machine(folder):
    assert paths_in(folder) == {}


def test_a_path_is_found_in_every_kind_of_stored_file():
    path = "/data/me/channels.npz"
    Path("run.json").write_text(json.dumps({"channels": path}))
    np.savez_compressed("arrays.npz", settings=json.dumps({"channels": path}))
    scipy.io.savemat("arrays.mat", {"settings": json.dumps({"channels": path})}, do_compression=True)
    save_to_zip_file("model.zip", data={"schedule": lambda progress: 1.0})
    assert paths_in(Path()).keys() == {"run.json", "arrays.npz", "arrays.mat", "model.zip"}


@first_release
def test_a_saved_spec_makes_the_same_env(folder, pinned):
    spec = EnvSpec.from_json((folder / "env_spec.json").read_text())
    assert_same_episode(gym.make(spec), pinned["env_spec"])
    spec.additional_wrappers = ()
    envs = gym.make_vec(spec, 2, vectorization_mode="vector_entry_point")
    assert np.array_equal(envs.reset(seed=0)[0][0], gym.make(spec).reset(seed=0)[0])


@every_case("wrapper_specs")
def test_a_saved_spec_rebuilds_our_wrappers(folder, case, expected):
    assert_same_episode(gym.make(EnvSpec.from_json((folder / f"{case}_spec.json").read_text())), expected)


@every_case("episodes")
def test_an_id_gives_the_same_results_for_a_seed(folder, case, expected):
    env_id, variant = case.split()
    assert_same_episode(gym.make(env_id, **pin.VARIANTS[variant]), expected)


@every_case("channel_files")
def test_a_channel_file_gives_the_same_frames(folder, case, expected):
    assert_same_episode(gym.make("EECluster-v0", channels=folder / case, episode_frames=4), expected)


@pytest.mark.slow
@first_release
def test_a_scenario_file_gives_the_same_rewards(folder, pinned):
    rewards = pin.from_scenario_file(folder)
    assert {name: rewards[name] for name in pinned["scenario_file"]} == pytest.approx(
        pinned["scenario_file"], rel=1e-4
    )


@every_case("solved")
def test_a_method_gives_the_same_values_to_its_tolerance(folder, case, expected):
    assert pin.solved(*case.split()) == pytest.approx(expected, rel=1e-3 if "global" in case else 1e-4)


@every_case("defaults")
def test_an_id_keeps_its_settings_and_their_defaults(folder, case, expected):
    assert pin.defaults(case).items() >= expected.items()


@every_release
def test_every_public_name_takes_the_arguments_that_it_took(folder, pinned):
    names = pin.public_names()
    assert pinned["names"].keys() - names.keys() == set()
    for name, then in pinned["names"].items():
        now = names[name]
        if then is None:
            assert now is None, name
            continue
        positional = [one[:2] for one in then if one[1].startswith("POSITIONAL")]
        assert [one[:2] for one in now[: len(positional)]] == positional, name
        now_by_name = {one[0]: one for one in now}
        for argument, _, default in then:
            assert default in (None, now_by_name.pop(argument)[2]), (name, argument)
        assert all(default or kind.startswith("VAR") for _, kind, default in now_by_name.values()), name


@every_release
def test_every_command_keeps_its_flags(folder, pinned):
    flags = pin.flags()
    for command, expected in pinned["flags"].items():
        assert set(expected) - set(flags[command]) == set(), command


def test_an_old_run_knows_that_it_lacked_the_settings_that_came_later():
    shutil.copytree(RETIRED.parent / "edd0900" / "runs" / "ppo-traffic", "run")
    env = gym.make("EEClusterTraffic-v0", load_profile=[1, 2], **pin.TINY)
    with pytest.raises(ValueError, match="cannot resume with load_profile"):
        ee_agents.train(env, out="run", resume=True, progress=False)
    assert "load_profile is [1.0, 2.0], not None" in outside_training_range(
        read_agent(Path("run"))[0].scenario, {}, env.unwrapped.scenario
    )
