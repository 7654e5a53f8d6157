"""A comma inside a number must not pass for a comma between two."""

from pathlib import Path

import pytest

from ee_agents.cli.typed_values import read_numbers_or_name, read_scenario_file, read_value, read_values

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("read", "name", "text"),
    [
        (read_value, "load_profile", "[0,54, 0,51]"),
        (read_value, "load_profile", "[0,54; 0,51]"),
        (read_value, "load_profile", "[1, 0,5]"),
        (read_value, "load_profile", "[[0,54, 0,51], [1, 1]]"),
        (read_value, "load_profile", "[0,05]"),
        (read_value, "arrival_rate_bps", "[1,5e6, 2e6]"),
        (read_value, "arrival_rate_bps", "[1,500,250, 2]"),
        (read_values, "backlog_price", "0,1, 0,3"),
        (read_values, "backlog_price", "[0,1, 0,3]"),
        (read_values, "p_max_dbm", "−2,5 dBm, 10 dBm"),
        (read_values, "packet_bits", "1,500, 3,500"),
        (read_values, "packet_bits", "12,000"),
        (read_numbers_or_name, "noise_dbm", "[-118,5; -117,2]"),
        (read_numbers_or_name, "noise_dbm", "[-118,5 -117,2]"),
    ],
)
def test_a_comma_that_may_be_inside_a_number_is_refused(read, name, text):
    with pytest.raises(ValueError, match=f"{name} has .* whose comma is ambiguous"):
        read(name, text)


@pytest.mark.parametrize(
    ("read", "name", "text", "values"),
    [
        (read_value, "load_profile", "[0.54,0.51, 1]", [0.54, 0.51, 1]),
        (read_value, "weights", "[ 1,2 ]", [1, 2]),
        (read_value, "weights", "[1,2,3, 4]", [1, 2, 3, 4]),
        (read_value, "user_positions_m", "[[0,50], [30,40]]", [[0, 50], [30, 40]]),
        (read_value, "users_per_cell", "[2,3, 4]", [2, 3, 4]),
        (read_values, "n_cells", "1,3, 7", [1, 3, 7]),
        (read_values, "min_rate_bps", "0,1e6,2e6", [0, 1e6, 2e6]),
        (read_values, "p_max_dbm", "10,20 dBm", [10, 20]),
        (read_numbers_or_name, "serving", "0,0, 1,1", [0, 0, 1, 1]),
    ],
)
def test_a_list_with_one_meaning_is_read(read, name, text, values):
    assert read(name, text) == values


def test_a_scenario_file_is_read_as_toml_with_a_warning():
    path = Path("own.toml")
    path.write_text(
        "weights = [1, 2, 3]  # [0,5, 1]\nusers_per_cell = [2,3, 4]\nload_profile = [0,54, 0,51]\n"
    )
    with pytest.warns(UserWarning, match="load_profile has '0,54'") as caught:
        assert read_scenario_file(path)["load_profile"] == [0, 54, 0, 51]
    assert len(caught) == 1


def test_the_command_refuses_loads_with_decimal_commas(cli):
    code, _, errors = cli("compare", "--env=EEClusterTraffic-v0", "--load-profile", "[0,54, 0,51]")
    assert code and "'0,54', whose comma is ambiguous" in errors[-1]
