"""Labels, gaps and complex values in text tables, and the lines that refusals offer."""

import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from ee_gym import load_channels
from ee_gym.files.tables.text import read_table

pytestmark = pytest.mark.filterwarnings("error")

LOSS = [[100, 120], [121, 102]]
HOLED = [[100, None], [121, 102]]


def read(text, encoding="utf-8"):
    Path("own.csv").write_bytes(text.encode(encoding))
    return read_table(Path("own.csv"), "the setting", "fill it in")


def refusal_of(source, **arguments):
    with pytest.raises(ValueError) as refusal:
        load_channels(source, **({"axes": "users cells"} | arguments))
    return str(refusal.value)


def by_its_line(text, encoding="utf-8"):
    Path("own.csv").write_bytes(text.encode(encoding))
    line = re.search("load it with (.*), and give ee_gym.load_channels", refusal_of("own.csv"))[1]
    return eval(line, {"np": np, "FILE": "own.csv"})


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("2,3\n100,120\n121,102", LOSS),
        ("0,1\n100,120\n121,102", LOSS),
        ("501,502\n100,120\n121,102", LOSS),
        ("110,111\n100.5,120.5\n121.5,102", [[100.5, 120.5], [121.5, 102]]),
        ("# loss\n\nRun 3\n2,3\n100,120\n\n% more\n121,102", LOSS),
        ("7,100,120\n8,121,102", LOSS),
        (",a,b\n0,100,120\n1,121,102", LOSS),
        (",0,1\n0,100,120\n1,121,102", LOSS),
        ("0,1,2\n1,100,120\n2,121,102", LOSS),
        ("nan,1,2\n1,100,120\n2,121,102", LOSS),
        (",5,9\n17,100,120\n23,121,102", LOSS),
        ("user,2,3\n17,100,120\n230,121,102", LOSS),
        ("user,2,3\nann,100,120\nbob,121,102", LOSS),
        (",105,119\nann,100,120\nbob,121,102", LOSS),
        ("ann,100,120\nbob,121,102", LOSS),
        ('"","a","b"\n"1",100,120\n"2",121,102', LOSS),
        ("0,UE #1,100,good,120\n1,UE #2,121,poor,102", LOSS),
        ("100,120\n121,102\nThe end", LOSS),
        ("ann,100,120", LOSS[:1]),
        ("ann,100\nbob,121", [[100], [121]]),
        ("100,\n121,102", HOLED),
        ("121,102\n100,", HOLED[::-1]),
        ("100,#N/A\n121,102", HOLED),
        ("a,b\n0,100,NA\n1,121,102", HOLED),
        ("a,b,c\n100,120,\n121,102,", [[100, 120, None], [121, 102, None]]),
        ("0,1,2\n100,120,\n121,102,", [[100, 120, None], [121, 102, None]]),
        ("ann,100,120\nbob,,", [[100, 120], [None, None]]),
        ("ann,3+4j,1\nbob,2,6-8j", [[3 + 4j, 1], [2, 6 - 8j]]),
    ],
)
def test_the_line_that_a_refusal_offers_gives_the_values_without_labels(text, values, delimiter):
    assert by_its_line(text.replace(",", delimiter)).tolist() == values


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_the_line_reads_the_files_encoding_and_its_result_is_taken(encoding):
    values = by_its_line("né,a,b\r\nné,900,\r\nà,3,800\r\n", encoding)
    assert load_channels(values, axes="users cells").gain[0, 0, 0].T.tolist() == [[900, 0], [3, 800]]


@pytest.mark.parametrize(
    ("text", "edit"),
    [
        ("ann;100,5;120\nbob;121;102", "remove column 1"),
        ('"2","3"\n"100","120"\n"121","102"', "remove line 1"),
        ("ann,3+4i,1\nbob,2,6-8i", "remove column 1"),
        ("100,5;\n121;102", "write each missing link as 0"),
        ("100,120\n12l,102", "'12l' in column 1, which is no number. In the file, correct that cell"),
        ("100,120,130\n121,102", "line 2, '121,102', has 2 of the 3 cells"),
        ("user 1 100 120\nbob 121 102\ncy 121 102", "has 3 of the 4 cells that line 1 has"),
    ],
)
def test_where_numpy_would_misread_a_table_only_an_edit_is_offered(text, edit):
    Path("own.csv").write_text(text)
    message = refusal_of("own.csv")
    assert edit in message and "genfromtxt" not in message


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("100,101\n120,102", "first row of numbers, 100 101,"),
        ("7,3\n100,120\n121,102", "first row of numbers, 7 3,"),
        ("301,17\n100.5,120.5\n121.5,102.5", "first row of numbers, 301 17,"),
        ("4711,100,120\n815,121,102", "first column of numbers, 4711 815,"),
        ("0,100,120\n0,121,102\n1,100,120\n1,121,102", "first column of numbers, 0 0 1 1,"),
    ],
)
def test_numbers_that_may_be_labels_are_read_with_a_warning(text, warning):
    values, warning_texts = read(text)
    assert np.array_equal(values, np.loadtxt("own.csv", delimiter=","))
    assert len(warning_texts) == 1 and warning in warning_texts[0]


@pytest.mark.parametrize("text", ["100,120\n121,102", "900,2\n3,800", "1000,1,2\n1,1000,3\n2,3,1000", "5"])
def test_whole_values_get_no_warning(text):
    values, warning_texts = read(text)
    assert np.array_equal(values, np.loadtxt("own.csv", delimiter=",", ndmin=2)) and not warning_texts


@pytest.mark.parametrize("heading", ["1_1,1_2", "i,j", "Run,3,of May\na,b"])
def test_a_heading_of_text_is_no_row_though_python_reads_numbers_in_it(heading):
    values, warning_texts = read(f"{heading}\n100,120\n121,102")
    assert values.tolist() == LOSS and "is taken for headings" in warning_texts[0]


def test_an_empty_last_column_is_left_out_with_a_warning_unless_a_heading_ends_so_too():
    Path("own.csv").write_text("900,2,\n3,800,\n")
    with pytest.warns(UserWarning, match="the empty column after it is left out, so the table has 2 columns"):
        assert load_channels("own.csv", axes="users cells").gain[0, 0, 0].T.tolist() == [[900, 2], [3, 800]]
    values, warning_texts = read("a,b,\n100,120,\n121,102,\n")
    assert values.tolist() == LOSS and len(warning_texts) == 1


@pytest.mark.parametrize(
    "fmt",
    [
        "%.4e %+.4ej %.4e %+.4ej",
        "%g %+gi,%g %+gi",
        "(%g %+gj)\t(%g %+gj)",
        "%g + %gi  %g + %gi",
        "%g%+gim %g%+gim",
    ],
)
def test_spaces_inside_a_complex_value_do_not_part_it(fmt):
    np.savetxt("own.txt", [[30 + 40j, 60 - 80j]], fmt=fmt)
    assert load_channels("own.txt", axes="cells users", noise_w=1).gain.ravel().tolist() == [2500, 10_000]


@pytest.mark.parametrize("text", ["30 40j 60 80j", "30,+40j,60,-80j"])
def test_parts_that_may_be_one_complex_value_get_a_warning(text):
    values, warning_texts = read(text)
    assert values.shape == (1, 4) and "is read as two values" in warning_texts[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("\ufeff", "is empty"),
        (" \n", "is empty"),
        ('""\n', "is empty"),
        ("# a b", "is empty"),
        ("a,b", "no row"),
    ],
)
def test_a_table_without_numbers_is_not_called_damaged(text, cause):
    Path("own.csv").write_text(text, encoding="utf-8")
    assert cause in refusal_of("own.csv")


def test_the_reader_by_itself_does_not_speak_of_channels():
    with pytest.raises(ValueError, match=r"fill it in; or load it .* give the setting the array") as refusal:
        read("0.5,\n0.25,0.75")
    assert not re.search("link|channel", str(refusal.value))


FRAMES = np.random.default_rng(0).uniform(1, 2, (1500, 3, 3)) * (1 + 1e3 * np.eye(3))


@pytest.mark.parametrize(
    "arguments",
    [{"axes": "cells users"}, {"axes": "frames users cells"}, {"axes": None}, {"serving": [0, 1, 2]}],
)
def test_stacked_frames_get_a_short_refusal_whose_hint_reads_them(arguments):
    values = FRAMES.reshape(-1, 3)
    np.savetxt("own.txt", values)
    message = refusal_of("own.txt", **arguments)
    line, axes = re.search("If frames are stacked .* as (.*), with axes='(.*)'", message).groups()
    gain = load_channels(eval(line, {"values": values, "ROWS_PER_FRAME": 3}), axes=axes).gain[0, :, 0]
    assert len(message) < 500
    assert np.array_equal(gain, FRAMES if axes == "frames cells users" else FRAMES.transpose(0, 2, 1))


def test_more_rows_than_an_env_takes_users_get_the_hint_too():
    with pytest.warns(UserWarning, match="4,500 users.* If frames are stacked"):
        load_channels(FRAMES.reshape(-1, 3), axes="users cells")


@pytest.mark.parametrize(
    ("kind", "strong"), [("gain", 100), ("gain_db", 20), ("loss_db", -20), ("channel", 10 + 0j)]
)
def test_both_remedies_for_a_nan_make_it_no_link(kind, strong):
    values = np.array([[strong, np.nan], [np.nan, strong]])
    message = refusal_of(values, kind=kind, noise_w=1)
    number, line = re.search(
        r"NaN at index \[0, 1\].* write (.*) there, or mask .* with (.*)", message
    ).groups()
    for mended in (
        np.where(np.isnan(values), float(number), values),
        eval(line, {"np": np, "values": values}),
    ):
        gain = load_channels(mended, kind=kind, axes="users cells", noise_w=1).gain
        assert gain.ravel() == pytest.approx([100, 0, 0, 100])


def test_a_nan_from_a_python_model_is_told_of_masks():
    class Holed:
        serving, n_subcarriers = (0,), 1

        def draw(self, rng, n_frames):
            return np.full((n_frames, 1, 1, 1), np.nan)

    with pytest.raises(ValueError, match="masked_invalid"):
        gym.make("EECluster-v0", channels=Holed()).reset()
