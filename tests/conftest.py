import functools
import gc
import os
from pathlib import Path

import numpy as np
import pytest

os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("OMP_NUM_THREADS", "1")
gc.set_threshold(20_000)  # Imports and Numba make many objects that the default of 700 scans again and again.

KNOWN_ANSWERS = Path(__file__).parents[2] / "shared" / "known_answers"


@pytest.fixture(scope="session")
def known_answers():
    def read(name):
        if not (KNOWN_ANSWERS / name).is_file():
            pytest.skip(f"the outside answers {name} are not beside the project")
        return dict(np.load(KNOWN_ANSWERS / name))

    return read


@pytest.fixture(scope="session")
def shared_folder(tmp_path_factory):
    """A temporary folder that all workers of this run see."""
    own = tmp_path_factory.getbasetemp()
    return own.parent if "PYTEST_XDIST_WORKER" in os.environ else own


@pytest.fixture(scope="session", autouse=True)
def share_a_tuning_cache_that_is_not_the_users(shared_folder):
    os.environ["XDG_CACHE_HOME"] = str(shared_folder / "tuned")


@pytest.fixture
def own_tuning_cache(tmp_path, monkeypatch):
    """For tests that change how baselines are tuned, which must not reach other tests."""
    from ee_baselines.policies.tuning import tuned_settings

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "tuned"))
    tuned_settings.cache_clear()
    yield
    tuned_settings.cache_clear()


@pytest.fixture
def keep_first_guesses(own_tuning_cache, monkeypatch):
    """For tests that judge no score at all."""
    monkeypatch.setattr("ee_baselines.policies.validation.Trials.challenge", lambda *_: False)


@pytest.fixture(scope="session", autouse=True)
def compile_each_kernel_once(shared_folder):
    """A worker waits for a kernel that the other worker is compiling, and then reads it from the cache."""
    from filelock import FileLock
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.dispatcher import Dispatcher

    compile_at_once = Dispatcher.compile

    def compile_in_turn(kernel, signature):
        if not kernel.stats.cache_path:
            return compile_at_once(kernel, signature)
        # Numba's own lock comes first, or two threads could each hold one of the locks.
        with global_compiler_lock, FileLock(shared_folder / f"{kernel.__module__}.{kernel.__name__}.lock"):
            return compile_at_once(kernel, signature)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Dispatcher, "compile", compile_in_turn)
        yield


@pytest.fixture(scope="module")
def validate_on_few_drops(shared_folder):
    """For tests that judge no scores. What they tune must not reach the tests that do."""
    from ee_baselines.policies import tuning, validation

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(shared_folder / "tuned-on-few-drops"))
        patch.setattr(validation, "EPISODES", 8)
        patch.setattr(validation, "SHORT_DROPS", 8)
        patch.setattr(validation, "STAGES", 1)  # On so few drops no trial ends early.
        yield
    tuning.tuned_settings.cache_clear()


def shrink_the_older_learners(patch):
    """No hyperparameter sets the number of drops or scenarios that they play at a time."""
    from ee_agents.older import catalog

    patch.setattr(catalog.MixturePpo, "rollout_subcarriers", 256)
    patch.setattr(catalog.StationPpo, "n_drops", 16)
    patch.setattr(catalog.SleepPpo, "n_drops", 16)
    patch.setattr(catalog.GraphLearner, "scenarios_per_round", 8)
    patch.setattr(catalog.HybridLearner, "scenarios_per_round", 4)


@pytest.fixture(scope="module")
def run_briefly(validate_on_few_drops):
    """For tests that judge no learning, timing or look of figures: few rounds, small rollouts, drafts."""
    from matplotlib.figure import Figure

    save = Figure.savefig

    @functools.wraps(save)  # pyplot checks the name when it is imported.
    def save_draft(figure, file, **options):
        """Draws a figure once: without the pass for its layout, and not again for its PDF file."""
        if options.get("format") != "pdf":
            figure.set_layout_engine(None)
            save(figure, file, **options | {"dpi": 30})

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Figure, "savefig", save_draft)
        patch.setattr("ee_agents.comparison.playing.TIMED_DECISIONS", 2)
        patch.setattr("ee_agents.training.rounds.MIN_ROUNDS", 4)
        shrink_the_older_learners(patch)
        yield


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
