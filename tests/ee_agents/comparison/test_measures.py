import csv
import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import ee_agents
from own_policies import compare, make

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("run_briefly")]
TASKS = {
    "full_buffers": {},
    "stale": {"doppler_hz": 10, "delay_frames": 1, "constraint": "per_bs"},
    "traffic": {"arrival_rate_bps": 1e6},
    "sleep": {"arrival_rate_bps": 1e6, "sleep_levels": "category_1"},
    "min_rates": {"min_rate_bps": 3e5},
}
OWN_GEE = {"GEE": lambda info: info["slot_rate"].sum() / info["consumed_power_w"]}
every_task = pytest.mark.parametrize("settings", TASKS.values(), ids=TASKS)


def form_of(info):
    return tuple((name, type(value), value.shape, value.dtype) for name, value in sorted(info.items()))


@every_task
def test_every_row_is_measured_on_the_info_that_step_returns(settings):
    env, forms = make(**settings), set()
    seeds = [lambda _, level=level: np.full(env.action_space.shape, level) for level in (-0.5, 0.0)]
    measures = OWN_GEE | {
        "first user": lambda info: info["user_rate"][0],
        "clipped": lambda info: forms.add(form_of(info)) or True,  # A result of the comparison has this key.
    }
    report = compare({"mine": seeds}, env, optimum=True, measures=measures)
    for row in report.rows:
        by_drop = report.by_drop[row["policy"]]
        assert by_drop["GEE"] == pytest.approx(by_drop["gee"], rel=1e-5), row["policy"]
        assert by_drop["first user"] == pytest.approx(by_drop["user_rate"][..., 0], rel=1e-5, abs=1)
        assert (row["GEE"], row["clipped"], row["clipped_interval"]) == (by_drop["GEE"].mean(), 1, 0)
    half_width = stats.t.ppf(0.975, 3) * stats.sem(report.by_drop["paper"]["gee"])
    assert report["paper"]["GEE_interval"] == pytest.approx(half_width)
    env.reset(seed=0)
    assert forms == {form_of(env.step(seeds[0](None))[-1])} and "lay outside" not in str(report)
    assert report.plot().axes[-3].get_xlabel().startswith("GEE (unpaired")


@every_task
def test_every_key_of_a_report_is_refused_as_a_name(settings):
    env = make(**settings)
    report = compare([], env, optimum=True, drops=2)
    keys = {*report.rows[0], *report.settings, *report.by_drop["paper"], *next(report._drop_rows())}
    for key in {*keys, "notes", "measures"}:
        with pytest.raises(ValueError, match=f"measure '{key}' clashes"):
            compare([], env, measures={key: len})


def test_a_measure_that_edits_its_info_changes_no_score():
    measures = {"editing": lambda info: info["user_rate"].fill(0) or 0} | OWN_GEE
    plain, measured = (compare([], optimum=True, measures=one) for one in (None, measures))
    for row in plain.rows:
        assert measured[row["policy"]].items() >= row.items() - {("decision_s", row["decision_s"])}


def test_every_output_has_the_measure_and_no_chunk_of_another_function_is_reused():
    compare([], optimum=True, measures={"$mine": lambda info: 1}, out="out")
    report = compare([], optimum=True, measures={"$mine": lambda info: 2.5}, out="out")
    assert [row["$mine"] for row in report.rows] == [2.5] * 3
    assert "optimum are for the env's own reward, and not for $mine." in report.notes[-1]
    stored = json.loads(Path("out/comparison.json").read_text())
    reopened = ee_agents.Report(stored["rows"], stored["notes"], stored["settings"])
    texts = [
        str(reopened),
        report._repr_html_(),
        *(Path(f"out/comparison.{end}").read_text() for end in ("md", "tex")),
    ]
    assert [text.count("2.500") for text in texts] == [3] * 4
    for name in ("comparison.csv", "by_drop.csv"):
        assert {row["$mine"] for row in csv.DictReader(Path("out", name).read_text().splitlines())} == {"2.5"}


def test_a_sweep_draws_each_measure_and_workers_give_the_same_values():
    options = {"drops": 2, "frames": 1, "progress": False, "measures": OWN_GEE}
    here, there = (ee_agents.sweep(make(), [], "p_max_dbm", [0, 35], jobs=jobs, **options) for jobs in (1, 2))
    assert [row["GEE"] for row in there.rows] == [row["GEE"] for row in here.rows]
    curve = [row["GEE"] for row in here["global"]]
    assert here.plot().axes[-1].lines[0].get_ydata().tolist() == curve and f"{curve[0]:.3f}" in str(here)
    assert f"{curve[0]:.3f}" in here.to_markdown(["GEE"])
    with pytest.raises(ValueError, match="measure 'p_max_dbm' clashes"):
        ee_agents.sweep(make(), [], "p_max_dbm", [35], measures={"p_max_dbm": len})


@pytest.mark.parametrize("result", [np.nan, -np.inf, None, "1", 1j, [1.0, 2.0], [1, [2]]])
def test_a_result_that_is_no_finite_number_is_refused_by_name(result):
    with pytest.raises(ValueError, match="measure 'mine' must return one finite number"):
        compare([], measures={"mine": lambda info: result})


@pytest.mark.parametrize(
    ("measures", "error", "message"),
    [
        ([len], TypeError, "measures must be a dict"),
        ({"mine": 3}, TypeError, "measure 'mine' must be a function"),
        ({"a\nb": len}, ValueError, "printable"),
        ({"mine": lambda info: info["queued_bits"]}, KeyError, "comes from measure 'mine'"),
    ],
)
def test_bad_measures_are_named(measures, error, message):
    with pytest.raises(error, match=message):
        compare([], measures=measures)
