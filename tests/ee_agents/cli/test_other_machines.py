import contextlib
import io
import itertools
import json
import os
import re
import sys
import types
from pathlib import Path

import click
import pytest

import ee_agents
from ee_agents.cli.typed_values import read_scenario_file
from ee_gym.support import storage


@pytest.mark.parametrize("encoding", ["cp1252", "cp866"])
def test_output_survives_a_pipe_in_a_legacy_encoding(encoding, monkeypatch):
    from ee_agents.cli import main

    def pipe():
        monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding, write_through=True))

    pipe()
    assert main(["train", "--help"]) == 0 and b"theta" in sys.stdout.buffer.getvalue()
    pipe()
    print(ee_agents.compare("EECluster-v0", {"θ": "random"}, drops=2, optimum=False, progress=False))
    assert re.search(r"theta[ |]+[\d.]+ (±|\+/-) ", sys.stdout.buffer.getvalue().decode(encoding))


@pytest.mark.slow
def test_a_list_is_not_expanded_as_a_pattern_on_windows(monkeypatch):
    from ee_agents.cli import main

    Path("2").touch()
    monkeypatch.setattr(click.core, "os", types.SimpleNamespace(**vars(os) | {"name": "nt"}))
    monkeypatch.setattr(
        sys,
        "argv",
        ["ee-gym", "compare", "random", "--users-per-cell", "[2,3,4]", "--drops=1", "--no-optimum"],
    )
    assert main() == 0
    assert json.loads(Path("results/compare/comparison.json").read_text())["settings"]["scenario"][
        "users_per_cell"
    ] == [2, 3, 4]


@pytest.mark.parametrize(("refusals", "content"), [(2, "new\n"), (100, "old")])
def test_a_file_that_another_program_holds_is_waited_for_and_nothing_is_lost(refusals, content, monkeypatch):
    real, attempts = Path.replace, itertools.count()

    def held(draft, path):
        if next(attempts) < refusals:
            raise PermissionError
        return real(draft, path)

    Path("a.csv").write_text("old")
    monkeypatch.setattr(Path, "replace", held)
    monkeypatch.setattr(storage, "REPLACE_PAUSES_S", (0, 0, 0))
    with (
        pytest.raises(PermissionError, match="close any program")
        if content == "old"
        else contextlib.nullcontext()
    ):
        storage.write_text(Path("a.csv"), "new")
    assert Path("a.csv").read_text() == content
    assert sorted(path.read_text() for path in Path().glob("a*.csv")) == sorted({content, "new\n"})


@pytest.mark.parametrize("path", [r"C:\Users\me\own.npz", r"C:\new\table.npz"])
def test_a_backslash_in_a_scenario_file_gets_its_own_hint(path):
    Path("mine.toml").write_text(f'channels = "{path}"')
    with pytest.raises(ValueError, match="single quotes"):
        read_scenario_file(Path("mine.toml"))


@pytest.mark.slow
def test_a_tilde_is_the_home_folder_in_every_path(cli, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    assert cli("paper", "layout", "--out=~/figures")[0] == 0
    assert cli("train", "--algorithm=hybrid", "--steps=1", "--objective=sum_ee", "--out=~/run")[0] == 0
    assert cli("train", "--resume", "--steps=200", "--out=~/run")[0] == 0
    assert "Sum-EE on 1" in cli("compare", "mine=~/run", "--drops=1", "--no-optimum", "--out=~/report")[1]
    assert [path.name for path in Path().iterdir()] == ["home"]
