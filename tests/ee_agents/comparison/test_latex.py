import shutil
import string
import subprocess
import unicodedata
from pathlib import Path

import gymnasium as gym
import pytest

import ee_agents
from ee_agents.comparison.tables import SYMBOLS, Table
from helpers import TINY

pytestmark = pytest.mark.filterwarnings("error")


def cell(name):
    return Table(["policy"], [[name]]).as_latex().splitlines()[4].removesuffix(r" \\")


@pytest.mark.parametrize(
    ("name", "latex"),
    [
        ("PPO γ=0.9", r"PPO $\gamma$=0.9"),
        ("p ≤ −3", r"p $\leq$ $-$3"),
        ("Dąb", r"D\UseTextAccent{T1}{\k}{a}b"),
        ("Mu\u0308ller", r"M\"{u}ller"),
        ("θ\u0302 ≠ x\u0304", r"$\hat{\theta}$ $\neq$ \={x}"),
        ("5\u00a0\u00b5s²", r"5 $\mu$s\textsuperscript{2}"),
        ("--lr", "-{}-lr"),
    ],
)
def test_a_name_is_written_with_latexs_own_commands(name, latex):
    assert cell(name) == latex


@pytest.mark.parametrize("char", ["中", "🚀", "ễ", "\x07"])
def test_a_character_that_latex_lacks_stands_as_its_code_with_a_warning(char):
    with pytest.warns(UserWarning, match=f"U\\+{ord(char):04X}"):
        assert cell(f"a{char}b") == f"a{{[U+{ord(char):04X}]}}b"


@pytest.fixture
def results():
    env, policies = gym.make("EECluster-v0", **TINY), {"PPO γ=0.9 ≤ −ą": lambda _: [2.0] * 4}
    small = {"drops": 2, "frames": 1, "optimum": False, "progress": False}
    return ee_agents.compare(env, policies, **small), ee_agents.sweep(
        env, policies, "p_out_dbm", [-5, 5], **small
    )


@pytest.mark.slow
def test_reports_and_sweeps_are_ascii_in_their_comments_too(results):
    for latex in (result.to_latex() for result in results):
        assert latex.isascii()
        assert any(line.startswith("%") and r"$\gamma$" in line for line in latex.splitlines())


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_it_compiles_without_a_package_and_loses_no_character(results):
    codes = [*range(0x500), *range(0x1E00, 0x2300), *range(0xFF00, 0xFF60)]
    names = [*SYMBOLS, *map(chr, codes), string.punctuation]
    names += [f"{base}{chr(mark)}" for base in "a_γ±[" for mark in range(0x300, 0x330)]
    names = [name for name in names if unicodedata.category(name[0]) != "Cn"]
    with pytest.warns(UserWarning, match="LaTeX needs a package"):
        tables = [
            Table(["a"], [[name] for name in names[i : i + 40]]).as_latex() for i in range(0, len(names), 40)
        ]
    body = "\n\n".join([*(result.to_latex() for result in results), *tables])
    document = rf"\documentclass{{article}}\tracinglostchars=3\begin{{document}}{body}\end{{document}}"
    Path("paper.tex").write_text(document, encoding="ascii")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-draftmode", "paper.tex"]
    run = subprocess.run(command, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout[-1000:]
