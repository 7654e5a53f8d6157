import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

CALLER = (
    "from ee_gym.support.jit import compiled\n"
    "from callee import answer\nfrom constants import OFFSET\n"
    "@compiled\ndef ask():\n    return answer() + OFFSET\n"
)
CALLEE = "from ee_gym.support.jit import inlined\n@inlined\ndef answer():\n    return {}\n"
PROGRAM = "import caller; print(caller.ask(), len(caller.ask.stats.cache_hits))"


def run(**environment):
    """The kernel's answer, and whether it came from the cache."""
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    return subprocess.check_output(
        [sys.executable, "-B", "-c", PROGRAM], env=inherited | environment, text=True
    ).split()


def write_kernels(answer):
    Path("caller.py").write_text(CALLER)
    Path("callee.py").write_text(CALLEE.format(answer))
    Path("constants.py").write_text("OFFSET = 0")


def test_kernels_are_cached_until_a_callee_or_a_constant_in_another_file_changes():
    write_kernels(1)
    assert [run(), run()] == [["1", "0"], ["1", "1"]]
    Path("callee.py").write_text(CALLEE.format(22))
    assert run() == ["22", "0"]
    Path("constants.py").write_text("OFFSET = 100")
    assert run() == ["122", "0"]


def test_an_unwritable_package_folder_falls_back_to_the_users_cache_and_then_to_none(tmp_path):
    write_kernels(1)
    Path("__pycache__").touch()  # A file in the folder's place stops even root.
    home = {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": str(tmp_path / "home")}
    assert [run(**home), run(**home)] == [["1", "0"], ["1", "1"]]
    assert run(**dict.fromkeys(home, str(tmp_path / "__pycache__"))) == ["1", "0"]


def test_without_the_compiler_the_kernels_give_the_same_answers_and_no_warning():
    def answers(disabled):
        command = [
            sys.executable,
            "-W",
            "error::RuntimeWarning",
            str(Path(__file__).with_name("edge_cases.py")),
        ]
        environment = os.environ | {"NUMBA_DISABLE_JIT": disabled, "PYTHONPATH": os.pathsep.join(sys.path)}
        return json.loads(subprocess.check_output(command, env=environment))

    assert answers("1") == pytest.approx(answers("0"), rel=2e-3)
