"""An error in the user's own code shows its traceback, and a policy that does not fit gets one line."""

from pathlib import Path

import pytest

SMALL = ["--n-cells=2", "--n-subcarriers=2", "--drops=1", "--frames=1", "--no-optimum"]
HELPER = """
def broken(error):
    raise error("mine")
"""
START = """
import gymnasium as gym
import numpy as np
from ee_agents import with_env
from neighbour import broken

env = gym.make("EECluster-v0", n_cells=2, n_subcarriers=2)
"""


@pytest.fixture
def compare(cli, monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())  # So that the command's own change to the path is undone.

    def run(code):
        Path("neighbour.py").write_text(HELPER)
        Path("mine.py").write_text(START + code)
        exit_code, _, errors = cli("compare", "mine.py:act", *SMALL)
        assert exit_code == 1
        return [line for line in errors if not line.startswith("Comparing")]

    return run


@pytest.mark.parametrize(
    "code",
    [
        "act = lambda _: broken(ValueError)",
        "act = lambda _: broken(TypeError)",
        "act = broken(ImportError)",
        "act = broken(EOFError)",
        "act = with_env(lambda x: x[:4], gym.wrappers.TransformReward(env, lambda _: broken(ValueError)))",
        "act = with_env(np.sin, gym.wrappers.TransformObservation(env, lambda _: broken(OSError), None))",
    ],
)
def test_the_traceback_names_the_line_in_a_policy_its_file_or_its_wrappers(compare, code):
    errors = "\n".join(compare(code))
    assert ", line 8, in <" in errors and 'neighbour.py", line 3, in broken' in errors


@pytest.mark.parametrize(
    "code", ["act = lambda _: np.ones(3)", "act = lambda _: np.full(4, np.nan)", "act = 3"]
)
def test_a_policy_that_does_not_fit_gets_one_line(compare, code):
    (line,) = compare(code)
    assert line.startswith("ee-gym: error: policy 'mine.py:act'")


def test_an_interruption_inside_a_kernel_gets_one_line(cli, monkeypatch):
    def interrupted_as_numba_reports_it(*_, **__):
        inner = SystemError("returned a result with an exception set")
        inner.__cause__ = KeyboardInterrupt()
        raise SystemError("CPUDispatcher returned a result with an exception set") from inner

    monkeypatch.setattr("click.Group.main", interrupted_as_numba_reports_it)
    code, _, errors = cli("train")
    assert code == 130 and len(errors) == 1 and "interrupted" in errors[0]
