import gymnasium as gym
import pytest

from ee_agents import compare

pytestmark = pytest.mark.slow


def test_a_report_on_seven_cells_is_certified():
    report = compare(gym.make("EECluster-v0", n_cells=7), drops=12, frames=1, progress=False)
    assert report.settings["certified"] is True
