"""What a network that is shared by the stations sees of an env with traffic, and what it controls.

Saved agents depend on this layout: changing it needs a new run format.
"""

import numpy as np

from ee_gym.scenario import Scenario
from ee_gym.support.checks import Floats32
from ee_gym.tasks.actions import reference_levels
from ee_gym.wrappers.wideband_view import POWER, WidebandView


class StationView:
    """The maps from observations (B, size) to features (B, M, F), and from controls (B, M, C) to actions.

    A station has the features and controls of `Wideband`. It also sees the mean and the maximum of the other
    stations' features, so one network fits every cluster. Its power is relative to the reference power.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._own = WidebandView(scenario, "with traffic, 'ppo'")
        self._others = (
            np.arange(scenario.n_cells)[:, None] + np.arange(1, max(scenario.n_cells, 2))
        ) % scenario.n_cells
        self.n_features, self.n_controls = 3 * self._own.n_features, self._own.n_controls
        self._offset = np.zeros((scenario.n_cells, self.n_controls))
        self._offset[:, POWER] = reference_levels(scenario).mean(axis=0)

    def read(self, observations: Floats32) -> tuple[Floats32, Floats32]:
        """Return the features, and the context that `action` needs."""
        observations = np.ascontiguousarray(observations)
        own = self._own.features(observations)
        others = own[:, self._others]
        return np.concatenate([own, others.mean(axis=2), others.max(axis=2)], axis=-1), observations

    def action(self, controls: Floats32, observations: Floats32) -> Floats32:
        return self._own.actions(observations, np.ascontiguousarray(controls + self._offset))
