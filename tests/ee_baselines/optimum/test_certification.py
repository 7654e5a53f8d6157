import numpy as np
import pytest

import ee_gym
from ee_baselines import methods, solve
from ee_baselines.optimum import certification
from ee_baselines.optimum.box_bound import bound_box
from ee_baselines.optimum.boxes import prune_candidates, reset_candidates, subcarrier_of
from ee_baselines.optimum.branch_and_bound import search_frame
from ee_baselines.optimum.shrinking import shrink
from ee_gym.model.kernels import network_of
from helpers import (
    CONSTRAINTS,
    EFFICIENCIES,
    OBJECTIVES,
    assert_feasible,
    awkward_problem,
    frames,
    grid_of_powers,
    value_of,
    within_budget,
)


@pytest.mark.parametrize("objective", ["gee", "sum_rate"])
def test_every_published_optimum_is_met(known_answers, objective):
    known = known_answers("public_optima.npz")
    for m, published in zip(known["cells"], known[objective], strict=True):
        gain = known["channel"][:, None, :m, :m] * (1 if objective == "gee" else 100)
        problem = ee_gym.Problem(
            gain=gain, serving=range(m), p_max_w=1, static_power_w=1 / m, amplifier_factor=15, bandwidth_hz=1
        )
        solution = solve(problem, objective, "global")
        assert (solution.upper_bound >= published * (1 - 1e-6)).all()
        assert (solution.value >= published * (1 - 1e-3)).all()
        assert (solution.value <= published + 0.0101).all()
        assert m > 5 or solution.converged.all()


@pytest.mark.parametrize("objective", EFFICIENCIES)
def test_no_bound_lies_below_an_outside_grid_search(known_answers, objective):
    known = known_answers("frames.npz")
    for gain, p_max_w, best in zip(known["gain"], known["p_max_w"], known[f"best_{objective}"], strict=True):
        solution = solve(
            ee_gym.Problem(gain=gain, serving=known["serving"], p_max_w=p_max_w), objective, "global"
        )
        assert best <= solution.upper_bound <= solution.value * 1.001


@pytest.mark.parametrize("constraint", CONSTRAINTS)
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_no_feasible_allocation_lies_above_a_bound(objective, constraint):
    rng = np.random.default_rng(3)
    for case in range(60):
        problem = awkward_problem(rng, constraint, most_cells=3, most_subcarriers=3)
        is_cut_short = case % 4 == 0
        best = solve(problem, objective, "global", max_boxes=5 if is_cut_short else None)
        assert_feasible(problem, best)
        assert best.value == pytest.approx(value_of(problem, best.power_w, objective), rel=1e-9, abs=0)
        assert best.converged == (best.upper_bound <= best.value * (1 + 1e-3))
        assert best.converged or is_cut_short or constraint == "per_bs"
        assert best.value >= solve(problem, objective).value

        shape = (300, *problem.limit_w.shape)
        rivals = [
            problem.limit_w * 10 ** rng.uniform(-8, 0, shape) * (rng.random(shape) > 0.2),
            np.minimum(best.power_w * rng.lognormal(0, 0.1, shape), problem.limit_w),
            grid_of_powers(problem, max(2, int(2000 ** (1 / problem.limit_w.size)))),
            [
                solve(problem, name, method).power_w
                for name in OBJECTIVES
                for method in ("paper", "noise_limited", "wmmse")
            ],
        ]
        assert (
            value_of(problem, within_budget(problem, np.concatenate(rivals)), objective).max()
            <= best.upper_bound
        )


def whole_subcarrier(problem, objective, cost):
    sub = subcarrier_of(network_of(problem), OBJECTIVES.index(objective), problem.gain, cost, 0)
    reset_candidates(sub)
    return sub


def score_at(problem, objective, cost, points):
    """Of (count, M) powers on the one subcarrier. For Prod-EE it is the value, not its logarithm."""
    return value_of(problem, points[:, None], objective.replace("gee", "sum_rate")) - points @ cost[0]


@pytest.mark.filterwarnings("ignore:divide by zero")  # As Python, the kernels warn.
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_shrinking_keeps_a_peak_and_drops_boxes_without_one(objective):
    rng, is_kept = np.random.default_rng(5), []
    for gain in frames(40, "EEClusterDense-v0", n_cells=4, n_subcarriers=1).gain:
        weights = rng.uniform(0.9, 1.1, 12) if rng.random() < 0.5 else None
        problem = ee_gym.Problem(gain=gain, serving=np.repeat(range(4), 3), p_max_w=0.2, weights=weights)
        local = solve(problem, objective, tol=1e-14, max_iterations=3000)
        cost, peak = np.full((1, 4), 3.8 * local.value * (objective == "gee")), local.power_w[0]
        for _ in range(10 * local.converged):
            low, high = peak * rng.choice([0, 0.3, 0.9], 4) * (peak > 1e-9), peak * rng.choice([1.1, 3], 4)
            high = np.minimum(high + 1e-6, 0.2)
            assert shrink(whole_subcarrier(problem, objective, cost), low, high)
            assert (low <= peak * 1.001).all() and (peak <= high * 1.001 + 1e-9).all()
        if weights is None:  # Otherwise several users contend even at a point, and its range spans theirs.
            is_kept.append(shrink(whole_subcarrier(problem, objective, cost), peak * 0.02, peak * 0.021))
    assert not any(is_kept)


@pytest.mark.slow
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_from_a_bad_start_branch_and_bound_alone_reaches_and_covers_the_best_point(objective):
    rng = np.random.default_rng(6)
    usual = [
        frames(1, "EEClusterDense-v0", seed, n_cells=2 + seed % 5, n_subcarriers=1) for seed in range(30)
    ]
    awkward = [awkward_problem(rng, "per_subcarrier", most_subcarriers=1) for _ in range(150)]
    for problem in [one.with_gain(one.gain[0]) for one in usual] + awkward:
        net, index, m = network_of(problem), OBJECTIVES.index(objective), problem.limit_w.size
        cost, power = np.full((1, m), 8e6 * (objective == "gee")), problem.limit_w.copy()
        rivals = [solve(problem, name, "search").power_w for name in OBJECTIVES]
        rivals.append(grid_of_powers(problem, int(3000 ** (1 / m)))[:, 0])
        best = score_at(problem, objective, cost, np.concatenate(rivals)).max()
        slack = 1e-4 * (net.total_weight if objective == "prod_ee" else best)
        bound, n_cut, _ = search_frame(net, index, problem.gain.copy(), cost, slack, 10**6, power)
        bound = np.exp(bound / net.total_weight) if objective == "prod_ee" else bound
        assert n_cut == 0 and best <= bound * (1 + 1e-10)
        assert score_at(problem, objective, cost, power)[0] >= best * (1 - 2e-4)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_the_bound_of_any_box_covers_every_point_in_it(objective):
    """The search starts from a good allocation, which could hide a bound that is too low. This cannot."""
    rng = np.random.default_rng(4)
    for _ in range(400):
        problem = awkward_problem(rng, "per_subcarrier", most_subcarriers=1)
        net, (m,) = network_of(problem), problem.limit_w[0].shape
        high = problem.limit_w[0] * 10 ** rng.uniform(-3, 0, m)
        low = high * rng.choice([0, 0.1, 0.7, 0.98], m)
        points = low + (high - low) * np.vstack([rng.random((50, m)), rng.integers(2, size=(20, m))])
        cost = np.full((1, m), 1e5 * (objective == "gee"))
        sub = whole_subcarrier(problem, objective, cost)
        prune_candidates(sub, low, high)
        bound = min(bound_box(sub, low, high, np.empty(m)))
        score = score_at(problem, objective, cost, points)
        bound = np.exp(bound / net.total_weight) if objective == "prod_ee" else bound
        assert score.max() <= bound + 1e-11 * abs(bound)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_seven_cells_are_certified(objective):
    solution = solve(frames(4, n_cells=7), objective, "global")
    assert solution.converged.all() and (solution.upper_bound <= solution.value * 1.001).all()


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_under_the_per_bs_limit_the_mean_gap_is_below_half_a_percent(objective):
    for p_max_dbm in (0, 20, 45):
        solution = solve(
            frames(5, "EEClusterDense-v0", constraint="per_bs", p_max_dbm=p_max_dbm), objective, "global"
        )
        assert np.mean(solution.upper_bound / solution.value - 1) <= 0.005


@pytest.mark.parametrize("n_cells", [7, 19])
def test_a_large_cluster_stops_at_the_work_limit_with_a_valid_bound(n_cells):
    problem = frames(1, "EEClusterDense-v0", n_cells=n_cells, n_subcarriers=2)
    brief, longer = (solve(problem, "gee", "global", max_boxes=limit) for limit in (3, 5000))
    assert not brief.converged
    assert solve(problem, "gee").value <= brief.value <= longer.upper_bound < brief.upper_bound


def test_a_tighter_tolerance_gives_a_tighter_bound():
    solution = solve(frames(2), "gee", "global", tol=1e-6)
    assert (solution.upper_bound <= solution.value * (1 + 1e-6)).all()


def test_in_a_survey_hard_frames_use_the_work_that_easy_ones_leave_whatever_the_threads(monkeypatch):
    problem, surveys = frames(12, n_cells=7), []
    assert not solve(problem, "gee", "global", max_boxes=methods.batch_max_boxes(7)).converged.all()
    for threads in (1, 3):
        monkeypatch.setattr(methods, "available_threads", lambda threads=threads: threads)
        surveys.append(methods.batch_optimum(problem, "gee"))
    one, other = surveys
    assert one.converged.all() and (one.upper_bound >= solve(problem, "gee", "global").value).all()
    assert one.value == pytest.approx(value_of(problem, one.power_w, "gee"))
    assert np.array_equal(one.power_w, other.power_w) and np.array_equal(one.upper_bound, other.upper_bound)


def test_a_survey_of_one_carrier_gets_the_work_of_a_usual_frame():
    gain = np.random.default_rng(0).exponential(1e3, (1, 1, 7, 7))
    problem = ee_gym.Problem(gain=gain, serving=range(7), p_max_w=1)
    assert not solve(problem, "prod_ee", "global", max_boxes=methods.batch_max_boxes(7)).converged.any()
    assert methods.batch_optimum(problem, "prod_ee").converged.all()


def test_a_survey_that_cannot_certify_keeps_to_its_work(monkeypatch):
    used = []

    def counted(*arguments):
        result = search_frame(*arguments)
        used.append(result[2])
        return result

    monkeypatch.setattr(certification, "search_frame", counted)
    survey = methods.batch_optimum(frames(3, "EEClusterDense-v0", n_cells=12), "gee")
    assert not survey.converged.any() and 0.5 < sum(used) / (3 * 16 * methods.batch_max_boxes(12)) < 1.01
