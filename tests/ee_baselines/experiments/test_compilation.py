"""A wait for the compiler is explained, once."""

import gymnasium as gym
import numba
import numpy as np
import pytest
from numba.core import event

import ee_agents
from ee_baselines.experiments import compilation
from ee_baselines.experiments.progress import progress_bar
from ee_gym.model.kernels import assess_frames
from helpers import TINY

pytestmark = [
    pytest.mark.usefixtures("validate_on_few_drops"),
    pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled"),
]
FEW = {"drops": 1, "frames": 2, "optimum": False}


def compare(policy, **options):
    ee_agents.compare(gym.make("EECluster-v0", **TINY), policy, **FEW, **options)


def sweep(policy, **options):
    ee_agents.sweep(gym.make("EECluster-v0", **TINY), policy, "p_max_dbm", [20, 30], **FEW, **options)


def plain(observation):
    return np.zeros(4)


def missing_the_cache(observation):
    """Sends the event that Numba sends for a kernel that is not cached, without the wait."""
    with event.trigger_event("numba:compile", data={"dispatcher": assess_frames}):
        return np.zeros(4)


@pytest.fixture(autouse=True)
def start_with_every_kernel_compiled(capsys):
    compare(plain, progress=False)
    compilation._print_notice.cache_clear()


@pytest.mark.slow
@pytest.mark.parametrize("run", [compare, sweep])
def test_the_notice_comes_once_and_only_if_a_kernel_is_compiled_and_progress_is_shown(run, capsys):
    def count(policy, **options):
        run(policy, **options)
        return capsys.readouterr().err.count(compilation.NOTICE)

    assert count(plain) == 0
    assert count(missing_the_cache, progress=False) == 0
    assert count(missing_the_cache) == 1
    assert count(missing_the_cache) == 0


def test_a_users_own_kernel_gets_no_notice(capsys):
    with progress_bar("Comparing", 1, show=True):
        assert numba.njit(lambda: 1)() == 1
    assert "compiling" not in capsys.readouterr().err
