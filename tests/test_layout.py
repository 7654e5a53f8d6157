"""The tree keeps the shape that docs/architecture.md describes."""

import ast
import re

import pytest

from helpers import ROOT

PACKAGES = {"ee_gym": ROOT, "ee_baselines": ROOT / "baselines", "ee_agents": ROOT / "agents"}
# From the bottom up. A name stands for a folder with all that is in it, or for one file.
LAYERS = {
    "ee_gym": "support files model channels tasks registry scenario simulation "
    "env vector_env multi_agent wrappers unwrapping __init__",
    "ee_baselines": "solution paper optimum methods experiments policies tasks by_name "
    "user_prices studies __init__",
    "ee_agents": "reference sb3_learners env_record learning older "
    "training comparison recipes __init__ cli __main__",
}
ORDER = [f"{package}.{layer}" for package, layers in LAYERS.items() for layer in layers.split()]
SOURCES = {
    ".".join(path.relative_to(parent).with_suffix("").parts): path
    for package, parent in PACKAGES.items()
    for path in (parent / package).rglob("*.py")
}


def layer_of(module):
    return ORDER.index(module if module in ORDER else ".".join([*module.split("."), "__init__"][:2]))


def is_module(name):
    return name in SOURCES or f"{name}.__init__" in SOURCES


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from {name if is_module(name) else node.module for name in names}
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_one_way_between_packages_and_between_folders():
    upwards = [
        (module, imported)
        for module, path in SOURCES.items()
        for imported in imported_by(path)
        if imported.partition(".")[0] in PACKAGES and layer_of(imported) > layer_of(module)
    ]
    scripts = [
        "ee_agents.reference.reinforce",
        "ee_agents.reference.reinforce_queues",
    ]  # They call `compare`.
    assert sorted(upwards) == [(script, "ee_agents") for script in scripts]


def test_only_one_catalog_and_the_packages_exports_lead_to_the_older_agents():
    ways_in = {
        (module, imported)
        for module, path in SOURCES.items()
        for imported in imported_by(path)
        if imported.startswith("ee_agents.older") and not module.startswith("ee_agents.older")
    }
    assert ways_in == {
        ("ee_agents.training.algorithms", "ee_agents.older.catalog"),
        ("ee_agents.__init__", "ee_agents.older.subcarrier.agent"),
        ("ee_agents.__init__", "ee_agents.older.subcarrier.vec_env"),
    }


def test_every_folder_says_its_job_and_holds_at_most_a_dozen_files():
    for folder in {path.parent for path in SOURCES.values()}:
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text(encoding="utf-8"))), folder
        assert len(list(folder.glob("*.py"))) <= 12, folder


@pytest.mark.parametrize(
    ("task", "own"), [("traffic", "traffic|station|wideband"), ("min_rates", "_rates|hindsight")]
)
def test_only_a_tasks_own_files_and_the_scenario_import_it(task, own):
    knowing = {
        module
        for module, path in SOURCES.items()
        if any(name.startswith(f"ee_gym.tasks.{task}") for name in imported_by(path))
    }
    assert {module for module in knowing if not re.search(own, module)} == {"ee_gym.scenario"}
