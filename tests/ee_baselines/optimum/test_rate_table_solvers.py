import itertools

import gymnasium as gym
import numpy as np
import pytest

import ee_gym
from ee_baselines import policy, solve
from ee_gym.model.metrics import total_weight
from ee_gym.model.problem import with_shannon_rate
from helpers import CONSTRAINTS, OBJECTIVES, assert_feasible, awkward_problem, frames

COARSE = [(-3, 0.4), (4, 1.3), (11, 2.6), (19, 4.5)]
FINE = [(sinr_db, 0.6 * np.log2(1 + 10 ** (sinr_db / 10))) for sinr_db in np.linspace(-10, 22, 1024)]


def with_table(problem, rate_table):
    return ee_gym.Problem(**vars(problem) | {"rate_table": rate_table})


def small_problem(rng, constraint):
    """Unequal cells in any order, unequal and zero weights, and limits that bind."""
    serving = rng.permutation([[0, 0, 1], [0, 1, 1, 2]][rng.integers(2)])
    n, m, k = 2, serving.max() + 1, len(serving)
    is_own = serving == np.arange(m)[:, None]
    weights = rng.uniform(0.2, 2, (n, k)) * (rng.random((n, k)) > 0.1)
    weights[0, 0] = 1
    return ee_gym.Problem(
        gain=10 ** rng.normal(np.where(is_own, 3, 1.6), 0.7, (n, m, k)),
        serving=serving,
        p_max_w=10 ** rng.uniform(-2.3, -0.7, m),
        constraint=constraint,
        static_power_w=rng.uniform(0.05, 1, (n, m)),
        amplifier_factor=rng.uniform(1, 6, (n, m)),
        weights=weights,
        rate_table=COARSE,
    )


def every_choice(problem, n):
    """For each feasible choice of users and levels on a subcarrier: (M,) powers, rates and weights."""
    sinr_db, efficiency = problem.rate_table.T
    targets, rates = [0, *10 ** (sinr_db / 10)], [0, *problem.bandwidth_hz * efficiency]
    cells = [np.flatnonzero(problem.serving == m) for m in range(problem.gain.shape[1])]
    for user in itertools.product(*cells):
        gain = problem.gain[n][:, user].T  # To each user, from each station.
        cross = gain - np.diag(gain.diagonal())
        for level in itertools.product(range(len(targets)), repeat=len(cells)):
            per_noise = np.take(targets, level) / gain.diagonal()
            power_w = np.linalg.solve(np.eye(len(cells)) - per_noise[:, None] * cross, per_noise)
            if (power_w > -1e-15).all() and (power_w <= problem.limit_w[n]).all():
                yield power_w, np.take(rates, level), problem.weights[n, user]


def enumerated_optima(problem):
    """The best value of each objective over all pairs of two subcarriers' choices."""
    first, second = (np.array(list(every_choice(problem, n))) for n in range(2))
    pairs = np.stack(np.broadcast_arrays(first[:, None], second[None]), axis=-2)
    power_w, rate, weight = pairs.reshape(-1, *pairs.shape[2:]).swapaxes(0, 1)
    consumed_w = problem.static_power_w + problem.amplifier_factor * power_w
    with np.errstate(divide="ignore"):
        logs = weight * np.log(np.where(weight > 0, rate / consumed_w, 1))
    values = {
        "gee": rate.sum((1, 2)) / consumed_w.sum((1, 2)),
        "sum_ee": (weight * rate / consumed_w).sum((1, 2)),
        "prod_ee": np.exp(logs.sum((1, 2)) / total_weight(problem)),
        "sum_rate": rate.sum((1, 2)),
    }
    fits = (power_w.sum(axis=1) <= problem.p_max_w).all(axis=1)
    return {name: (value[fits].max(), value.max()) for name, value in values.items()}


@pytest.mark.parametrize("constraint", CONSTRAINTS)
def test_the_optimum_and_its_bound_enclose_an_enumeration(constraint):
    rng, shortfalls, n_binding = np.random.default_rng(0), [], 0
    for _ in range(30):
        problem = small_problem(rng, constraint)
        for objective, (best, best_without_budgets) in enumerated_optima(problem).items():
            solution = solve(problem, objective, "global", tol=1e-4)
            assert_feasible(problem, solution)
            assert solution.value <= best * (1 + 1e-12) and best <= solution.upper_bound
            assert solution.converged == (solution.upper_bound <= solution.value * (1 + 1e-4))
            assert solution.converged or constraint == "per_bs"
            n_binding += best < best_without_budgets
            shortfalls.append(1 - solution.value / best if best else 0)
    # With two subcarriers and four levels a budget is a hard knapsack, so some answers fall short.
    assert np.mean(np.less(shortfalls, 1e-4)) > 0.8
    assert n_binding > 40 or constraint == "per_subcarrier"


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_branching_improves_on_the_search_and_a_cut_search_keeps_a_valid_bound(objective):
    problem = frames(6, "EEClusterCQI-v0", n_cells=4, site_distance_m=300)
    best, cut = solve(problem, objective, "global"), solve(problem, objective, "global", max_boxes=3)
    assert best.value.mean() > solve(problem, objective, "search").value.mean()
    assert not cut.converged.any() and (cut.upper_bound >= best.value).all()


@pytest.mark.parametrize("constraint", CONSTRAINTS)
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_awkward_problems_get_feasible_answers_in_order(objective, constraint):
    rng = np.random.default_rng(1)
    for rate_table in ["cqi", [(3, 1)], FINE[::20]] * 8:
        problem = with_table(awkward_problem(rng, constraint), rate_table)
        paper, search, best = (solve(problem, objective, method) for method in ("paper", "search", "global"))
        for solution in (paper, search, best):
            assert_feasible(problem, solution)
            scored = getattr(ee_gym.evaluate(problem, solution.power_w, solution.user), objective)
            assert solution.value == pytest.approx(scored, rel=1e-9)
        assert paper.value <= search.value <= best.value <= best.upper_bound


@pytest.mark.parametrize("method", ["paper", "wmmse", "noise_limited"])
def test_a_shannon_solver_runs_unchanged_and_is_scored_on_the_table(method):
    problem = frames(3, "EEClusterCQI-v0")
    on_table, on_shannon = solve(problem, "gee", method), solve(with_shannon_rate(problem), "gee", method)
    assert np.array_equal(on_table.power_w, on_shannon.power_w)
    assert on_table.value == pytest.approx(ee_gym.evaluate(problem, on_table.power_w, on_table.user).gee)
    assert (on_table.value < 0.8 * on_shannon.value).all()


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"objective": "prod_ee", "site_distance_m": 300, "constraint": "per_bs", "p_max_dbm": 60},
        {"objective": "sum_ee", "scheduling": "agent", "users_per_cell": [1, 2, 3], "weights": range(1, 7)},
        {"objective": "sum_rate", "constraint": "per_bs", "p_max_dbm": 10},
        {"channel_model": "uma", "rate_table": FINE, "n_subcarriers": 2},
    ],
)
@pytest.mark.parametrize("method", ["paper", "search", "global"])
def test_an_allocation_earns_in_the_env_what_its_solver_claims(method, settings):
    envs = gym.make_vec("EEClusterCQI-v0", 4, **{"n_subcarriers": 8} | settings)
    observations, _ = envs.reset(seed=0)
    solution = solve(envs.problem, envs.objective, method)
    actions = [
        envs.action_for(solution.power_w, solution.user),
        policy(method, envs).predict(observations)[0],
    ]
    earned, from_observations = 1e6 * envs.preview(np.stack(actions, axis=1))[0].T
    assert earned == pytest.approx(solution.value, rel=1e-6)
    assert from_observations == pytest.approx(solution.value, rel=2e-3)


@pytest.mark.parametrize("site_distance_m", [1732, 500])
def test_the_search_is_near_the_optimum_and_the_papers_algorithm_is_not(site_distance_m):
    problem = frames(20, "EEClusterCQI-v0", site_distance_m=site_distance_m)
    paper, search, best = (solve(problem, "gee", method) for method in ("paper", "search", "global"))
    assert best.converged.all() and (search.value > paper.value).all()
    assert search.value.mean() > 0.99 * best.value.mean() > 1.1 * paper.value.mean()


def test_a_binding_budget_leaves_a_small_gap():
    problem = frames(8, "EEClusterCQI-v0", constraint="per_bs", p_max_dbm=20)
    best = solve(problem, "gee", "global")
    assert_feasible(problem, best)
    assert (best.power_w.sum(axis=1) > 0.95 * problem.p_max_w).mean() > 0.3
    assert best.upper_bound.mean() < 1.004 * best.value.mean()


def one_link(n_subcarriers, gain, **constants):
    return ee_gym.Problem(gain=np.full((n_subcarriers, 1, 1), gain), serving=[0], **constants)


def test_the_bound_covers_a_threshold_that_is_reached_exactly_at_the_limit():
    problem = one_link(3, 100, p_max_w=0.3, rate_table=[(10, 3)])
    at_full_power = ee_gym.evaluate(problem, problem.limit_w, np.zeros((3, 1))).sum_rate
    best = solve(problem, "sum_rate", "global")
    assert best.upper_bound >= best.value == at_full_power == 9 * 180e3


def test_a_budget_that_is_barely_too_small_does_not_throw_the_prices_off():
    constants = {"static_power_w": 1000, "p_max_w": 19.99, "constraint": "per_bs"}
    best = solve(one_link(2, 1, rate_table=[(0, 1), (10, 3)], **constants), "prod_ee", "global")
    assert sorted(best.power_w.ravel()) == pytest.approx([1, 10], rel=1e-4)
    assert best.upper_bound < 2 * best.value
