"""Every documented code block and command runs, at small size."""

import importlib
import json
import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest

import ee_agents
import ee_baselines
import ee_gym
from ee_baselines.policies.validation import Trials
from ee_gym.scenario import FIELDS
from helpers import ROOT, code_blocks, saved_name, shrunk

pytestmark = pytest.mark.usefixtures("validate_on_few_drops")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RUNNABLE = [page for page in PAGES if code_blocks(page) and page.name != "libraries.md"]
"""scripts/check_libraries.py runs that one."""
SMALL = {
    "demo": "--steps=64 --drops=2",
    "train": "--steps=64",
    "compare": "--drops=2 --jobs=1 --episode-frames=3",
    "sweep": "--drops=2 --jobs=1 --episode-frames=1",
    "paper": "--drops=1 --jobs=1 --n-subcarriers=2",
    "solve": "",
    "convert": "",
    "benchmarks/speed.py": "--quick",
    "benchmarks/leaderboard.py": "--quick --jobs=1",
    "my_agent.py": '--frames=1 --settings={"n_cells":1,"n_subcarriers":1}',
    "examples/shared_policy.py": "--steps=64 --drops=2",
}
RUN_ELSEWHERE = ("scripts/", "source ", "pip install", "python examples/ray_tracing.py")
"""Installation is run by .ci/run, and ray tracing by hand."""


def run_command(line, cli, monkeypatch):
    program, *arguments = shlex.split(line, comments=True)
    if arguments[0] == "-c":
        exec(arguments[1], {})
        return
    arguments += SMALL[arguments[0]].split()
    if program == "ee-gym":
        code, _, errors = cli(*arguments)
        assert code == 0, errors
    else:
        monkeypatch.setattr(sys, "argv", arguments)
        script = Path(arguments[0]).resolve() if Path(arguments[0]).exists() else ROOT / arguments[0]
        monkeypatch.syspath_prepend(script.parent)  # As Python does for a script.
        runpy.run_path(str(script), run_name="__main__")


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_the_blocks_of_a_page_run_in_order(page, cli, monkeypatch):
    monkeypatch.setattr(Trials, "challenge", lambda *_: False)  # No score is judged, so first guesses do.
    namespace = {}
    for language, code in code_blocks(page):
        if name := saved_name(code):
            Path(name).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(shrunk(code), namespace)
        elif language == "sh":
            for line in code.replace("\\\n", "").splitlines():
                if not line.startswith(RUN_ELSEWHERE):
                    run_command(line, cli, monkeypatch)
        else:
            assert language == "text"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.+)", target.read_text(encoding="utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


def test_every_setting_and_public_name_is_documented():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    public = [
        name
        for package in (ee_gym, ee_gym.wrappers, ee_baselines, ee_agents)
        for name in package.__all__
        if callable(getattr(package, name))
    ]
    assert [name for name in [*FIELDS, *public] if f"`{name}`" not in text] == []


def test_the_table_of_the_papers_equations_names_real_functions():
    names = re.findall(r"`(ee_\w+(?:\.\w+)+)`", (ROOT / "docs/paper.md").read_text(encoding="utf-8"))
    assert len(names) > 15
    for name in names:
        module, _, function = name.rpartition(".")
        assert hasattr(importlib.import_module(module), function), name


def test_the_tutorial_runs_and_is_stored_with_its_pictures():
    notebook = json.loads((ROOT / "examples/tutorial.ipynb").read_text(encoding="utf-8"))
    cells, namespace = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"], {}
    for cell in cells:
        exec(shrunk("".join(cell["source"])), namespace)
    assert {"sweep.pdf", "sweep.tex"} <= {path.name for path in Path("results/tutorial").iterdir()}
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 4
    assert not [output for output in outputs if output.get("name") == "stderr" or "traceback" in output]


def test_every_table_of_the_leaderboard_is_filled():
    text = (ROOT / "docs/leaderboard.md").read_text(encoding="utf-8")
    tables = re.findall(r"<!-- (\w+) -->(.*?)<!-- end -->", text, re.DOTALL)
    assert len(tables) > 10 and [name for name, table in tables if "|" not in table] == []


def test_the_readmes_table_of_results_is_the_leaderboards():
    readme, leaderboard = (
        page.read_text(encoding="utf-8") for page in (PAGES[0], ROOT / "docs/leaderboard.md")
    )
    assert re.search(r"<!-- reinforce_gap -->(.+?)<!-- end -->", leaderboard, re.DOTALL)[1].strip() in readme
