"""The claims of the paper's text that hold here (see docs/paper.md), read from the studies' own tables."""

import csv

import numpy as np
import pytest

from ee_baselines.experiments.workers import Workers
from ee_baselines.studies.catalog import STUDIES, run_studies
from ee_gym.unwrapping import make_scenario
from helpers import EFFICIENCIES, OBJECTIVES

STRATEGIES = [*OBJECTIVES, "max_power"]


SLOW = ["optimality", "cluster_size"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out, scenario, workers = (
        tmp_path_factory.mktemp("paper"),
        make_scenario("EECluster-v0"),
        Workers(progress=False),
    )
    run_studies([name for name in STUDIES if name not in SLOW], scenario, 80, 0, out, workers)
    run_studies(SLOW, scenario.replace(n_subcarriers=4), 8, 0, out, workers)
    return out


@pytest.fixture(scope="module")
def read(folder):
    def column(study, name="mean", **where):
        rows = csv.DictReader((folder / f"{study}.csv").read_text().splitlines())
        return np.array(
            [float(row[name]) for row in rows if all(row[key] == str(where[key]) for key in where)]
        )

    return column


@pytest.mark.slow
def test_every_study_is_written_in_every_format(folder):
    assert {path.name for path in folder.iterdir()} == {
        f"{name}.{end}" for name in STUDIES for end in ("png", "pdf", "csv", "json")
    }


@pytest.mark.parametrize("metric", ["gee", "sum_ee", "sum_rate"])
def test_up_to_10_dbm_all_strategies_are_alike(read, metric):
    for dbm in (-10, 0, 10):
        values = read(metric, swept="p_max_dbm", dbm=dbm)
        assert len(values) == 5 and values.min() > 0.96 * values.max()


def test_but_not_on_prod_ee_which_collapses_where_a_slot_is_off(read):
    assert read("prod_ee", swept="p_max_dbm", dbm=10, strategy="sum_ee") < 0.8 * read(
        "prod_ee", swept="p_max_dbm", dbm=10, strategy="prod_ee"
    )


@pytest.mark.parametrize("metric", OBJECTIVES)
def test_each_optimizer_is_best_at_its_own_objective(read, metric):
    assert STRATEGIES[read(metric, swept="p_max_dbm", dbm=35).argmax()] == metric


@pytest.mark.parametrize("metric", EFFICIENCIES)
def test_at_high_power_the_sum_rate_costs_efficiency_and_the_efficient_strategies_level_off(read, metric):
    assert read(metric, swept="p_max_dbm", dbm=50, strategy="sum_rate") < 0.1 * read(
        metric, swept="p_max_dbm", dbm=50, strategy=metric
    )
    for study in (metric, "radiated_power"):
        values = read(study, swept="p_max_dbm", strategy=metric)
        assert values[-4:] == pytest.approx(values[-1], rel=0.02)


def test_a_moderate_loss_of_rate_saves_much_power(read):
    rate, power = (read(study, swept="p_max_dbm", dbm=35) for study in ("sum_rate", "radiated_power"))
    assert rate[0] > 0.8 * rate[3] and power[0] < 0.15 * power[3]


@pytest.mark.parametrize("metric", OBJECTIVES)
def test_outside_interference_lowers_performance_and_narrows_the_gaps(read, metric):
    assert (np.diff(read(metric, swept="p_out_dbm", strategy=metric)[2:]) < 0).all()
    assert np.ptp(read(metric, swept="p_out_dbm", dbm=40)) < 0.3 * np.ptp(
        read(metric, swept="p_out_dbm", dbm=-40)
    )


@pytest.mark.parametrize("strategy", EFFICIENCIES)
def test_the_efficient_strategies_answer_interference_with_more_power(read, strategy):
    assert (np.diff(read("radiated_power", swept="p_out_dbm", strategy=strategy)[2:]) > 0).all()


def test_prod_ee_spreads_efficiency_most_evenly_and_uses_every_slot(read):
    for dbm in (20, 35, 50):
        assert read("fairness", "std", p_max_dbm=dbm).argmin() == EFFICIENCIES.index("prod_ee")
    assert not read("fairness", "off_percent", strategy="prod_ee").any()


@pytest.mark.parametrize("strategy", EFFICIENCIES)
def test_few_iterations_suffice_and_more_are_needed_at_high_power(read, strategy):
    assert read("convergence", "iteration_15", strategy=strategy) == pytest.approx(
        read("convergence", "iteration_50", strategy=strategy), rel=0.005
    )
    low, _, high = read("convergence", "mean_iterations", strategy=strategy, swept="p_max_dbm")
    assert low < high < 20


def test_weights_move_efficiency_between_the_outer_stations_and_leave_the_middle_one(read):
    a, b = (read("weights", "mean_efficiency", weighting=weighting, p_max_dbm=35) for weighting in "ab")
    assert a[0] > b[0] > b[1] > b[2] > 1.3 * a[2]
    assert a[1] == pytest.approx(b[1], rel=0.1)


@pytest.mark.parametrize("strategy", EFFICIENCIES)
def test_subcarriers_and_the_kind_of_limit_hardly_matter_and_users_help(read, strategy):
    by_subcarriers = read("size", swept="n_subcarriers", strategy=strategy)
    assert by_subcarriers == pytest.approx(by_subcarriers[2], rel=0.03)
    assert (np.diff(read("size", swept="users_per_cell", strategy=strategy)) > 0).all()
    per_bs, per_subcarrier = (
        read("constraints", constraint=name, strategy=strategy) for name in ("per_bs", "per_subcarrier")
    )
    assert per_bs == pytest.approx(per_subcarrier, rel=0.1)


def test_the_distance_from_the_optimum_is_certified_and_grows_with_density(read):
    assert (read("optimality", "certified_percent") == 100).all() and (
        read("optimality", "gap_percent") > -1e-9
    ).all()
    assert (
        read("optimality", "gap_percent", site_distance_m=500).mean()
        > read("optimality", "gap_percent", site_distance_m=1732).mean()
    )


def test_the_papers_algorithms_are_a_little_below_the_search_at_every_size(read):
    gap_percent = read("cluster_size", "gap_percent")
    assert len(gap_percent) == 42 and 0 <= min(gap_percent) < 0.5 < max(gap_percent) < 10
