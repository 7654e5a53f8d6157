import sys

import numpy as np
import pytest

import ee_agents
from ee_baselines import policy
from ee_baselines.policies import tuning, validation
from ee_baselines.policies.simple import ConstantPolicy
from ee_baselines.policies.validation import Trials, validation_reward
from ee_baselines.tasks.traffic.drift import MaxWeight
from ee_gym.channels.paper_model import PaperModel
from ee_gym.unwrapping import make_scenario
from helpers import TINY


def constants(scenario, first=0.01):
    return Trials("constant", scenario, lambda share: ConstantPolicy(scenario, share), first)


def count_calls(monkeypatch, owner, name):
    calls, real = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: calls.append(arguments) or real(*arguments))
    return calls


@pytest.mark.slow
@pytest.mark.parametrize("kept", [0, 10_000, 2**23])
@pytest.mark.parametrize(
    ("env_id", "settings"),
    [
        ("EEClusterDelayed-v0", TINY | {"estimation_error": 0.1}),
        ("EEClusterTraffic-v0", TINY | {"delay_frames": 1, "speed_mps": 20}),
        ("EEClusterMinRate-v0", TINY | {"channel_model": "uma", "speed_mps": 20}),
    ],
)
def test_a_replay_pays_what_fresh_drops_do(env_id, settings, kept, monkeypatch):
    monkeypatch.setattr(validation, "KEPT_VALUES", kept)
    monkeypatch.setattr("ee_gym.simulation.channel_blocks.BLOCK_VALUES", 32)  # Fresh ones come in pieces.
    scenario = make_scenario(env_id, **settings)
    trials = constants(scenario)
    for share in (0.01, 0.3):
        fresh = validation_reward(scenario, ConstantPolicy(scenario, share))
        assert np.mean(list(trials._by_batch(share))) == pytest.approx(fresh, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("kept", "n_opened"), [(2**23, 256), (10_000, 128 + 2 * 128), (0, 2 * 256)])
def test_only_the_drops_that_do_not_fit_the_memory_are_drawn_again(kept, n_opened, monkeypatch):
    monkeypatch.setattr(validation, "KEPT_VALUES", kept)
    opened = count_calls(monkeypatch, PaperModel, "open")
    assert constants(make_scenario("EECluster-v0", **TINY), first=0).challenge(0.01)
    assert len(opened) == n_opened


@pytest.mark.slow
def test_a_hopeless_trial_ends_early_and_a_close_one_is_played_out(monkeypatch):
    monkeypatch.setattr(validation, "available_threads", lambda: 1)
    trials = constants(make_scenario("EECluster-v0", **TINY), first=1e-4)
    played = count_calls(monkeypatch, validation, "_mean_rewards")
    assert not trials.challenge(0) and len(played) == 4 + 1
    assert not trials.challenge(1.01e-4, margin=0.05) and trials.best == 1e-4
    assert trials.challenge(1.01e-4) and trials.best == 1.01e-4 and len(played) == 4 + 1 + 4


@pytest.mark.slow
def test_neither_threads_nor_ending_early_change_the_result(monkeypatch):
    scenario, results = make_scenario("EEClusterTraffic-v0", **TINY), set()
    for threads, least_drops in ((1, np.inf), (1, 16), (3, 16)):
        monkeypatch.setattr(validation, "available_threads", lambda threads=threads: threads)
        monkeypatch.setattr(validation, "MIN_DROPS", least_drops)
        results.add(MaxWeight.tune(scenario))
    assert len(results) == 1 and (1, 1, 1) not in results


@pytest.mark.slow
def test_a_sweep_is_tuned_on_its_workers(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    tuning.tuned_settings.cache_clear()
    scenario, tuned_here = make_scenario("EECluster-v0", **TINY), count_calls(monkeypatch, Trials, "__init__")
    ee_agents.sweep(scenario, [], "p_max_dbm", [20, 40], drops=1, optimum=False, jobs=2, progress=False)
    kept = tuning.tuned_settings(ConstantPolicy, scenario.replace(p_max_dbm=40))
    assert not tuned_here and kept == ConstantPolicy.tune(scenario.replace(p_max_dbm=40))


@pytest.mark.slow
def test_a_terminal_shows_the_trials_unless_progress_is_off(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    scenario = make_scenario("EECluster-v0", **TINY)
    ee_agents.compare(scenario.replace(p_max_dbm=1.25), drops=1, optimum=False, progress=False)
    assert not capsys.readouterr().err
    policy("constant", scenario.replace(p_max_dbm=2.25))
    assert "tuning constant, trial" in capsys.readouterr().err
