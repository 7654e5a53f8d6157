"""The paper's algorithm with its best simple repair for a rate table."""

import numpy as np

from ee_baselines.methods import Solver
from ee_baselines.optimum.table.margins import Margins
from ee_baselines.optimum.table.rounding import round_frames
from ee_baselines.policies.tuning import TunedPolicy
from ee_baselines.solution import MAX_ITERATIONS
from ee_gym.model.cluster import reference_power_w
from ee_gym.model.kernels import network_of
from ee_gym.model.metrics import membership
from ee_gym.model.problem import OBJECTIVES, Problem, full_power_w
from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats32

FIRST_CAP, FIRST_ROUNDING_DB = 2.0, 1.0
"""The initial guesses of the cap on power, over the reference power, and of how far an SINR is rounded up."""


class Rounded(TunedPolicy):
    """It solves a Shannon problem that is fitted to the table, and rounds the answer to the table's levels.

    All powers are lowered to the least that keep each slot's level. Where it pays, slots that lie just under
    a threshold are raised to it. The four settings are factors on the SNR gap, on the amplifier's γ, on the
    cap on power, and on the dB by which an SINR may be raised.
    """

    name = "rounded"
    moves = ((0, 0, 1, 0), (0, 0, 0, 1), (1, 0, 0, 0), (0, 1, 0, 0), (0, 1, 1, 0))

    def __init__(self, scenario: Scenario, settings: tuple[float, ...]) -> None:
        super().__init__(scenario, settings)
        if not scenario.rate_table:
            raise ValueError("policy 'rounded' needs an env with a rate_table, such as EEClusterCQI-v0")
        snr_gap, amplifier_scale, cap, rounding = settings
        problem, self._objective = scenario.problem_template, OBJECTIVES.index(scenario.objective)
        cap_w = np.minimum(full_power_w(problem), cap * FIRST_CAP * reference_power_w(scenario))
        fitted = Problem(
            gain=problem.gain,
            serving=problem.serving,
            p_max_w=cap_w.sum(axis=0) if problem.constraint == "per_bs" else cap_w,
            constraint=problem.constraint,
            static_power_w=problem.static_power_w / amplifier_scale,  # Only the ratio of θ and γ matters.
            amplifier_factor=problem.amplifier_factor,
            bandwidth_hz=problem.bandwidth_hz,
            weights=problem.weights,
        )
        self._paper = Solver(
            fitted, scenario.objective, "paper", None, MAX_ITERATIONS, None, False, None, None
        )
        self._gain_factor = np.where(membership(problem.serving), 1 / snr_gap, 1)  # (M, K)
        self._boost = 10 ** (rounding * FIRST_ROUNDING_DB / 10)
        self._margins = Margins(network_of(problem))

    def _act(self, observations: Floats32) -> Floats32:
        gain, margins = self._spaces.reported_gain_from(observations), self._margins
        least_w = margins.within_limits(self._paper.powers(gain * self._gain_factor))
        _, level = round_frames(margins.net, self._objective, margins.gain(gain), self._boost, least_w)
        return self._action_for(observations, margins.radiated_w(least_w, level))
