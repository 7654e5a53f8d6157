"""`load_profile` as a text table, and with a load for each cell."""

import json
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from ee_gym.unwrapping import make_scenario
from ee_gym.wrappers import Wideband
from ee_gym.wrappers.wideband_view import LOAD

pytestmark = pytest.mark.filterwarnings("error")

ID = "EEClusterTraffic-v0"
DAY = [[0.5, 0.25, 0.0], [0.125, 2.0, 1.0], [1.5, 0.75, 0.5], [0.25, 1.0, 0.25]]


def saved(text, encoding="utf-8"):
    Path("day.csv").write_bytes(text.encode(encoding))
    return "day.csv"


def loads_of(text, n_cells=3):
    return make_scenario(ID, load_profile=saved(text), n_cells=n_cells).settings()["load_profile"]


def as_text(rows, delimiter=","):
    return "\n".join(delimiter.join(map(str, row)) for row in rows)


def test_a_drop_draws_one_row_and_each_cell_gets_its_share_of_the_largest_load():
    rates, users = np.arange(1, 7) * 1e8, [1, 3, 2]
    settings = {"arrival_rate_bps": rates, "users_per_cell": users, "queue_packets": 10**4}
    envs = gym.make_vec(ID, 24, load_profile=saved(as_text(DAY)), **settings)
    load = envs.reset(seed=0)[0][:, -6:] * 6e8
    rows = np.repeat(DAY, users, axis=1) / 2
    assert np.unique(np.round(load / rates, 4), axis=0).tolist() == sorted(rows.tolist())
    arrived = sum(envs.step(np.zeros(envs.action_space.shape))[-1]["arrived_bits"] for _ in range(50))
    assert arrived == pytest.approx(load, rel=0.15)
    assert envs.scenario.task.mean_bps(envs.scenario) == pytest.approx((rows * rates).mean())


@pytest.mark.parametrize("text", ["1\n2\n3", "1;1;1\n3;3;3\n2;2;2"])
def test_one_column_or_equal_columns_play_as_the_list_does(text):
    listed = [int(line[0]) for line in text.split()]
    one, other = (gym.make_vec(ID, 6, load_profile=given) for given in (Path(saved(text)), listed))
    assert np.array_equal(one.reset(seed=0)[0], other.reset(seed=0)[0])
    action = np.zeros(one.action_space.shape)
    assert np.array_equal(one.step(action)[0], other.step(action)[0])


def test_the_settings_hold_the_numbers_and_need_the_file_no_more():
    scenario = make_scenario(ID, load_profile=saved(as_text(DAY, "\t"), "utf-16"))
    Path("day.csv").unlink()
    stored = json.loads(json.dumps(scenario.settings()))
    assert stored["load_profile"] == DAY
    assert make_scenario(ID, **stored) == scenario == make_scenario(ID, load_profile=np.array(DAY))


def test_wideband_shows_each_station_its_own_load():
    def seen(**settings):
        return Wideband(gym.make(ID, **settings)).reset(seed=0)[0].reshape(3, -1)[:, LOAD]

    by_user = np.repeat([2.5e5, 1e6, 0], 3)
    assert seen(load_profile=[[1, 4, 0]]) == pytest.approx(seen(arrival_rate_bps=by_user), rel=1e-6)


def test_a_high_rate_in_a_cell_with_a_low_load_overflows_no_buffer():
    settings = {"arrival_rate_bps": [1e8, 1e6], "n_cells": 2, "users_per_cell": 1}
    make_scenario(ID, load_profile=[[1, 100]], **settings)
    with pytest.warns(UserWarning, match="queue_packets"):
        make_scenario(ID, load_profile=[[100, 1]], **settings)


@pytest.mark.parametrize(
    "times",
    [
        ["00:00", "06:00", "12:00", "18:00"],
        ["2024-03-01 00:00", "2024-03-01 06:00", "2024-03-01 12:00", "2024-03-01 18:00"],
        [0, 1, 2, 3],
        [0, 0.25, 0.5, 0.75],
        [45352.0, 45352.010, 45352.021, 45352.031],
        [1709254800, 1709253900, 1709253000, 1709252100],
        [12, 18, 0, 6, 12, 18, 0, 6],
        [0, 30, 100, 130, 200, 230, 300, 330, 400, 430, 500, 530],
    ],
)
@pytest.mark.parametrize("place", [0, 2])
def test_times_are_refused_even_where_the_columns_match_the_cells_and_the_offered_line_works(times, place):
    loads = [row[:2] for row in DAY * (len(times) // 4)]
    text = as_text([*row[:place], time, *row[place:]] for time, row in zip(times, loads, strict=True))
    with pytest.raises(ValueError, match=f"day.csv: .* remove column {place + 1}") as refusal:
        loads_of(text)
    line = re.search("load it with (.*), and give load_profile", str(refusal.value))[1]
    table = eval(line, {"np": np, "FILE": "day.csv"})
    assert make_scenario(ID, n_cells=2, load_profile=table).settings()["load_profile"] == loads


@pytest.mark.parametrize(
    "rows",
    [
        [[10, 20], [20, 40], [30, 60], [40, 80]],
        [[0.1, 0.5], [0.3, 0.2], [0.4, 0.6], [0.9, 0.1]],
        [[0.5, 0.7], [1.5, 0.2], [0.5, 0.6], [1.5, 0.1], [0.5, 0.3]],
    ],
)
def test_loads_that_rise_together_or_by_chance_or_alternate_are_no_times(rows):
    assert loads_of(as_text(rows, ";"), 2) == rows


@pytest.mark.parametrize(
    ("text", "loads"),
    [
        ("0,54\n0,05\n0,9", [0.54, 0.05, 0.9]),
        ("0,54\n1\n0,9", [0.54, 1, 0.9]),
        ("0,54\n0,9\n1", [0.54, 0.9, 1]),
        ("Last\n0,54\n0,51", [0.54, 0.51]),
        ("54,5 %\n7,05 %", [0.545, 0.0705]),
    ],
)
def test_a_column_of_decimal_commas_is_read_as_one_where_the_file_shows_that(text, loads):
    with pytest.warns(UserWarning) as caught:
        assert loads_of(text, 2) == loads
    assert "one number with a decimal comma" in str(caught[0].message)


def test_lines_that_may_be_one_column_or_two_are_never_read_in_silence():
    with pytest.warns(UserWarning, match="'0,54' is read as two columns.*write 0.54"):
        assert loads_of("0,54\n0,51\n0,9", 2) == [[0, 54], [0, 51], [0, 9]]
    with pytest.warns(UserWarning, match="^day.csv: the text up to line 1"):
        assert loads_of("north,south\n30,54\n20,51", 2) == [[30, 54], [20, 51]]


def test_a_point_that_may_mark_thousands_gets_a_warning():
    with pytest.warns(UserWarning, match="1.540 is read as a decimal point"):
        assert loads_of("1.540\n310") == [1.54, 310]


@pytest.mark.parametrize(
    ("text", "loads"),
    [
        ("0,54;0,2\n0,51;1", [[0.54, 0.2], [0.51, 1]]),
        ("54%,20%\n5.5%,100%", [[0.54, 0.2], [0.055, 1]]),
        ('"0.54"\n"1"', [0.54, 1]),
        ('"0,54"\n"1"', [0.54, 1]),
        ("1.540\n0.310\n2", [1.54, 0.31, 2]),
    ],
)
def test_what_has_one_reading_gets_no_warning(text, loads):
    assert loads_of(text, 2) == loads


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (as_text([*row, 0.5] for row in DAY), r"4 columns, but the env has 3 cells.*table\[:, 1:\]"),
        (as_text(row[:2] for row in DAY), r"2 columns, but the env has 3 cells.*table\[:, 0\]"),
        (as_text(np.transpose(DAY)), "transpose it"),
        ("5 10 40 20", "transpose it"),
        ("0.5,0.2,0.1\n0.4,,0.3", "line 2 has '' in column 2.*missing loads"),
        ("0.5\n-1", "day.csv: load_profile must not be negative"),
        ("0.5\nnan", "day.csv: load_profile must be finite"),
        ("0\n0", "positive number"),
        ("1,234\n987", "decimals or thousands"),
        ("", "day.csv: the table is empty"),
        ("PK\x03\x04\x14\x00", "no text table; save it as CSV"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(text, message):
    with pytest.raises(ValueError, match=message):
        loads_of(text)


def test_a_missing_file_and_masked_loads_are_refused():
    with pytest.raises(FileNotFoundError, match=r"no file day\.csv for load_profile"):
        gym.make(ID, load_profile="day.csv")
    with pytest.raises(ValueError, match="masked values"):
        gym.make(ID, load_profile=np.ma.masked_equal([1, 999, 2], 999))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("4711\n0.23\n0.15\n0.9", "the first row, 4711, .* if it is a heading"),
        ("4711\n23\n15\n90", "the first row, 4711, .* if it is a heading"),
        ("0\n0.23\n0.15\n0.9", "the first row, 0, .* if it is a heading"),
        ("7,7,7\n0.2,0.3,0.1\n0.9,0.5,0.4", "the first row, 7 7 7, .* if it is a heading"),
        ("4711,0.23,0.33\n4711,0.15,0.10\n4711,0.90,0.52", "column 1, 4711 4711 4711, .* times or ids"),
        ("23,33,4711\n15,10,4711\n90,52,4711", "column 3, 4711 4711 4711, .* times or ids"),
        ("0.23,6,0.33\n0.15,12,0.10\n0.90,18,0.52", "column 2, 6 12 18, .* times or ids"),
    ],
)
def test_whole_numbers_that_stand_out_are_read_with_one_warning(text, message):
    with pytest.warns(UserWarning, match=f"^day.csv: {message}") as caught:
        loads = loads_of(text)
    assert len(caught) == 1
    assert loads == np.loadtxt("day.csv", delimiter=",").tolist()


@pytest.mark.parametrize("text", ["90\n23\n15", "0\n23\n15", "0.5\n1\n0.25", "12;80;45\n30;95;41\n7;60;50"])
def test_plain_loads_do_not_stand_out(text):
    assert loads_of(text) == np.loadtxt("day.csv", delimiter=";").tolist()


@pytest.mark.parametrize("hours", [[0, 6, 12, 18], [0, 0.25, 0.5, 0.75]])
def test_a_column_of_hours_gets_a_warning_in_a_data_frame_or_an_array_but_not_in_a_list(hours):
    pandas = pytest.importorskip("pandas")
    day = pandas.DataFrame({"hour": hours, "north": [0.3, 0.1, 0.9, 0.6], "south": [0.2, 0.1, 0.7, 0.4]})
    for table in (day, day.to_numpy()):
        with pytest.warns(UserWarning, match="^load_profile: column 1, 0 .* times or ids") as caught:
            make_scenario(ID, load_profile=table).replace(p_max_dbm=30)
        assert len(caught) == 1
    make_scenario(ID, load_profile=day.to_numpy().tolist())
    make_scenario(ID, load_profile=day.set_index("hour"), n_cells=2)
