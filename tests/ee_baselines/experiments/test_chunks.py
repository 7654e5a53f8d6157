import json
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from distributed import Client

import ee_agents
import ee_baselines
import ee_gym
from ee_baselines.experiments import chunks
from ee_baselines.experiments.provenance import versions
from ee_baselines.experiments.serialization import ChunkSerializer
from ee_baselines.experiments.workers import Workers
from ee_baselines.studies.measuring import Point, measure
from ee_gym.unwrapping import make_scenario

SCENARIO = make_scenario("EECluster-v0", n_subcarriers=4)
POLICIES = ["random", "pretrained:hybrid"]


def scores(report):
    return [{name: value for name, value in row.items() if name != "decision_s"} for row in report.rows]


def compared(**options):
    return scores(ee_agents.compare(SCENARIO, POLICIES, frames=2, progress=False, **options))


@pytest.fixture
def computed(monkeypatch):
    """Records each chunk that is really computed in this process."""
    real, calls = chunks.Chunk.run, []
    monkeypatch.setattr(chunks.Chunk, "run", lambda *call: calls.append(call) or real(*call))
    return calls


@pytest.mark.slow
def test_local_processes_give_identical_results():
    assert compared(drops=60, jobs=2) == compared(drops=60)


def test_an_interrupted_study_resumes_and_a_damaged_chunk_is_redone(computed):
    workers, points = Workers(cache=Path("kept"), progress=False), [Point(SCENARIO, "gee")]
    whole = measure(points, 1500, 0, workers)
    first, second, _ = Path("kept").iterdir()
    first.unlink()
    second.write_bytes(second.read_bytes()[:100])
    computed.clear()
    assert np.array_equal(measure(points, 1500, 0, workers)[points[0]]["gee"], whole[points[0]]["gee"])
    assert len(computed) == 2


def test_chunks_made_with_other_settings_seeds_or_code_are_not_reused(computed, monkeypatch):
    workers = Workers(cache=Path("kept"), progress=False)
    for scenario, strategy, seed in [(SCENARIO, "gee", 0)] * 2 + [
        (SCENARIO, "gee", 1),
        (SCENARIO, "sum_ee", 0),
        (SCENARIO.replace(p_max_dbm=34), "gee", 0),
    ]:
        measure([Point(scenario, strategy)], 3, seed, workers)
    assert len(computed) == 4
    monkeypatch.setattr(chunks, "source_hash", lambda module: "edited")
    measure([Point(SCENARIO, "gee")], 3, 0, workers)
    assert len(computed) == 5


@pytest.mark.slow
def test_a_changed_function_agent_or_channel_file_is_evaluated_again():
    def rewards(level, seed, gain):
        np.savez("own.npz", gain=np.full((1, 1, 1), gain), serving=[0])
        env = make_scenario("EECluster-v0", channels="own.npz")
        ee_agents.train(
            env, "hybrid", steps=1, seed=seed, out="run", overwrite=True, proposals=1, progress=False
        )
        report = ee_agents.compare(
            env, {"own": lambda _: [level], "run": "run"}, out="report", progress=False
        )
        return np.array([report[name]["reward"] for name in ("own", "run", "paper")])

    first = rewards(0, 0, 100)
    assert (rewards(0.5, 1, 100) != first).tolist() == [True, True, False]
    assert (rewards(0, 0, 200) != first).all()


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.fixture
def cluster(tmp_path):
    """A real scheduler and two worker processes on the loopback address."""

    def start(program, *arguments):
        command = [
            sys.executable,
            "-m",
            f"distributed.cli.dask_{program}",
            "--host",
            "127.0.0.1",
            "--no-dashboard",
        ]
        http = ["--dashboard-address", "127.0.0.1:0"]
        processes.append(subprocess.Popen([*command, *http, *arguments], stderr=subprocess.DEVNULL))

    processes, announcement = [], tmp_path / "scheduler.json"
    try:
        start("scheduler", "--port", "0", "--scheduler-file", str(announcement))
        wait_until(lambda: announcement.exists() and announcement.read_text().rstrip().endswith("}"))
        address = json.loads(announcement.read_text())["address"]
        for _ in range(2):
            start("worker", address, "--nthreads", "1", "--no-nanny", "--local-directory", str(tmp_path))
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, processes[1]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_dask_gives_identical_results_though_a_worker_is_killed(cluster, cli):
    address, victim = cluster
    chunks_at_the_kill = []

    def kill_in_mid_run():
        wait_until(lambda: len(list(Path("on_dask/chunks").glob("*.npz"))) >= 3)
        victim.kill()
        chunks_at_the_kill.append(len(list(Path("on_dask/chunks").glob("*.npz"))))

    killer = threading.Thread(target=kill_in_mid_run)
    killer.start()
    on_dask = compared(drops=300, scheduler=address, out="on_dask")
    killer.join()
    assert chunks_at_the_kill[0] < len(list(Path("on_dask/chunks").glob("*.npz"))) == 60
    assert on_dask == compared(drops=300)

    assert cli("paper", "weights", "--drops", 5, "--out", "there", "--scheduler", address)[0] == 0
    assert cli("paper", "weights", "--drops", 5, "--out", "here")[0] == 0
    assert Path("there/weights.csv").read_text() == Path("here/weights.csv").read_text()


@pytest.fixture
def recorded():
    gain = np.random.default_rng(0).exponential(np.where(np.eye(2), 1e4, 1e2), (2000, 1, 64, 2, 2))
    return make_scenario("EECluster-v0", channels=ee_gym.load_channels(gain))


@pytest.mark.slow
def test_a_channel_file_travels_apart_from_the_chunks(recorded, cluster):
    def on(**workers):
        return ee_agents.compare(
            recorded, "max_power", drops=400, frames=1, optimum=False, progress=False, **workers
        )

    chunk = chunks.Chunk(measure, recorded, (ee_baselines.policy("paper", recorded),), None)
    assert len(ChunkSerializer({0: chunk}).serialize(0).content) < recorded.recording.gain.nbytes / 100
    assert scores(on(scheduler=cluster[0])) == scores(on(jobs=2)) == scores(on())


@pytest.mark.slow
def test_other_library_versions_on_a_worker_get_a_warning_and_their_chunks_are_not_kept(monkeypatch):
    here = versions() | {"numpy": "1.0", "torch": versions()["torch"].partition("+")[0] + "+other"}
    monkeypatch.setattr("ee_baselines.experiments.serialization.versions", lambda: here)
    with pytest.warns(
        UserWarning, match=rf"a worker has numpy {np.__version__}, not 1\.0; its results"
    ) as caught:
        compared(drops=2, jobs=2, optimum=False, out="report")
    assert len(caught) == 1 and not Path("report/chunks").exists()
