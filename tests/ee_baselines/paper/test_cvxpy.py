import cvxpy
import numpy as np
import pytest

from ee_baselines import SolverError, solve
from helpers import CONSTRAINTS, EFFICIENCIES, assert_feasible, frames


@pytest.mark.parametrize("constraint", CONSTRAINTS)
@pytest.mark.parametrize("p_max_dbm", [-10, 20, 50])
@pytest.mark.parametrize("objective", EFFICIENCIES)
def test_cvxpy_and_the_compiled_algorithms_agree(objective, p_max_dbm, constraint):
    problem = frames(3, constraint=constraint, p_max_dbm=p_max_dbm)
    reference = solve(problem, objective, "cvxpy")
    assert_feasible(problem, reference)
    assert reference.value.mean() == pytest.approx(solve(problem, objective).value.mean(), rel=3e-3)


@pytest.mark.parametrize(
    "settings",
    [
        {"n_cells": 1, "n_subcarriers": 1},
        {"n_cells": 4, "users_per_cell": [1, 2, 1, 3], "weights": [1, 2, 3, 1, 2, 3, 1], "n_subcarriers": 3},
    ],
)
@pytest.mark.parametrize(
    ("objective", "monotone"),
    [("gee", False), ("sum_ee", False), ("sum_ee", True), ("prod_ee", False), ("sum_rate", False)],
)
def test_they_agree_in_other_sizes_and_with_weights(objective, monotone, settings):
    problem = frames(2, **settings)
    reference, compiled = (
        solve(problem, objective, method, monotone=monotone) for method in ("cvxpy", "paper")
    )
    assert reference.value == pytest.approx(compiled.value, rel=3e-3)


def test_a_solver_that_stops_early_is_reported(monkeypatch):
    real = cvxpy.Problem.solve
    monkeypatch.setattr(cvxpy.Problem, "solve", lambda self, **options: real(self, max_iter=2, **options))
    with pytest.raises(SolverError, match="could not solve"):
        solve(frames(1), "gee", "cvxpy")


@pytest.mark.parametrize(("error", "message"), [(5, "times the power limit"), (-9, "lowers prod_ee")])
def test_a_wrong_answer_that_is_called_optimal_is_reported(monkeypatch, error, message):
    real = cvxpy.Problem.solve

    def lie(self, **options):
        real(self, **options)
        for variable in self.variables():
            variable.value = np.add(variable.value, error)

    monkeypatch.setattr(cvxpy.Problem, "solve", lie)
    with pytest.raises(SolverError, match=message):
        solve(frames(1), "prod_ee", "cvxpy")
