"""A rate table holds in runs, reports, sweeps and commands."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch

import ee_agents
import ee_gym
from ee_baselines import policy, solve
from ee_baselines.policies.validation import validation_reward
from helpers import TINY, frames

OWN = [[-2.0, 0.5], [6.0, 1.5], [14.0, 3.0]]


def write_own_table():
    np.savetxt("radio.csv", OWN, delimiter=",", header="SINR in dB, bit/s/Hz")


@pytest.mark.slow
@pytest.mark.usefixtures("run_briefly")
def test_a_report_adds_the_fair_baselines_and_says_how_the_papers_algorithm_is_scored():
    report = ee_agents.compare(gym.make("EEClusterCQI-v0", **TINY), ["wmmse"], drops=8, progress=False)
    rewards = {row["policy"]: row["reward"] for row in report.rows}
    assert rewards["global"] >= 0.999 * rewards["search"] > rewards["rounded"] > rewards["paper"]
    assert report.settings["strongest_baseline"] == "search" and report.settings["certified"]
    assert report["paper"]["percent_above_strongest"] < -5
    assert any("wmmse, paper are chosen for Shannon's rate" in note for note in report.notes)


@pytest.mark.slow
@pytest.mark.usefixtures("validate_on_few_drops")
@pytest.mark.parametrize("settings", [{}, {"objective": "sum_ee", "constraint": "per_bs", "p_max_dbm": 15}])
def test_the_repair_lands_on_the_thresholds_and_beats_the_papers_algorithm(settings):
    envs = gym.make_vec("EEClusterCQI-v0", 16, **settings)
    observations, _ = envs.reset(seed=0)
    actions = [policy(name, envs).predict(observations)[0] for name in ("paper", "rounded")]
    rewards, info = envs.preview(np.stack(actions, axis=1))
    assert rewards[:, 1].mean() > 1.05 * rewards[:, 0].mean()
    power_w, user, rate = (info[name][:, 1] for name in ("power_w", "user", "slot_rate"))
    for station, factors in enumerate(1 - 0.01 * np.eye(3)):
        with_less_power = ee_gym.evaluate(envs.problem, factors * power_w, user).slot_rate
        loses_a_level = (with_less_power < rate)[..., station][power_w[..., station] > 0]
        assert loses_a_level.mean() > 0.8  # In a few slots the env's rule finds a user with a higher SINR.


@pytest.mark.slow
def test_the_repair_needs_a_table():
    with pytest.raises(ValueError, match="'rounded' needs an env with a rate_table"):
        policy("rounded", "EECluster-v0")


def test_the_differentiable_metrics_refuse_a_staircase():
    problem = frames(1, "EEClusterCQI-v0")
    with pytest.raises(ValueError, match="rate_table, since a staircase has no gradient"):
        ee_agents.evaluate_torch(problem, torch.ones(16, 3), [[0, 3, 6]] * 16)


@pytest.mark.parametrize("algorithm", ["hybrid", "graph"])
def test_the_agents_that_are_built_on_shannons_formula_refuse_and_name_reinforce(algorithm):
    for make in (ee_agents.train, lambda env, kind: ee_agents.pretrained(kind, env)):
        with pytest.raises(ValueError, match="cannot learn a rate_table; use 'reinforce'"):
            make("EEClusterCQI-v0", algorithm)


@pytest.mark.filterwarnings("error")
def test_the_shipped_weights_are_chosen_by_the_table_and_warn_of_any_other():
    assert ee_agents.pretrained("reinforce", "EECluster-v0").training["scenario"].get("rate_table") is None
    assert ee_agents.pretrained("reinforce", "EEClusterCQI-v0").training["scenario"]["rate_table"] == "cqi"
    with pytest.warns(UserWarning, match=r"reinforce-cqi .* rate_table is \[\[-2.0, 0.5\].*, not cqi"):
        ee_agents.pretrained("reinforce", gym.make("EECluster-v0", rate_table=OWN))
    with pytest.warns(UserWarning, match="rate_table is cqi, not None"):
        ee_agents.pretrained("ppo", "EEClusterCQI-v0")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("objective", "lead"), [("gee", 1.06), ("sum_ee", 1.05), ("prod_ee", 1.0)])
def test_the_shipped_weights_beat_the_papers_algorithm_in_a_larger_cluster(objective, lead):
    envs = gym.make_vec("EEClusterCQI-v0", 8, n_cells=12, objective=objective)
    observations, _ = envs.reset(seed=0)
    paper = solve(envs.problem, objective).value.mean() / 1e6
    assert (
        envs.step(ee_agents.pretrained("reinforce", envs).predict(observations)[0])[1].mean() > lead * paper
    )


@pytest.mark.slow
def test_reinforce_learns_a_table_from_rewards_alone():
    env = gym.make("EECluster-v0", rate_table=OWN, n_subcarriers=4)
    options = {"net_arch": [16, 16], "batch_size": 240, "learning_rate": 0.04}
    agent = ee_agents.train(env, "reinforce", steps=5000, progress=False, **options)
    baselines = [validation_reward(agent.scenario, policy(name, env)) for name in ("paper", "constant")]
    assert validation_reward(agent.scenario, agent) > 1.08 * max(baselines)


@pytest.mark.slow
@pytest.mark.usefixtures("run_briefly")
def test_a_run_keeps_the_numbers_of_a_file_and_resumes_with_no_other_table(cli):
    write_own_table()
    sizes = "--n-cells=2", "--n-subcarriers=2"
    assert (
        cli("train", "--algorithm=reinforce", "--rate-table=radio.csv", *sizes, "--steps=64", "--out=run")[0]
        == 0
    )
    Path("radio.csv").unlink()
    assert ee_agents.load("run").scenario.settings()["rate_table"] == OWN
    assert cli("compare", "run", "--drops=2", "--out=report")[0] == 0
    assert json.loads(Path("report/comparison.json").read_text())["settings"]["scenario"]["rate_table"] == OWN
    code, _, errors = cli("train", "--resume", "--out=run", "--rate-table=cqi", "--steps=128")
    assert code and "cannot resume with rate_table" in errors[0]


@pytest.mark.slow
@pytest.mark.usefixtures("run_briefly")
def test_a_sweep_goes_from_shannons_rate_to_the_tables(cli):
    write_own_table()
    flags = "--n-cells=2", "--n-subcarriers=2", "--drops=2", "--frames=1", "--out=swept"
    code, _, errors = cli("sweep", "--setting=rate_table", "--values=none, cqi, radio.csv", *flags)
    assert code == 0, errors
    rows = json.loads(Path("swept/sweep.json").read_text())["rows"]
    optima = [row["reward"] for row in rows if row["policy"] == "global"]
    assert len(optima) == 3 and optima == sorted(optima, reverse=True)


def test_the_solve_command_takes_the_table_of_a_scenario_file_beside_it(cli):
    problem = frames(2, rate_table=OWN)
    np.savez("frames.npz", gain=problem.gain[:, None], serving=problem.serving)
    Path("study").mkdir()
    np.savetxt("study/radio.csv", OWN)
    Path("study/scenario.toml").write_text('rate_table = "radio.csv"')
    code, _, errors = cli(
        "solve", "frames.npz", "--scenario=study/scenario.toml", "--method=search", "--out=a.npz"
    )
    assert code == 0, errors
    assert np.load("a.npz")["gee"].ravel() == pytest.approx(solve(problem, "gee", "search").value)
