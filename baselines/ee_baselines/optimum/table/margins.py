"""Margins that keep a slot on its level although observations and actions are float32.

Least powers sit exactly on the thresholds, so the slightest rounding would lose a level. Allocations are
therefore found in a slightly harder problem, and bounds in one that is easier by float64's rounding.
"""

import numpy as np

from ee_gym.model.kernels import RATE, THRESHOLD, Network, within_budgets
from ee_gym.support.checks import Floats, Ints

SINR_MARGIN = 2e-5
"""An observed gain errs by up to 6e-6 of itself, and an SINR holds the ratio of two."""
POWER_MARGIN = 3e-11
"""As a share of the limit. Near 0 W an action is linear in the power, and errs by up to half of this."""
NEARLY_NO_RATE = 1e-300
"""The rate of level 0 in bit/s. With 0, a search in Prod-EE could not tell one idle slot from several."""
ROUNDING_ALLOWANCE = 1e-12


def with_rounding_allowance(exact: Network) -> Network:
    """Lower the thresholds, so that a bound covers every level that the env's own arithmetic may reach."""
    staircase = exact.staircase.copy()
    staircase[THRESHOLD] *= 1 - ROUNDING_ALLOWANCE
    return exact._replace(staircase=staircase)


class Margins:
    """Converts between a network with a rate table and its harder copy `net`, in which `level` is safe."""

    def __init__(self, exact: Network) -> None:
        self._spare_w = POWER_MARGIN * exact.limit_w
        self._interferes = np.ones((len(exact.cell_users), exact.weights.shape[1]))
        np.put_along_axis(self._interferes, exact.cell_users, 0, axis=1)
        staircase = exact.staircase.copy()
        staircase[THRESHOLD] *= 1 + SINR_MARGIN
        staircase[RATE] += NEARLY_NO_RATE
        self.net = exact._replace(
            limit_w=exact.limit_w - self._spare_w,
            budget_w=exact.budget_w - self._spare_w.sum(axis=0),
            staircase=staircase,
        )

    def gain(self, gain: Floats) -> Floats:
        """Return the gains (..., N, M, K) over a noise that includes the spare powers and their errors."""
        interference = np.einsum("nm,...nmk->...nk", 2 * self._spare_w, gain * self._interferes)
        return gain / (1 + interference[..., None, :])

    def within_limits(self, power: Floats) -> Floats:
        """Return a copy of feasible powers (..., N, M) that is feasible in the harder problem too."""
        return within_budgets(self.net, np.minimum(power, self.net.limit_w))

    def radiated_w(self, least_w: Floats, level: Ints) -> Floats:
        """Return the powers (..., N, M) to radiate for the harder problem's least powers."""
        return np.where(level > 0, least_w + self._spare_w, 0.0)
