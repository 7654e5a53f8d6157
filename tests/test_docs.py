"""Every documented code block and command runs at small size, and the pages agree with each other."""

import functools
import importlib
import json
import re
import runpy
import shlex
import sys
import tomllib
from pathlib import Path

import gymnasium as gym
import pytest

import ee_agents
import ee_baselines
import ee_gym
from ee_gym.scenario import FIELDS
from helpers import ROOT, code_blocks, saved_name, shrunk

pytestmark = pytest.mark.usefixtures("run_briefly")
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = json.loads((ROOT / "examples/tutorial.ipynb").read_text(encoding="utf-8"))["cells"]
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
    "my_queues.py": '--frames=1 --settings={"n_cells":1,"n_subcarriers":1,"episode_frames":1}',
    "examples/without_rl.py": "--steps=2 --drops=2",
    "examples/shared_policy.py": "--steps=64 --drops=2",
}
RUN_ELSEWHERE = ("scripts/", "source ", "pre-commit ", "pip install", "python examples/ray_tracing.py")
"""Installation is run by .ci/run, and ray tracing by hand."""


def read(name):
    return (ROOT / name).read_text(encoding="utf-8")


def anchor_of(heading):
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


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


@pytest.fixture(autouse=True)
def forget_the_modules_and_ids_of_a_page(tmp_path, monkeypatch):
    """Other tests write modules of the same names, and go through all registered ids."""
    monkeypatch.setattr(sys, "path", sys.path.copy())  # A command adds the working folder.
    ids = set(gym.registry)
    yield
    for path in tmp_path.glob("*.py"):
        sys.modules.pop(path.stem, None)
    for env_id in gym.registry.keys() - ids:
        del gym.registry[env_id]


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
@pytest.mark.slow
def test_the_blocks_of_a_page_run_in_order(page, cli, monkeypatch, keep_first_guesses):
    monkeypatch.setattr(ee_agents, "compare", functools.partial(ee_agents.compare, drops=2))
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
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", read(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            assert anchor in map(anchor_of, re.findall(r"^#+ (.+)", read(target), re.MULTILINE)), anchor


def test_every_setting_and_public_name_is_documented():
    text = "".join(read(page) for page in PAGES)
    public = [
        name
        for package in (ee_gym, ee_gym.wrappers, ee_baselines, ee_agents)
        for name in package.__all__
        if callable(getattr(package, name))
    ]
    assert [name for name in [*FIELDS, *public] if f"`{name}`" not in text] == []


def test_the_table_of_the_papers_equations_names_real_functions():
    names = re.findall(r"`(ee_\w+(?:\.\w+)+)`", read("docs/paper.md"))
    assert len(names) > 15
    for name in names:
        module, _, function = name.rpartition(".")
        assert hasattr(importlib.import_module(module), function), name


def test_the_map_of_the_code_names_real_files_folders_and_tables():
    tops = ("ee_gym", "baselines", "agents", "scripts", "tests", "benchmarks")
    paths, page = [path for top in tops for path in (ROOT / top).rglob("*")], read("docs/architecture.md")
    page += read("CONTRIBUTING.md")
    listing = " ".join(path.as_posix() for path in paths)
    places = re.findall(r"`((?:\w+/)*\w+(?:\.py|/))`", page)
    assert len(places) > 40 and {place for place in places if f"/{place}" not in listing} == {"site/"}
    source = "".join(read(path) for path in paths if path.suffix == ".py")
    defined = set(re.findall(r"^(?:class )?(\w+)", source, re.MULTILINE))
    assert set(re.findall(r"`([A-Z]\w+)`", page)) - defined == {
        "PYTHON",
        "NUMBA_CACHE_DIR",
    }  # Environment variables.


@pytest.mark.slow
def test_the_tutorial_runs_and_is_stored_with_its_pictures():
    cells, namespace = [cell for cell in TUTORIAL if cell["cell_type"] == "code"], {}
    for cell in cells:
        exec(shrunk("".join(cell["source"])), namespace)
    assert {"sweep.pdf", "sweep.tex"} <= {path.name for path in Path("results/tutorial").iterdir()}
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 4
    assert not [output for output in outputs if output.get("name") == "stderr" or "traceback" in output]


def first_table(text):
    """Its rows by their first cell, each as a dict by column."""
    lines = re.search(r"(^\|.*\n)+", text, re.MULTILINE)[0].splitlines()
    columns, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    return {row[0]: dict(zip(columns, row, strict=True)) for row in rows}


def table_after(marker, page="docs/leaderboard.md"):
    return first_table(read(page).split(marker, maxsplit=1)[1])


@pytest.mark.parametrize("page", ["docs/leaderboard.md", "docs/older-agents.md", "docs/performance.md"])
def test_every_marked_block_holds_a_table(page):
    tables = re.findall(r"<!-- (\w+) -->(.*?)<!-- end -->", read(page), re.DOTALL)
    assert len(tables) > (10 if "leaderboard" in page else 5)
    assert [name for name, table in tables if "|" not in table] == []


def test_the_readmes_table_of_results_is_the_leaderboards():
    assert table_after("## Results", "README.md") == table_after("<!-- headline -->")


def test_the_readmes_score_in_each_other_task_is_in_the_section_that_it_links_to():
    sections = {
        anchor_of(text.partition("\n")[0]): text for text in read("docs/leaderboard.md").split("\n## ")
    }
    tasks = table_after("**In the other tasks", "README.md")
    assert len(tasks) == 4
    for task, row in tasks.items():
        blocks = re.split(r"<!-- (?!end)", sections[re.search(r"#(.+)\)", task)[1]])[1:]
        scores = [
            first_table(block).get(row["Best shipped agent"], {}).get(row["Measure"]) for block in blocks
        ]
        assert row["Its score"] in scores, task


def test_the_figures_in_the_readmes_prose_are_the_measured_ones():
    leads, cqi_leads = (
        [
            float(row[objective].split()[0])
            for case, row in table_after(f"<!-- {name} -->").items()
            for objective in ("GEE", "Sum-EE", "Prod-EE")
            if "cells" in case
        ]
        for name in ("reinforce_lead", "cqi_lead")
    )
    decision = table_after("<!-- decisions -->", "docs/performance.md")[
        "Shipped, 3 cells, 1732 m: one decision"
    ]
    step, solver, optimum = (
        re.search(rf"^\| {what} \| (.+?) \|", read("docs/performance.md"), re.MULTILINE)[1]
        for what in (
            "A step of EECluster-v0",
            "Algorithm 1, per_subcarrier",
            "global, 3 cells, 1732 m, gee.*?",
        )
    )
    recipe = re.search(r"my PPO & [^\"]* & ([\d.]+) \$", read("examples/tutorial.ipynb"))[1]
    phrases = [
        f"by {min(leads):.1f} to {max(leads):.1f}% with Shannon's rate",
        f"by {min(cqi_leads):.1f} to {max(cqi_leads):.1f}% with the table",
        f"takes {decision['Measured']}, which is {decision['Ratio']} times",
        f"a step takes {step}, the paper's algorithm {solver} for a frame",
        f"the certified optimum {optimum}",
        f"PPO closes {recipe}% of the gap",
    ]
    assert [phrase for phrase in phrases if phrase not in " ".join(read("README.md").split())] == []


def test_the_citation_has_the_projects_name_version_and_licence():
    project = tomllib.loads(read("pyproject.toml"))["project"]
    cited = dict(re.findall(r"^(\w+): (.+)", read("CITATION.cff"), re.MULTILINE))
    assert [cited[key] for key in ("title", "version", "license")] == [
        project[key] for key in ("name", "version", "license")
    ]
