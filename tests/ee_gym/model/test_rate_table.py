import copy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import ee_gym
from ee_gym.model.rate_table import CQI
from ee_gym.wrappers import PerSubcarrier
from helpers import OBJECTIVES, TINY

OWN = [[0.0, 0.5], [1.0, 0.75], [2.0, 1.0], [3.0, 1.25]]


def efficiency_at(sinr_db, rate_table):
    gain = 10 ** (np.reshape(sinr_db, (-1, 1, 1)) / 10)
    problem = ee_gym.Problem(gain=gain, serving=[0], p_max_w=1, bandwidth_hz=1, rate_table=rate_table)
    slots = np.ones((len(gain), 1))
    return ee_gym.evaluate(problem, slots, 0 * slots).slot_rate.ravel().tolist()


def test_a_slot_carries_the_highest_row_that_it_reaches_and_nothing_below_the_first():
    sinr_db = [-30, -6.71, -6.7, 0.19, 0.2, 22.69, 22.7, 80]
    assert efficiency_at(sinr_db, "CQI") == [0, 0, 0.1523, 0.377, 0.6016, 5.1152, 5.5547, 5.5547]


def test_the_cqi_efficiencies_are_the_standards_modulation_orders_times_its_code_rates():
    orders = [2] * 6 + [4] * 3 + [6] * 6
    code_rates = [78, 120, 193, 308, 449, 602, 378, 490, 616, 466, 567, 666, 772, 873, 948]
    assert np.array(CQI)[:, 1] == pytest.approx(np.multiply(orders, code_rates) / 1024, abs=6e-5)


@pytest.mark.parametrize("rate_table", ["cqi", OWN, [(5, 2)], [(x / 40, 0.5 + x / 200) for x in range(1024)]])
@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("weights", [None, [1, 2, 2, 0, 3, 3]])
def test_the_env_schedules_and_scores_as_the_formulas_do(objective, rate_table, weights):
    settings = {"users_per_cell": [1, 3, 2], "weights": weights, "rate_table": rate_table}
    envs = gym.make_vec("EECluster-v0", 8, objective=objective, **settings)
    envs.reset(seed=0)
    problem, actions = envs.problem, np.random.default_rng(0).uniform(-1.2, 1, envs.action_space.shape)
    previewed = envs.preview(actions[:, None])[0][:, 0]
    _, rewards, *_, info = envs.step(actions)
    assert np.array_equal(info["user"], ee_gym.schedule(problem, info["power_w"], objective))
    expected = ee_gym.evaluate(problem, info["power_w"], info["user"])
    assert np.array_equal(info["slot_rate"], expected.slot_rate) and np.array_equal(previewed, rewards)
    assert 1e6 * rewards == pytest.approx(getattr(expected, objective), rel=1e-12)


def test_the_id_is_the_papers_network_and_options_change_the_table():
    def rates(env, **options):
        env.reset(seed=0, options=options)
        return env.step(np.zeros(48))[-1]["slot_rate"]

    shannon, cqi = rates(gym.make("EECluster-v0")), rates(gym.make("EEClusterCQI-v0"))
    sinr_db = 10 * np.log10(2 ** (shannon / 180e3) - 1)
    assert cqi.ravel() / 180e3 == pytest.approx(efficiency_at(sinr_db, "cqi"))
    assert np.array_equal(rates(gym.make("EECluster-v0"), rate_table="cqi"), cqi)
    assert np.array_equal(rates(gym.make("EEClusterCQI-v0"), rate_table=None), shannon)


def test_the_per_subcarrier_rewards_add_up_to_the_gain_on_the_table():
    env = PerSubcarrier(gym.make("EEClusterCQI-v0"))
    env.reset(seed=0)
    problem = env.unwrapped.problem
    reference_w = 0.1 * problem.static_power_w / problem.amplifier_factor
    at_reference = ee_gym.evaluate(problem, reference_w, ee_gym.schedule(problem, reference_w)).gee
    steps = [env.step([0.2, 0.1, -1]) for _ in range(16)]
    gain = steps[-1][-1]["gee"] / at_reference - 1
    assert np.mean([step[1] for step in steps]) == pytest.approx(3 * gain, rel=1e-4)


def test_the_parallel_env_has_the_table():
    env = ee_gym.parallel_env("EEClusterCQI-v0", **TINY)
    env.reset(seed=0)
    infos = env.step(dict.fromkeys(env.agents, np.zeros(2)))[-1]
    assert set((infos["bs_0"]["slot_rate"] / 180e3).round(4)) <= {0, *np.array(CQI)[:, 1]}


@pytest.mark.parametrize(
    "text",
    [
        "0,0.5\n1,0.75\n2,1\n3,1.25\n",  # Its first column counts up, as labels do in other tables.
        "# dB bit/s/Hz\n0 0.5\n1 0.75\n2 1\n3 1.25",
        "SINR (dB);Efficiency\r\n0;0,5\r\n1;0,75\r\n2;1\r\n3;1,25\r\n",
    ],
)
@pytest.mark.filterwarnings("ignore:.*is taken for headings")
def test_a_file_is_read_once_and_kept_as_numbers(text):
    Path("radio.csv").write_text(text)
    env = gym.make("EECluster-v0", rate_table="radio.csv")
    assert efficiency_at([2.5], Path("radio.csv")) == [1]
    Path("radio.csv").unlink()
    env.reset(seed=0, options={"p_max_dbm": 30})
    assert env.unwrapped.scenario.settings()["rate_table"] == OWN
    assert copy.deepcopy(env).unwrapped.problem.rate_table.tolist() == OWN


ROWS = np.array(CQI)


@pytest.mark.parametrize(
    ("rate_table", "message"),
    [
        (ROWS.T, "15 columns. It looks transposed"),
        (ROWS[:, ::-1], "first efficiency is -6.7. Its columns look swapped"),
        (ROWS[::-1], "in row 2 the SINR goes from 22.7 to 21. Its rows look reversed"),
        ([[0, 10], [1, 3]], "must rise, .* It looks transposed|Its rows look"),
        ([[0, 1], [5, 1]], "both columns must rise, and in row 2 the efficiency goes from 1 to 1"),
        (np.c_[10 ** (ROWS[:, 0] / 10), ROWS[:, 1]], "other units than dB"),
        (ROWS * [1, 180e3], "other units than bit/s/Hz"),
        (np.c_[np.arange(1, 16), ROWS], "3 columns"),
        ([(x / 40, 1 + x / 200) for x in range(1025)], "1,025 rows, and may have 1 to 1,024"),
        (ROWS[:, 1], r"got the shape \(15,\)"),
        ([], "got the shape"),
        ([[0, np.nan]], "must be finite"),
        ("lte", "no file lte for rate_table, which takes 'cqi'"),
    ],
)
def test_a_wrong_table_is_refused_with_its_likely_cause(rate_table, message):
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        gym.make("EECluster-v0", rate_table=rate_table)


@pytest.mark.parametrize(
    ("rate_table", "message"),
    [
        (ROWS[4:, ::-1], "Its columns look swapped"),
        (np.c_[10 ** (ROWS[:13, 0] / 10), ROWS[:13, 1]], "other units"),
        (ROWS / [1, 6], "other units"),
    ],
)
def test_a_valid_but_unlikely_table_gets_a_warning(rate_table, message):
    with pytest.warns(UserWarning, match=message):
        gym.make("EECluster-v0", rate_table=rate_table)


@pytest.mark.parametrize(
    ("env_id", "settings", "named"),
    [
        ("EEClusterTraffic-v0", {}, "traffic"),
        ("EEClusterSleep-v0", {}, "arrival_rate_bps"),
        ("EEClusterMinRate-v0", {}, "minimum rates"),
        ("EEClusterDelayed-v0", {}, "stale CSI"),
        ("EECluster-v0", {"estimation_error": 0.1}, "estimation_error"),
    ],
)
def test_the_other_tasks_and_stale_csi_refuse_a_table_by_name(env_id, settings, named):
    with pytest.raises(ValueError, match=f"rate_table .* cannot be combined with .*{named}"):
        gym.make(env_id, rate_table="cqi", **settings)
