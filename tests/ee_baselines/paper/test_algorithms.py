import numpy as np
import pytest

import ee_gym
from ee_baselines import solve
from helpers import CONSTRAINTS, EFFICIENCIES, OBJECTIVES, assert_feasible, awkward_problem, frames, value_of


@pytest.mark.parametrize("objective", EFFICIENCIES)
def test_the_means_of_an_outside_implementation_are_met(known_answers, objective):
    known = known_answers("frames.npz")
    for group in np.split(np.arange(60), 6):
        problem = ee_gym.Problem(
            gain=known["gain"][group], serving=known["serving"], p_max_w=known["p_max_w"][group[0]]
        )
        assert solve(problem, objective).value.mean() == pytest.approx(
            known[f"paper_{objective}"][group].mean(), rel=3e-3
        )


@pytest.mark.parametrize("constraint", CONSTRAINTS)
@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("method", ["paper", "noise_limited", "wmmse"])
def test_every_answer_is_feasible_finite_and_worth_what_it_says(method, objective, constraint):
    rng = np.random.default_rng(1)
    for _ in range(150):
        problem = awkward_problem(rng, constraint)
        solution = solve(problem, objective, method)
        assert_feasible(problem, solution)
        assert np.isfinite(solution.history).all()
        assert solution.value == pytest.approx(
            value_of(problem, solution.power_w, objective), rel=1e-9, abs=0
        )


@pytest.mark.parametrize("constraint", CONSTRAINTS)
@pytest.mark.parametrize(
    ("objective", "method"), [*((name, "paper") for name in OBJECTIVES), ("sum_rate", "wmmse")]
)
def test_algorithms_1_and_6_wmmse_and_the_monotone_5_never_decrease(objective, method, constraint):
    rng = np.random.default_rng(2)
    usual = [frames(30, "EEClusterDense-v0", constraint=constraint, p_max_dbm=dbm) for dbm in (0, 35)]
    for problem in usual + [awkward_problem(rng, constraint) for _ in range(150)]:
        history = solve(problem, objective, method, monotone=objective == "sum_ee").history
        assert (history[..., 1:] >= history[..., :-1] * (1 - 1e-6)).all()


def kkt_residual(problem, solution, objective):
    """For each frame, the sum of the slots' unexplained slopes d ln f / d ln p."""
    power_w, nudge = solution.power_w, 1e-6
    n, m = problem.limit_w.shape
    each_slot = np.eye(n * m).reshape(-1, 1, n, m)
    moved = getattr(ee_gym.evaluate(problem, power_w * (1 + nudge * each_slot), solution.user), objective)
    slope = ((moved / solution.value - 1) / nudge).T.reshape(power_w.shape)
    if problem.constraint == "per_bs":
        total_w = power_w.sum(axis=1, keepdims=True)
        multiplier = (
            np.maximum(slope.sum(axis=1, keepdims=True), 0)
            / problem.p_max_w
            * (total_w > 0.999 * problem.p_max_w)
        )
        return np.abs(slope - multiplier * power_w).sum(axis=(1, 2))
    return np.abs(np.where(power_w > 0.999 * problem.limit_w, np.minimum(slope, 0), slope)).sum(axis=(1, 2))


@pytest.mark.parametrize("constraint", CONSTRAINTS)
@pytest.mark.parametrize("p_max_dbm", [15, 35])
@pytest.mark.parametrize("objective", EFFICIENCIES)
def test_the_algorithms_end_near_a_kkt_point(objective, p_max_dbm, constraint):
    problem = frames(20, constraint=constraint, p_max_dbm=p_max_dbm, weights=np.linspace(1, 1.2, 9) / 48)
    usual, tight = solve(problem, objective), solve(problem, objective, tol=1e-10, max_iterations=2000)
    assert np.median(kkt_residual(problem, usual, objective)) < 0.01
    assert tight.converged.mean() >= 0.8
    assert kkt_residual(problem, tight, objective)[tight.converged].max() < 2e-4


def test_converged_is_false_where_algorithm_5_oscillates():
    problem = frames(300, p_out_dbm=20)
    solution = solve(problem, "sum_ee")
    assert 0 < (~solution.converged).sum() < 100
    assert (solution.iterations[~solution.converged] == 50).all()
    assert solve(problem, "sum_ee", monotone=True).converged.mean() > solution.converged.mean()


@pytest.mark.parametrize(("method", "count"), [("paper", 300), ("global", 6)])
def test_a_batch_gives_each_frames_own_answer_at_any_thread_count(method, count):
    flat = frames(count)
    problem = flat.with_gain(flat.gain.reshape(2, -1, 16, 3, 9))
    one, three = (solve(problem, "gee", method=method, threads=threads) for threads in (1, 3))
    assert all(np.array_equal(value, vars(three)[name]) for name, value in vars(one).items())
    last = solve(flat.with_gain(flat.gain[-1]), "gee", method=method)
    assert np.array_equal(last.power_w, one.power_w[1, -1])
    assert (last.value, last.iterations) == (one.value[1, -1], len(last.history) - 1)


def test_the_start_is_full_power_unless_one_is_given():
    problem = frames(3, constraint="per_bs")
    assert solve(problem, "gee").history[:, 0] == pytest.approx(
        value_of(problem, np.full((16, 3), 10**0.5 / 16), "gee")
    )
    start_w = np.full((16, 3), 0.01)
    assert solve(problem, "gee", start_w=start_w).history[:, 0] == pytest.approx(
        value_of(problem, start_w, "gee")
    )


def test_wmmse_and_the_sum_rate_comparator_agree_where_interference_is_mild():
    problem = frames(40, p_max_dbm=15, constraint="per_bs")
    by_wmmse, by_paper = (
        solve(problem, "sum_rate", method, tol=1e-7, max_iterations=2000).value
        for method in ("wmmse", "paper")
    )
    assert by_wmmse.mean() == pytest.approx(by_paper.mean(), rel=3e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"objective": "ee"}, "unknown objective"),
        ({"method": "best"}, "unknown method 'best'; choose from paper"),
        ({"tol": -1}, "tol must be positive"),
        ({"start_w": np.ones((16, 3))}, "start_w must be feasible"),
        ({"start_w": np.ones(3)}, "start_w has shape"),
        ({"monotone": True}, "variant of Algorithm 5"),
        ({"max_boxes": 10}, "work limit of method='global'"),
    ],
)
def test_bad_arguments_are_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        solve(frames(1), **{"objective": "gee"} | arguments)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_start_with_slots_off_does_not_keep_them_off(objective):
    problem = frames(10, constraint="per_bs")
    assert (
        solve(problem, objective, start_w=np.zeros((16, 3))).value.mean()
        > 0.9 * solve(problem, objective).value.mean()
    )
