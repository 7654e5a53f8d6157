import csv
import json
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import ee_agents
from ee_agents.cli.typed_values import read_values
from ee_agents.comparison.sweeping import _change_in_actions
from ee_baselines import policy
from ee_gym.scenario import Scenario
from helpers import TINY

SMALL = {"drops": 4, "frames": 1, "progress": False}


@pytest.fixture
def env():
    return gym.make("EECluster-v0", objective="sum_ee", **TINY)


def without_times(rows):
    return [row | {"decision_s": None} for row in rows]


@pytest.mark.slow
def test_the_rows_are_those_of_compare_with_the_value_and_other_settings_kept(env):
    def policies(env):
        return {"mine": lambda _: np.full(4, 0.3), "tight": policy("wmmse", env, tol=1e-6)}

    result = ee_agents.sweep(env, policies, "P_max dBm", np.array([10, 40]), out="swept", **SMALL)
    expected = []
    for dbm in (10, 40):
        there = gym.make("EECluster-v0", objective="sum_ee", p_max_dbm=dbm, **TINY)
        expected += [
            {"p_max_dbm": dbm} | row for row in ee_agents.compare(there, policies(there), **SMALL).rows
        ]
    assert without_times(result.rows) == without_times(expected)
    assert json.loads(Path("swept/sweep.json").read_text())["rows"] == result.rows
    assert {path.suffix for path in Path("swept").glob("sweep.*")} == {
        ".json",
        ".csv",
        ".png",
        ".pdf",
        ".md",
        ".tex",
    }
    drawn = [line.get_ydata().tolist() for line in result.plot().axes[0].lines]
    assert [row["sum_ee"] / 1e6 for row in result["mine"]] in drawn


@pytest.mark.slow
def test_a_dict_gives_an_agent_for_each_value_and_values_need_not_be_numbers(env):
    agents = {None: lambda _: np.ones(4), 10: lambda _: -np.ones(4)}
    result = ee_agents.sweep(
        env, {"mine": agents}, "p_out_dbm", [None, 10], optimum=False, out="swept", **SMALL
    )
    assert [row["reward"] > 0 for row in result["mine"]] == [True, False]
    with pytest.raises(ValueError, match="no agent for the value 20"):
        ee_agents.sweep(env, {"mine": agents}, "p_out_dbm", [20], **SMALL)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setting", "values", "message"),
    [
        ("p_max", [1], "nearest valid one is 'p_max_dbm'"),
        ("p_max_dbm", [], "values must be a list"),
        ("p_max_dbm", [10, 500], "at most 100"),
        ("arrival_rate_bps", [None, 1e6], "different tasks"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_work(env, setting, values, message):
    with pytest.raises(ValueError, match=message):
        ee_agents.sweep(env, [], setting, values, out="swept", **SMALL)
    assert not Path("swept").exists()


@pytest.mark.slow
def test_the_command_keeps_a_runs_other_settings_and_takes_its_seeds(env, cli):
    for seed in (0, 1):
        ee_agents.train(env, "hybrid", steps=1, seed=seed, out=f"run{seed}", progress=False)
    flags = ["--setting=p-max-dbm", "--values", "-10:10:10", "--drops=2", "--shadowing-db=4"]
    assert cli("sweep", "mine=run0,run1", *flags)[0] == 0
    saved = json.loads(Path("results/sweep/sweep.json").read_text())
    assert [saved["settings"]["scenario"][name] for name in ("objective", "n_cells", "shadowing_db")] == [
        "sum_ee",
        2,
        4,
    ]
    assert [(row["p_max_dbm"], row["seeds"]) for row in saved["rows"] if row["policy"] == "mine"] == [
        (-10, 2),
        (0, 2),
        (10, 2),
    ]


@pytest.mark.parametrize(
    ("name", "text", "values"),
    [
        ("p_out_dbm", "none, -10 dBm,0", [None, -10, 0]),
        ("frame_s", "0.1:0.3:0.1", [0.1, 0.2, 0.3]),
        ("p_max_dbm", "[10, 20]", [10, 20]),
        ("users_per_cell", "[1, 2], [3, 4]", [[1, 2], [3, 4]]),
        ("objective", "gee, sum_ee", ["gee", "sum_ee"]),
    ],
)
def test_values_are_read_as_people_type_them(name, text, values):
    assert read_values(name, text) == values


def test_a_range_in_matlabs_order_is_not_misread():
    for text in ("10:5:50", "0:10:50"):
        with pytest.raises(ValueError, match="FIRST:LAST:STEP"):
            read_values("p_max_dbm", text)


@pytest.mark.filterwarnings("ignore:doppler_hz is")
@pytest.mark.parametrize(
    ("settings", "setting", "note"),
    [
        ({"doppler_hz": 10, "delay_frames": 1}, "speed_mps", "follows doppler_hz alone"),
        ({}, "speed_mps", "take one of 3GPP's models"),
        ({"channel_model": "uma", "doppler_hz": 10}, "speed_mps", "set doppler_hz=None"),
        ({}, "doppler_hz", "while delay_frames is 0"),
        ({}, "delay_frames", "frames are independent"),
        ({"channel_model": "uma"}, "delay_frames", "stands still"),
        ({"channel_model": "uma", "delay_frames": 1}, "speed_mps", None),
        ({"doppler_hz": 10}, "delay_frames", None),
    ],
)
def test_a_channel_model_knows_what_keeps_a_setting_from_acting(settings, setting, note):
    cause = Scenario.from_settings(**settings).source.why_ineffective(setting, is_sequential=False)
    assert note in cause if note else cause is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setting", "note"),
    [("speed_mps", "follows doppler_hz alone"), ("frame_s", "frame_s has no effect"), ("p_max_dbm", None)],
)
def test_a_sweep_that_can_show_little_says_why(env, setting, note):
    result = ee_agents.sweep(env, [], setting, [1, 3], optimum=False, **SMALL)
    assert [note in one and one in str(result) for one in result.notes] == [True] * bool(note)


@pytest.mark.slow
def test_importing_the_agents_alone_registers_the_ids():
    code = "import gymnasium, ee_agents; print(gymnasium.spec('EECluster-v0').id)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "EECluster-v0"


@pytest.mark.slow
def test_the_csv_keeps_its_columns_where_the_values_differ_in_their_keys():
    env = gym.make("EECluster-v0", doppler_hz=10, **TINY)
    curves = ee_agents.sweep(env, {}, "delay_frames", [0, 1], optimum=False, **SMALL)
    curves.save("out")
    with Path("out/sweep.csv").open(encoding="utf-8") as file:
        lines = list(csv.DictReader(file))
    assert [float(line["percent_of_paper"]) for line in lines] == [
        row["percent_of_paper"] for row in curves.rows
    ]
    assert [bool(line["percent_above_stochastic"]) for line in lines] == [
        row["delay_frames"] > 0 for row in curves.rows
    ]


def ten_milliwatts(env):
    action = env.unwrapped.action_for(np.full((2, 2), 0.01))
    return lambda observation: action


@pytest.mark.slow
def test_a_policy_whose_actions_change_their_watts_gets_a_warning_and_a_note(env):
    with pytest.warns(UserWarning, match="p_max_dbm changes a slot's power limit.*mine may not") as caught:
        result = ee_agents.sweep(env, {"mine": [ten_milliwatts(env)]}, "p_max_dbm", [25, 35], **SMALL)
    assert [row["radiated_power_w"] for row in result["mine"]] == pytest.approx([0.004, 0.04], rel=1e-5)
    assert result.notes == [str(caught[0].message)]


@pytest.mark.parametrize(
    ("settings", "setting", "value", "change"),
    [
        ({}, "constraint", "per_bs", "power limit"),
        ({}, "n_subcarriers", 4, "power limit"),
        ({"constraint": "per_bs"}, "n_subcarriers", 4, ""),
        ({}, "n_cells", 7, ""),
        ({}, "p_out_dbm", 10, ""),
        (
            {"arrival_rate_bps": 1e6, "sleep_levels": "category_1"},
            "sleep_levels",
            [[0.5, 0, 0]],
            "sleep levels",
        ),
    ],
)
def test_the_settings_that_change_what_an_action_means_are_known(settings, setting, value, change):
    base = Scenario.from_settings(**settings)
    found = _change_in_actions(base, base.replace(**{setting: value}))
    assert change in found if change else found is None


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_function_of_the_env_builds_the_policies_for_each_value(env):
    objectives = []

    def build(env):
        objectives.append(env.unwrapped.objective)
        return {"mine": ten_milliwatts(env)}

    result = ee_agents.sweep(env, build, "p_max_dbm", [25, 45], **SMALL)
    assert [row["radiated_power_w"] for row in result["mine"]] == pytest.approx([0.04, 0.04], rel=1e-5)
    assert objectives == ["sum_ee"] * 2 and result.notes == []


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_baselines_and_agents_for_each_value_get_no_warning(env):
    policies = {"named": "wmmse", "made": policy("wmmse", env), "mine": {25: ten_milliwatts(env)}}
    assert ee_agents.sweep(env, policies, "p_max_dbm", [25], **SMALL).notes == []


@pytest.mark.slow
def test_a_function_with_another_parameter_is_still_a_policy_and_its_error_says_so(env):
    result = ee_agents.sweep(env, lambda observation: np.ones(4), "p_out_dbm", [0], **SMALL)
    assert result["<lambda>"][0]["radiated_power_w"] == pytest.approx(2 * 10**0.5)
    for build in (lambda e: {"mine": ten_milliwatts(e)}, lambda e: {"mine": "wmmse"}):
        with pytest.raises((AttributeError, ValueError), match="name its parameter env"):
            ee_agents.sweep(env, build, "p_out_dbm", [0], **SMALL)


@pytest.mark.slow
def test_the_curve_of_a_mean_lies_in_the_band_of_its_interval(env):
    result = ee_agents.sweep(env, [], "p_out_dbm", [0, 10], optimum=False, **SMALL)
    edges = result.plot(["gee"]).axes[0].collections[0].get_paths()[0].vertices
    gee = result.reports[0].by_drop["paper"]["gee"] / 1e6
    half_width = 3.18245 * gee.std(ddof=1) / 2  # Student's t for four drops
    expected = [gee.mean() - half_width, gee.mean() + half_width]
    assert np.unique(edges[edges[:, 0] == 0, 1]) == pytest.approx(expected, rel=1e-4)
