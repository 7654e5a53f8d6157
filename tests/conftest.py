import os
from pathlib import Path

import numpy as np
import pytest

os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("OMP_NUM_THREADS", "1")

KNOWN_ANSWERS = Path(__file__).parents[2] / "shared" / "known_answers"


@pytest.fixture(scope="session")
def known_answers():
    def read(name):
        if not (KNOWN_ANSWERS / name).is_file():
            pytest.skip(f"the outside answers {name} are not beside the project")
        return dict(np.load(KNOWN_ANSWERS / name))

    return read


@pytest.fixture(scope="session", autouse=True)
def keep_out_of_the_users_cache(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="module")
def validate_on_few_drops(tmp_path_factory):
    """For tests that judge no scores. What they tune must not reach the tests that do."""
    from ee_baselines.policies import tuning, validation

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        patch.setattr(validation, "EPISODES", 8)
        patch.setattr(validation, "SHORT_DROPS", 8)
        yield
    tuning.tuned_settings.cache_clear()


@pytest.fixture(autouse=True)
def work_in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys):
    """Runs `ee-gym` in this process, and returns its exit code, output and error lines."""
    from ee_agents.cli import main

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return code, out, [line for line in err.splitlines() if "compiling" not in line]

    return run
