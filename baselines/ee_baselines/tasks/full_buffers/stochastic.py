"""The baseline for stale reports: it maximizes the mean objective over channels sampled given their reports.

Given its report, a link's amplitude is
sqrt(report_weight · report) + sqrt((1 − report_weight) · long-term gain) · u,  with
u a unit complex Gaussian. The env's rule schedules the users, on the expected gain.
"""

import math
from typing import NamedTuple

import numpy as np

from ee_baselines.methods import solve
from ee_baselines.optimum.watt_costs import watt_costs
from ee_baselines.policies.base import Policy
from ee_gym.model.kernels import GEE, PROD_EE, Network, nats, network_of, scale_to_budget, slot_term
from ee_gym.model.links import Links, interference_free_power, links_of, measure_links, reschedule
from ee_gym.model.problem import OBJECTIVES
from ee_gym.scenario import Scenario
from ee_gym.simulation.spaces import decode_gain
from ee_gym.support.checks import Floats, Floats32, Ints
from ee_gym.support.jit import compiled, in_place, inlined

N_SAMPLES, SWEEPS, SMALL_CLUSTER = 32, 5, 6


class StochasticPolicy(Policy):
    name = fingerprint = "stochastic"

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        staleness = scenario.source.staleness(scenario)
        self._report_weight = staleness.report_weight if staleness else 1.0
        self._net, self._objective = (
            network_of(scenario.problem_template),
            OBJECTIVES.index(scenario.objective),
        )
        self._draws = _latin_hypercube(scenario.n_cells, np.random.default_rng(0))

    def _act(self, observations: Floats32) -> Floats32:
        expected_problem = self._expected_problem(observations)
        known = self._report_weight * decode_gain(self._spaces.split(observations).report)
        mean_amplitude, error_std = np.sqrt(known), np.sqrt(np.maximum(expected_problem.gain - known, 0))
        start = solve(expected_problem, self.scenario.objective, "search")
        power_w = start.power_w
        _improve_frames(
            self._net,
            self._objective,
            expected_problem.gain.copy(),
            mean_amplitude,
            error_std,
            self._draws,
            power_w,
        )
        return self._action_for(observations, power_w)


def _latin_hypercube(n_cells: int, rng: np.random.Generator) -> Floats:
    """Sample u for each link, and return its real part and squared magnitude as (2, M, M, samples)."""
    size, phase = rng.permuted(
        np.tile((np.arange(N_SAMPLES) + 0.5) / N_SAMPLES, (2, n_cells, n_cells, 1)), axis=-1
    )
    return np.stack([np.sqrt(-np.log(size)) * np.cos(np.pi * phase), -np.log(size)])


class _Samples(NamedTuple):
    """One subcarrier's S sampled channels, by receiving cell and station, with scratch arrays."""

    mean_amplitude: Floats  # (M, K)
    error_std: Floats
    draws: Floats
    gain: Floats  # (M, M, S) to each cell's present user
    gain_user: Ints  # (M,) the user for whom each row of `gain` was sampled, or −1
    elasticity: Floats  # (M,) the mean of p · d(own term)/dp, by its rate
    price: Floats  # (M,) the mean price of a watt
    noise: Floats  # (S,)


@compiled
def _improve_frames(
    net: Network,
    objective: int,
    expected: Floats,
    mean_amplitude: Floats,
    error_std: Floats,
    draws: Floats,
    power: Floats,
) -> None:
    n_subcarriers, n_cells = power.shape[1:]
    trial = np.empty(n_cells)
    gain_user = np.empty(n_cells, np.int64)
    scratch = (
        np.empty(draws.shape[1:]),
        gain_user,
        np.empty(n_cells),
        np.empty(n_cells),
        np.empty(N_SAMPLES),
    )
    for f in range(len(power)):
        rate = consumed_w = 0.0
        if objective == GEE:  # Dinkelbach's price comes from the start's mean rate.
            for n in range(n_subcarriers):
                gain_user[:] = -1
                links = links_of(net, objective, expected[f], net.amplifier * 0.0, n)
                samples = _Samples(mean_amplitude[f, n], error_std[f, n], draws, *scratch)
                rate += _mean_score(links, samples, power[f, n])
                consumed_w += (net.static_w[n] + net.amplifier[n] * power[f, n]).sum()
        cost = watt_costs(
            net, objective, expected[f], net.amplifier * (rate / consumed_w if rate else 0.0), power[f]
        )
        for n in range(n_subcarriers):
            gain_user[:] = -1
            links = links_of(net, objective, expected[f], cost, n)
            samples = _Samples(mean_amplitude[f, n], error_std[f, n], draws, *scratch)
            _improve_subcarrier(links, samples, trial, power[f, n])
        for m in range(n_cells):
            scale_to_budget(power[f], m, net.budget_w[m])


@in_place
def _improve_subcarrier(links: Links, samples: _Samples, trial: Floats, power: Floats) -> None:
    """Improve `power` (M,) in place, by fixed-point iterations from several starts.

    The starts are the given powers, each station switched, and in a small cluster each station alone.
    """
    n_cells, best = len(power), -math.inf
    for start in range(-1, n_cells * (2 if n_cells <= SMALL_CLUSTER else 1)):
        for m in range(n_cells):
            on_w = power[m] if power[m] > 0 else interference_free_power(links, m, links.user[m])
            is_on = (power[m] > 0) != (m == start) if start < n_cells else m == start - n_cells
            muted_w = 0.03 * on_w if links.objective == PROD_EE else 0.0
            trial[m] = on_w if is_on else muted_w
        for _ in range(SWEEPS):
            _measure_slopes(links, samples, trial)
            for m in range(n_cells):
                wanted = samples.elasticity[m] / samples.price[m]
                trial[m] = min(wanted, links.limit_w[m]) if wanted > 0 else 0.0
        score = _mean_score(links, samples, trial)
        if score > best:
            best = score
            for m in range(n_cells):
                power[m] = trial[m]


@inlined
def _sample_cell(links: Links, samples: _Samples, j: int, power: Floats) -> None:
    """Fill cell j's gains for its present user, and that user's noise in each sample."""
    k = links.user[j]
    if samples.gain_user[j] != k:
        for m in range(len(power)):
            mean, std = samples.mean_amplitude[m, k], samples.error_std[m, k]
            for s in range(N_SAMPLES):
                real, squared = samples.draws[0, j, m, s], samples.draws[1, j, m, s]
                samples.gain[j, m, s] = mean * (mean + 2 * std * real) + std**2 * squared
        samples.gain_user[j] = k
    for s in range(N_SAMPLES):
        samples.noise[s] = 1.0
    for m in range(len(power)):
        if m != j:
            for s in range(N_SAMPLES):
                samples.noise[s] += power[m] * samples.gain[j, m, s]


@in_place
def _measure_slopes(links: Links, samples: _Samples, power: Floats) -> None:
    """Fill `samples.elasticity` and `samples.price` at the present powers.

    The value of a nat is taken at the expected gain, which for GEE and the sum rate is exact.
    """
    measure_links(links, power)
    for m in range(len(power)):
        samples.elasticity[m] = 0.0
        samples.price[m] = links.cost[m] + reschedule(links, m, power[m]) * links.amplifier[m]
    for j in range(len(power)):
        if power[j] > 0:
            _sample_cell(links, samples, j, power)
            for s in range(N_SAMPLES):
                signal, noise = power[j] * samples.gain[j, j, s], samples.noise[s]
                share = links.per_nat[j] / N_SAMPLES * signal / (signal + noise)
                samples.elasticity[j] += share
                samples.noise[s] = share / noise  # From here on, it is the loss per unit of interference.
            for m in range(len(power)):
                if m != j:
                    for s in range(N_SAMPLES):
                        samples.price[m] += samples.noise[s] * samples.gain[j, m, s]


@in_place
def _mean_score(links: Links, samples: _Samples, power: Floats) -> float:
    """Return the subcarrier's mean score over the samples. In Prod-EE that is the mean of the logarithm."""
    measure_links(links, power)
    score = 0.0
    for j in range(len(power)):
        _sample_cell(links, samples, j, power)
        weight, consumed_w = links.weights[links.user[j]], links.static_w[j] + links.amplifier[j] * power[j]
        if power[j] > 0 or links.objective == PROD_EE:
            for s in range(N_SAMPLES):
                rate = links.rate_per_nat * nats(power[j] * samples.gain[j, j, s] / samples.noise[s])
                score += slot_term(links.objective, weight, rate, consumed_w) / N_SAMPLES
        score -= links.cost[j] * power[j]
    return score
