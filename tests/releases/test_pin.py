"""pin.py still runs, so that the next release can be pinned."""

import functools
import json

import gymnasium as gym
import pytest

import ee_agents
from releases import pin
from releases.stored_paths import paths_in
from releases.test_releases import PINNED, same_actions

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("run_briefly")]


@pytest.fixture
def fewer_cases(monkeypatch):
    """Every run, recipe, shipped agent, id and method stays. Steps, variants, reports and studies are cut."""
    short = {name: (*run[:2], run[2] | {"steps": 1}) for name, run in pin.RUNS.items()}
    monkeypatch.setattr(pin, "RUNS", short)
    monkeypatch.setattr(pin, "VARIANTS", {"default": {"episode_frames": 2}})
    monkeypatch.setattr(pin, "OBJECTIVES", pin.OBJECTIVES[:1])
    monkeypatch.setattr(pin, "CONSTRAINTS", pin.CONSTRAINTS[:1])
    stored_keys = functools.partial(pin.stored_keys, studies=["layout"])
    monkeypatch.setattr(pin, "stored_keys", lambda env_ids: stored_keys(env_ids[:1]))


@pytest.mark.filterwarnings("ignore")
def test_pinning_writes_every_kind_of_entry_and_names_no_path(fewer_cases, tmp_path):
    folder = tmp_path / "next"
    pin.write(folder)
    pinned = json.loads((folder / "pinned.json").read_text())

    latest = PINNED[pin.FIRST.with_name("699d693")]
    assert pinned.keys() >= latest.keys() and all(pinned.values())
    for section in ("runs", "models", "wrapper_specs", "channel_files"):
        assert pinned[section].keys() >= latest[section].keys(), section
    for name, run in pinned["runs"].items():
        env = gym.make(run["env"], **pin.TINY)
        assert pin.actions(ee_agents.load(folder / "runs" / name), env) == same_actions(run["actions"])
    assert all(pin.model_path(folder, case).is_file() for case in pinned["models"])
    assert paths_in(folder) == {}
