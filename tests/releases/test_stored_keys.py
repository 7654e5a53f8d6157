"""What every release wrote into its result files is still written."""

from pathlib import Path

import pytest

from releases import pin
from releases.test_releases import PINNED

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("run_briefly")]


def test_reports_sweeps_solutions_and_studies_keep_their_files_and_keys():
    files = [file for pinned in PINNED.values() for file in pinned["keys"].items()]
    env_ids = {Path(file).parent.name for file, _ in files if file.startswith("EECluster")}
    studies = {Path(file).stem for file, _ in files if file.startswith("studies/")}
    keys = pin.stored_keys(sorted(env_ids), sorted(studies))
    for file, expected in files:
        assert set(expected) - set(keys[file]) == set(), file
