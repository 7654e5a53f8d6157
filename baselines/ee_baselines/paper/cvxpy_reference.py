"""Algorithms 1, 5 and 6 with each concave subproblem stated in CVXPY, as the paper writes it.

This is the version to read and to modify. It shares no numerics with the compiled version.

Variables and objectives are scaled to about 1, without which the solver
calls wrong answers optimal. Each subproblem is built once, with its data as parameters.
"""

import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from ee_baselines.solution import Request, SolverError, Trace, trace_of
from ee_gym.model import metrics
from ee_gym.model.problem import OBJECTIVES, Problem
from ee_gym.support.checks import Floats, Ints

LARGEST_STEP = 16.0
"""The limit on a log-power's step, 70 dB. A slot that should be off has its optimum at minus infinity."""
TOLERANCES = {"tol_gap_abs": 1e-6, "tol_gap_rel": 1e-6, "tol_feas": 1e-7}
FAILURE_TOL = 1e-4
"""An answer that breaks a limit, or lowers what can only rise, by this share is a failure."""
MAX_DINKELBACH_ROUNDS = 50
ATTEMPTS: list[dict[str, Any]] = [
    {"max_step_fraction": fraction, "equilibrate_enable": equilibrates}
    for fraction in (0.99, 0.9, 0.7)
    for equilibrates in (True, False)
]
"""Clarabel sometimes stalls on exponential cones; shorter steps get it through."""

Update = Callable[[Problem, Floats, Ints], Floats]


def solve_with_cvxpy(request: Request, gain: Floats, power: Floats) -> Trace:
    objective = OBJECTIVES[request.objective]
    update: Update
    if objective == "sum_ee":
        update = Algorithm5(request.problem, request.monotone).update
    elif objective == "prod_ee":
        update = Algorithm6(request.problem).update
    else:
        update = Algorithm1(request.problem, objective == "gee", request.tol).update

    histories, converged = [], []
    for frame, frame_power in zip(gain, power, strict=True):
        problem = request.problem.with_gain(frame)
        user = metrics.schedule(problem, frame_power, objective)
        history = [_value(problem, objective, frame_power, user)]
        has_settled = False
        while not has_settled and len(history) <= request.max_iterations:
            frame_power[:] = update(problem, frame_power, user)
            user = metrics.schedule(problem, frame_power, objective)
            history.append(_value(problem, objective, frame_power, user))
            if objective != "sum_ee" and history[-1] < history[-2] * (1 - FAILURE_TOL):
                raise SolverError(
                    f"CVXPY's answer lowers {objective} from {history[-2]:g} to {history[-1]:g}"
                )
            has_settled = abs(history[-1] - history[-2]) <= request.tol * history[-2]
        histories.append(history)
        converged.append(has_settled)
    return trace_of(histories, converged, np.inf, request.max_iterations)


class LogPowerModel:
    """What Algorithms 1 and 6 share: q = ln p, the feasible set, and ln SINR as a concave function of q.

    Both are measured from their present values. So p is the present power times exp(q), and the
    bound α ln z + β on a rate reads  ln(1 + z̄) + α · `log_sinr`.
    """

    def __init__(self, problem: Problem) -> None:
        n, m = problem.limit_w.shape
        self.q, self.log_sinr = cp.Variable((n, m)), cp.Variable((n, m))
        self.headroom, self.budget_use = cp.Parameter((n, m)), cp.Parameter((n, m), nonneg=True)
        # The shares that the noise, and the station d places on, have in a user's present 1 + I.
        self.noise_shares = [cp.Parameter((n, m), nonneg=True) for _ in range(m)]
        log_noise = self.q - self.log_sinr
        log_parts = [0] + [self.q[:, (np.arange(m) + d) % m] for d in range(1, m)]
        parts = zip(self.noise_shares, log_parts, strict=True)
        self.constraints = [
            sum(cp.multiply(share, cp.exp(log_part - log_noise)) for share, log_part in parts) <= 1,
            self.q <= self.headroom,
            self.q >= -LARGEST_STEP,
            log_noise <= LARGEST_STEP,
        ]
        if problem.constraint == "per_bs":
            self.constraints.append(cp.sum(cp.multiply(self.budget_use, cp.exp(self.q)), axis=0) <= 1)

    def tighten_at(self, problem: Problem, power: Floats, user: Ints) -> Floats:
        """Centre the model on an allocation, and return its SINR z̄."""
        m = power.shape[1]
        received = _links(problem, user) * power[:, None, :]
        signal, *interference = (received[:, np.arange(m), (np.arange(m) + d) % m] for d in range(m))
        noise = sum(interference, np.ones_like(power))
        for parameter, part in zip(self.noise_shares, [np.ones_like(power), *interference], strict=True):
            parameter.value = part / noise
        self.present_w, self.budget_use.value = power, power / problem.limit_w
        self.headroom.value = -np.log(np.maximum(power / problem.limit_w, np.exp(-LARGEST_STEP)))
        return signal / noise

    def power(self, problem: Problem) -> Floats:
        return _feasible(problem, self.present_w * np.exp(np.asarray(self.q.value)))


class Algorithm1:
    """max f(q) / g(q), by Dinkelbach's max f(q) − π g(q). With π = 0 it maximizes the sum rate."""

    def __init__(self, problem: Problem, prices_power: bool, tol: float) -> None:
        self.prices_power, self.tol = prices_power, tol
        self.model = model = LogPowerModel(problem)
        self.alpha = cp.Parameter(model.q.shape, nonneg=True)
        self.cost = cp.Parameter(model.q.shape, nonneg=True)  # π γ p at the present powers
        gain = cp.multiply(self.alpha, model.log_sinr) - cp.multiply(self.cost, cp.exp(model.q))
        self.program = cp.Problem(cp.Maximize(cp.sum(gain)), model.constraints)

    def update(self, problem: Problem, power: Floats, user: Ints) -> Floats:
        sinr = self.model.tighten_at(problem, power, user)
        alpha, rate = sinr / (1 + sinr), np.log1p(sinr).sum()
        if rate == 0:
            return power
        scale = alpha.max()
        self.alpha.value = alpha / scale
        price = rate / metrics.consumed_power_w(problem, power).sum() if self.prices_power else 0.0
        for _ in range(MAX_DINKELBACH_ROUNDS):
            self.cost.value = price * problem.amplifier_factor * self.model.present_w / scale
            _solve(self.program)
            power = self.model.power(problem)
            f = rate + (alpha * self.model.log_sinr.value).sum()
            g = metrics.consumed_power_w(problem, power).sum()
            # The same stopping rule as the compiled version: an error ε in the price costs about ε².
            if not self.prices_power or f - price * g <= np.sqrt(self.tol) / 10 * f:
                return power
            price = f / g
        raise SolverError(f"Dinkelbach's procedure did not settle in {MAX_DINKELBACH_ROUNDS} rounds")


class Algorithm6:
    """max φ(q) = Σ w ln((α ln SINR + β) / (θ + γ exp q)), with each rate in units of its present value."""

    def __init__(self, problem: Problem) -> None:
        self.model = model = LogPowerModel(problem)
        self.weight = cp.Parameter(model.q.shape, nonneg=True)
        self.alpha = cp.Parameter(model.q.shape, nonneg=True)
        self.log_power_ratio = cp.Parameter(model.q.shape)  # ln(γ p / θ) at the present powers
        log_efficiency = cp.Variable(model.q.shape)
        bound = cp.log(1 + cp.multiply(self.alpha, model.log_sinr)) - cp.logistic(
            model.q + self.log_power_ratio
        )
        phi = cp.sum(cp.multiply(self.weight, log_efficiency))
        self.program = cp.Problem(cp.Maximize(phi), [log_efficiency <= bound, *model.constraints])

    def update(self, problem: Problem, power: Floats, user: Ints) -> Floats:
        sinr = self.model.tighten_at(problem, power, user)
        weight = metrics.pick(problem.weights, user)
        self.weight.value = np.where(sinr > 0, weight / (weight.max() or 1), 0.0)
        self.alpha.value = np.divide(
            sinr / (1 + sinr), np.log1p(sinr), out=np.zeros_like(sinr), where=sinr > 0
        )
        self.log_power_ratio.value = np.log(
            np.maximum(problem.amplifier_factor * power / problem.static_power_w, 1e-30)
        )
        _solve(self.program)
        return self.model.power(problem)


class Algorithm5:
    """For each station in turn, max Σ Q B log2(1 + p G / (1 + I)) − (C + L) p: the "Insights" problem."""

    def __init__(self, problem: Problem, monotone: bool) -> None:
        self.monotone = monotone
        n = len(problem.limit_w)
        # Each power is a share of a cap that its optimum cannot exceed.
        self.share, rate = cp.Variable(n, nonneg=True), cp.Variable(n)
        self.weight, self.cost, self.budget_use = (cp.Parameter(n, nonneg=True) for _ in range(3))
        # ln(1 + a x) is ln(1/c + x a/c) up to a constant; c = 1 + a keeps the argument near 1.
        self.intercept, self.slope = cp.Parameter(n, nonneg=True), cp.Parameter(n, nonneg=True)
        constraints = [rate <= cp.log(self.intercept + cp.multiply(self.slope, self.share)), self.share <= 1]
        if problem.constraint == "per_bs":
            constraints.append(self.budget_use @ self.share <= 1)
        self.program = cp.Problem(cp.Maximize(self.weight @ rate - self.cost @ self.share), constraints)

    def update(self, problem: Problem, power: Floats, user: Ints) -> Floats:
        equivalent_weight, costs = self.weights_and_costs(problem, power, user)
        weights = problem.bandwidth_hz / np.log(2) * equivalent_weight
        for m, (weight, cost, limit_w) in enumerate(zip(weights.T, costs.T, problem.limit_w.T, strict=True)):
            cap_w = np.divide(weight, cost, out=limit_w.copy(), where=cost * limit_w > weight)
            top_sinr = cap_w * metrics.pick(metrics.sinr_per_watt(problem, power), user)[:, m]
            scale = (weight * np.minimum(top_sinr, 1)).max() or 1
            self.weight.value, self.cost.value = weight / scale, cost * cap_w / scale
            self.intercept.value, self.slope.value = 1 / (1 + top_sinr), top_sinr / (1 + top_sinr)
            self.budget_use.value = cap_w / limit_w
            _solve(self.program)
            updated = power.copy()
            updated[:, m] = cap_w * np.maximum(np.asarray(self.share.value), 0)
            updated = _feasible(problem, updated)
            if not self.monotone or _value(problem, "sum_ee", updated, user) >= _value(
                problem, "sum_ee", power, user
            ):
                power = updated
        return power

    @staticmethod
    def weights_and_costs(problem: Problem, power: Floats, user: Ints) -> tuple[Floats, Floats]:
        """Return the paper's equivalent weights Q and its costs C + L, both (N, M)."""
        slots, links = metrics.evaluate(problem, power, user), _links(problem, user)
        equivalent_weight = metrics.pick(problem.weights, user) / slots.slot_consumed_power_w
        marginal_cost = (
            equivalent_weight * problem.amplifier_factor * slots.slot_rate / slots.slot_consumed_power_w
        )
        sinr = power * metrics.pick(metrics.sinr_per_watt(problem, power), user)
        interference_price = equivalent_weight * sinr / (1 + np.einsum("njm,nm->nj", links, power))
        leakage = np.einsum("nj,njm->nm", interference_price, links * (1 - np.eye(power.shape[1])))
        return equivalent_weight, marginal_cost + problem.bandwidth_hz / np.log(2) * leakage


def _solve(program: cp.Problem) -> None:
    for options in ATTEMPTS:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")  # The status says so too.
                program.solve(solver=cp.CLARABEL, warm_start=False, **TOLERANCES, **options)
            outcome = program.status
        except cp.SolverError as error:
            outcome = str(error)
        if outcome == cp.OPTIMAL:
            return
    raise SolverError(f"CVXPY could not solve a subproblem: {outcome}")


def _links(problem: Problem, user: Ints) -> Floats:
    """Return the gains (N, M, M), where [n, j, m] is from station m to the user of station j."""
    return np.take_along_axis(problem.gain.swapaxes(1, 2), user[:, :, None], axis=1)


def _feasible(problem: Problem, power: Floats) -> Floats:
    """Scale away an excess over the limits that is due to rounding. A larger excess is a failure."""
    share = (power.sum(axis=0) if problem.constraint == "per_bs" else power) / problem.limit_w
    if not share.max() <= 1 + FAILURE_TOL:
        raise SolverError(f"CVXPY's answer uses {share.max():g} times the power limit")
    return power / np.maximum(share, 1)


def _value(problem: Problem, objective: str, power: Floats, user: Ints) -> float:
    return float(getattr(metrics.evaluate(problem, power, user), objective))
