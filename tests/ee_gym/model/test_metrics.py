import copy
import itertools
import math

import numpy as np
import pytest

import ee_gym
from helpers import OBJECTIVES, awkward_problem, value_of


def by_hand(**changes):
    """At powers (1, 2): user 0 has SINR 9/3 = 3, user 1 has 2/2 = 1, and user 2 has 14/2 = 7."""
    keywords = {
        "gain": [[[9, 2, 1], [1, 0.5, 7]]],
        "serving": [0, 0, 1],
        "p_max_w": 2,
        "static_power_w": [1, 2],
        "amplifier_factor": [3, 4],
        "bandwidth_hz": 10,
    }
    return ee_gym.Problem(**keywords | changes)


def test_each_metric_matches_a_case_computed_by_hand():
    # Rates are 20 and 30 bit/s, at 4 and 10 W.
    metrics = ee_gym.evaluate(by_hand(), [[1, 2]], [[0, 2]])
    assert metrics.sum_rate == pytest.approx(50)
    assert metrics.gee == pytest.approx(50 / 14)
    assert metrics.sum_ee == pytest.approx((5 + 3) / 2)
    assert metrics.prod_ee == pytest.approx(math.sqrt(15))
    assert (metrics.radiated_power_w, metrics.consumed_power_w) == (3, 14)


def test_weights_choose_the_user_and_prod_ee_takes_the_wth_root():
    problem = by_hand(weights=[1, 3, 2])  # User 1 has 10 bit/s at 4 W. W is (1 + 3)/2 + 2.
    assert ee_gym.schedule(problem, [[1, 2]], "gee").tolist() == [[0, 2]]
    assert ee_gym.schedule(problem, [[1, 2]], "Sum-EE").tolist() == [[1, 2]]
    assert value_of(problem, [[1, 2]], "sum_ee") == pytest.approx(3 * 2.5 + 2 * 3)
    assert value_of(problem, [[1, 2]], "prod_ee") == pytest.approx((2.5**3 * 3**2) ** (1 / 4))


def test_prod_ee_is_zero_with_a_slot_off_and_finite_with_huge_weights():
    assert value_of(by_hand(), [[0, 2]], "prod_ee") == 0
    assert value_of(by_hand(weights=1e6), [[1, 2]], "prod_ee") == pytest.approx(math.sqrt(15))


def test_a_slot_that_is_off_goes_to_the_best_weighted_gain_over_interference():
    assert ee_gym.schedule(by_hand(weights=[1, 2, 1]), [[0, 2]], "sum_ee")[0, 0] == 0  # 9/3 against 2 · 2/2
    assert ee_gym.schedule(by_hand(weights=[1, 4, 1]), [[0, 2]], "sum_ee")[0, 0] == 1


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_no_schedule_beats_the_closed_form_rule(objective):
    rng = np.random.default_rng(0)
    for _ in range(30):
        problem = awkward_problem(rng, "per_subcarrier", most_cells=3, most_subcarriers=2)
        n, m = problem.limit_w.shape
        power_w = problem.limit_w * rng.random((n, m)) * (rng.random((n, m)) > 0.1)
        cells = [np.flatnonzero(problem.serving == cell) for cell in range(m)]
        every = np.reshape(list(itertools.product(*cells * n)), (-1, n, m))
        best = getattr(ee_gym.evaluate(problem, power_w, every), objective).max()
        assert value_of(problem, power_w, objective) == pytest.approx(best, rel=1e-12, abs=0)


def test_a_problem_cannot_be_changed_even_through_its_inputs_or_a_copy():
    gain = np.ones((1, 2, 3))
    problem = by_hand(gain=gain)
    gain[:] = 5
    assert (problem.gain == 1).all()
    with pytest.raises(AttributeError):
        problem.bandwidth_hz = 1
    for one in (problem, copy.deepcopy(problem)):
        with pytest.raises(ValueError, match="read-only"):
            one.gain[0] = 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gain": [[[1, -2, 1], [1, 1, 1]]]}, r"gain must not be negative, got -2 at index \[0, 0, 1\]"),
        ({"gain": np.full((1, 2, 3), np.nan)}, "gain must be finite, got NaN"),
        ({"gain": np.ones((2, 3))}, "gain must have shape"),
        ({"gain": np.ones((1, 2, 3), complex)}, "gain must be real"),
        ({"serving": [0, 0, 0]}, "cell 1 empty"),
        ({"serving": [0, 1]}, "serving has shape"),
        ({"serving": [0, 0.5, 1]}, "whole numbers"),
        ({"p_max_w": 0}, "p_max_w must be positive"),
        ({"p_max_w": [1, 2, 3]}, "p_max_w has shape"),
        ({"constraint": "total"}, "unknown constraint 'total'; choose from per_subcarrier, per_bs"),
        ({"amplifier_factor": 0.5}, "amplifier_factor must be at least 1"),
        ({"weights": [1, 1]}, "weights has shape"),
        ({"weights": 0}, "all zero"),
    ],
)
def test_bad_problems_are_refused_by_name(changes, message):
    with pytest.raises(ValueError, match=message):
        by_hand(**changes)


def test_a_user_of_another_cell_is_refused():
    with pytest.raises(ValueError, match="user 2 is scheduled by station 0"):
        ee_gym.evaluate(by_hand(), [[1, 2]], [[2, 2]])


def test_prod_ee_stays_finite_with_one_heavy_user_among_many():
    problem = ee_gym.Problem(gain=np.ones((1, 1, 60)), serving=[0] * 60, p_max_w=1, weights=[1] + [1e-3] * 59)
    assert value_of(problem, [[1]], "prod_ee") == pytest.approx((180e3 / 4.05) ** 4)
