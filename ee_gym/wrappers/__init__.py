"""Plain Gymnasium wrappers that make the env easier to learn. The names in `__all__` are public."""

from ee_gym.wrappers.discrete_power import DiscretePower
from ee_gym.wrappers.per_subcarrier import PerSubcarrier
from ee_gym.wrappers.wideband import Wideband

__all__ = ["DiscretePower", "PerSubcarrier", "Wideband"]
