import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import ee_gym
from ee_agents.cli.options import EnvOptions
from ee_agents.cli.typed_values import read_scenario_file, read_value
from ee_agents.training.loading import stored_scenario
from ee_baselines import solve
from ee_gym.unwrapping import make_scenario
from helpers import frames

SMALL = ["--n-cells=2", "--n-subcarriers=2", "--drops=3", "--frames=1"]
SCENARIO = """# Réseau
env = "EEClusterDense-v0"
objective = "Sum-EE"
P_max_dBm = "30 dBm"
users-per-cell = [1, 2]
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["train", "--objective", "speed"], "unknown objective 'speed'"),
        (["train", "--algorithm", "dqn"], "unknown algorithm 'dqn'"),
        (["train", "--steps", "-5"], "steps must be a whole number"),
        (["train", "--resume", "--out", "nowhere"], "nothing to resume"),
        (["train", "--vary", "p_max_dbm=3"], "--vary takes"),
        (["compare", "--p-max-dbm", "nan"], "p_max_dbm is 'nan'"),
        (["compare", "--p-max", "3"], "No such option"),
        (["compare", "--users-per-cell", "2,0,1"], "leaves a cell empty"),
        (["compare", "pretrained:ppo", "--n-cells", "2"], "does not fit the env"),
        (["compare", "missing.py:act"], "there is no file missing.py"),
        (["compare", "--env", "CartPole-v1"], "makes another class"),
        (["compare", "--env", "EEClutter-v0"], "unknown env id"),
        (["compare", "--scenario", "missing.toml"], "missing.toml"),
        (["demo", "--drops", "0"], "drops must be"),
        (["paper", "figure9"], "unknown study"),
        (["paper", "--jobs", "0"], "jobs must be"),
        (["paper", "--env", "EEClusterTraffic-v0"], "no traffic"),
        (["solve", "missing.npz"], "no channel file"),
    ],
)
def test_bad_input_gets_one_line_and_a_failing_exit(cli, arguments, message):
    code, _, errors = cli(*arguments)
    assert code != 0 and len(errors) == 1 and message in errors[0]
    assert not list(Path().iterdir())


@pytest.mark.slow
def test_the_demo_trains_and_compares_and_keeps_earlier_demos(cli):
    small = *SMALL[:2], "--episode-frames=3"
    rates, traffic = ((f"--env=EECluster{task}-v0", *small) for task in ("MinRate", "Traffic"))
    for number, kind, options in ((1, "reinforce", ()), (2, "ppo", rates), (3, "reinforce", traffic)):
        code, out, _ = cli("demo", "--steps=100", "--drops=3", *options)
        assert code == 0 and "reinforce passed the paper" not in out
        assert all(
            name in out for name in (f"{kind} (just trained)", f"pretrained:{kind}", "constant", "paper")
        )
        assert Path(f"runs/demo-{number}/comparison.png").exists()
    rows = json.loads(Path("runs/demo-1/comparison.json").read_text())["rows"]
    assert [row["policy"] for row in rows][2:] == ["paper", "pretrained:reinforce", "global"]


@pytest.mark.slow
def test_compare_takes_a_function_from_a_file_also_in_other_processes(cli):
    Path("mine.py").write_text(
        "import numpy as np\nLEVEL = 1\ndef act(observation):\n    return np.full(4, LEVEL)\n"
    )
    assert cli("compare", "loud=mine.py:act", "max_power", "--jobs=2", "--no-optimum", *SMALL)[0] == 0
    rewards = {
        row["policy"]: row["reward"]
        for row in json.loads(Path("results/compare/comparison.json").read_text())["rows"]
    }
    assert rewards["loud"] == rewards["max_power"]

    Path("mine.py").write_text("def act(observation):\n    return int('mine')\n")
    code, _, errors = cli("compare", "mine.py:act", "--jobs=2", "--no-optimum", *SMALL)
    assert code == 1 and any("line 2, in act" in line for line in errors)


@pytest.mark.slow
def test_flags_override_the_scenario_file_which_overrides_the_id(cli):
    Path("mine.toml").write_text(SCENARIO, encoding="utf-8")
    assert cli("compare", "random", "--scenario=mine.toml", "--objective=gee", *SMALL)[0] == 0
    used = json.loads(Path("results/compare/comparison.json").read_text())["settings"]["scenario"]
    assert [used[name] for name in ("objective", "p_max_dbm", "users_per_cell", "site_distance_m")] == [
        "gee",
        30,
        [1, 2],
        500,
    ]


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_a_scenario_file_reads_alike_however_it_was_saved(encoding, newline):
    Path("mine.toml").write_bytes(SCENARIO.replace("\n", newline).encode(encoding))
    expected = {"env": "EEClusterDense-v0", "objective": "Sum-EE", "p_max_dbm": 30, "users_per_cell": [1, 2]}
    assert read_scenario_file(Path("mine.toml")) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("p_max_db = 3", "unknown key 'p_max_db'; the nearest valid one is 'p_max_dbm'"),
        ("p_max_dbm = 35 dBm", "cannot read 'p_max_dbm = 35 dBm'"),
        ("n_cells = 3\namplifier_factor = 3,8\n", "cannot read 'amplifier_factor = 3,8'"),
        ('amplifier_factor = "3,8"', "amplifier_factor is '3,8', whose comma is ambiguous"),
        ('p_max_dbm = "3 W"', "p_max_dbm is '3 W', but must be a number in dBm"),
        ('static_power_w = "3 MW"', "static_power_w is '3 MW'"),
        ('bandwidth_hz = "3 mHz"', "bandwidth_hz is '3 mHz'"),
        ('arrival_rate_bps = "125 kBps"', "arrival_rate_bps is '125 kBps'"),
        ("", "is empty"),
        ("n_cells = 3\nN_CELLS = 4", "n_cells is given twice"),
        ('channels = "é.npz"', "unknown encoding"),
    ],
)
def test_what_a_scenario_file_leaves_unclear_is_refused_by_name(text, message):
    Path("mine.toml").write_bytes(text.encode("cp1252"))
    with pytest.raises(ValueError, match=message):
        read_scenario_file(Path("mine.toml"))


@pytest.mark.parametrize(
    ("name", "text", "value"),
    [
        ("p_max_dbm", "−10\u00a0DBM", -10),
        ("bandwidth_hz", "180 KHz", 180e3),
        ("carrier_hz", "900MHz", 9e8),
        ("site_distance_m", "1.5 km", 1500),
        ("frame_s", "10 ms", 0.01),
        ("noise_density_dbm_hz", "-174 dBm/Hz", -174),
        ("static_power_w", "250 mW", 0.25),
        ("p_out_dbm", "None", None),
        ("users_per_cell", "2, 3,4", [2, 3, 4]),
    ],
)
def test_values_with_units_are_read_rightly(name, text, value):
    assert read_value(name, text) == value


def test_a_scenario_files_channels_are_found_beside_it(tmp_path):
    Path("sub").mkdir()
    Path("sub/mine.toml").write_text('channels = "own.npz"')
    assert Path(read_scenario_file(Path("sub/mine.toml"))["channels"]) == Path("sub/own.npz")


@pytest.fixture
def problem():
    gain = frames(6, n_subcarriers=2).gain.reshape(2, 3, 2, 3, 9)
    problem = ee_gym.Problem(gain=gain, serving=np.repeat(range(3), 3), p_max_w=0.1)
    np.savez("own.npz", gain=gain, serving=problem.serving + 1)
    return problem


@pytest.mark.parametrize("method", ["paper", "global"])
def test_solve_writes_the_same_allocation_in_every_format(cli, problem, method):
    expected = solve(problem, "sum_ee", method)
    for name in ("out.npz", "out.MAT", "out.csv"):
        assert (
            cli(
                "solve", "own.npz", "--method", method, "--objective=sum_ee", "--p-max-dbm=20", "--out", name
            )[0]
            == 0
        )
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    table = {
        name: np.reshape([float(row[name]) for row in rows], (2, 3, 2, 3))
        for name in ("power_w", "user", "sum_ee")
    }
    matlab = scipy.io.loadmat("out.MAT", appendmat=False)
    for saved in (np.load("out.npz"), matlab, table | {"sum_ee": table["sum_ee"][..., 0, 0]}):
        assert saved["power_w"] == pytest.approx(expected.power_w) and np.array_equal(
            saved["user"], expected.user
        )
        assert saved["sum_ee"] == pytest.approx(expected.value)
    assert np.array_equal(matlab["user_from_1"], expected.user + 1)
    assert ("upper_bound" in rows[0]) == (method == "global")
    assert [rows[-1][name] for name in ("drop", "frame", "subcarrier", "cell")] == ["1", "2", "1", "2"]


def test_solve_overwrites_nothing_unasked_and_never_its_input(cli, problem):
    assert [
        cli("solve", "own.npz", *flags)[0]
        for flags in ([], [], ["--overwrite"], ["--overwrite", "--out=own.npz"])
    ] == [0, 1, 0, 1]


@pytest.mark.slow
def test_train_compare_and_paper_take_a_channel_file(cli, problem):
    assert cli("train", "--channels=own.npz", "--steps=10", "--out=run")[0] == 0
    assert json.loads(Path("run/run.json").read_text())["scenario"]["channel_part"] == "training"
    assert cli("train", "--resume", "--out=run")[0] == 0
    assert "last part of the channel file" in cli("compare", "run", "--channels=own.npz")[1]
    assert "each on 6 drops" in cli("paper", "gee", "convergence", "--channels=own.npz")[1]
    assert "needs the built-in channel model" in cli("paper", "layout", "--channels=own.npz")[2][0]


@pytest.mark.slow
def test_the_first_use_says_that_it_compiles_and_the_second_does_not(tmp_path):
    command = [sys.executable, "-m", "ee_agents", "paper", "layout", "--n-cells=1", "--users-per-cell=1"]
    command.append("--user-positions-m=[[200, 0]]")  # So that there is only one kernel to compile.
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    errors = [
        subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stderr
        for _ in range(2)
    ]
    assert ["compiling" in text for text in errors] == [True, False]


@pytest.mark.slow
def test_a_study_records_which_settings_it_set_itself(cli):
    flags = ["--p-out-dbm=20", "--n-subcarriers=2", "--static-power-w=[[1, 2, 3], [2, 3, 4]]"]
    assert cli("paper", "fairness", "size", "--drops=1", *flags)[0] == 0
    record = json.loads(Path("results/paper/fairness.json").read_text())
    assert record["set_by_the_study"] == ["p_max_dbm", "p_out_dbm"] and "p_out_dbm" not in record["scenario"]


@pytest.mark.slow
def test_a_run_is_compared_on_its_own_settings_unless_some_are_given(cli):
    assert cli("train", "--algorithm=hybrid", "--steps=1", "--objective=sum_ee", "--out=run")[0] == 0
    assert "Sum-EE on 2" in cli("compare", "run", "--drops=2", "--no-optimum")[1]
    out = cli("compare", "run", "--drops=2", "--no-optimum", "--objective=gee")[1]
    assert "run was not trained for this env: objective is gee" in out


def test_gains_that_were_not_divided_by_the_noise_get_a_warning(cli):
    np.savez("raw.npz", gain_db=[[[-110]]], serving=[0])
    assert "-105 dB at full power" in cli("solve", "raw.npz")[2][0]


def test_another_id_takes_the_place_of_a_runs_task_with_all_its_settings():
    stored = make_scenario("EEClusterSleep-v0", n_subcarriers=4).settings()
    scenario = stored_scenario(EnvOptions("EEClusterUrban-v0", {}).on_top_of(stored))
    assert not scenario.task.is_sequential and scenario.n_subcarriers == 4
