"""Measure speeds in one run, as ratios, and print them as Markdown. Needs a quiet machine.

The two sides of a ratio are timed in turn, several times, and each side's median counts. In the section
Decisions, each side's best CPU time counts.
"""

import argparse
import importlib.util
import itertools
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch

import ee_agents
from ee_baselines import policy, solve
from ee_baselines.experiments.intervals import mean_interval
from ee_baselines.policies.validation import play
from ee_gym import Problem
from ee_gym.support.seeding import Part, drop_ids
from ee_gym.wrappers import PerSubcarrier, Wideband

Work = Callable[[], object]
OBJECTIVES, URBAN, TRAFFIC = ("gee", "sum_ee", "prod_ee"), "EEClusterUrban-v0", "EEClusterTraffic-v0"
TENFOLD: dict[str, dict[str, Any]] = {
    "subcarriers": {"n_subcarriers": 160, "p_max_dbm": 45},
    "users": {"users_per_cell": 30},
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("sections", nargs="*", help="titles, such as Tasks; by default all")
parser.add_argument("--quick", action="store_true", help="only check that it runs; the figures mean nothing")
parser.add_argument("--against", type=Path, help="another checkout, whose training and compiling to time too")
QUICK = parser.parse_known_args()[0].quick


class Row(NamedTuple):
    what: str
    measured: str
    against: str = ""
    ratio: float | None = None

    def __str__(self) -> str:
        ratio = "" if self.ratio is None else f"{self.ratio:.{0 if self.ratio >= 20 else 2}f}"
        return f"| {self.what} | {self.measured} | {self.against} | {ratio} |"


def times(what: str, against: str, seconds: float, against_s: float) -> Row:
    """The second time is not shown: it has a row of its own, or follows from the ratio."""
    return Row(what, show(seconds), against, seconds / against_s)


def size(usual: int) -> int:
    return max(1, usual // 100) if QUICK else usual


def median_times(*works: Work, repeats: int = 7) -> list[float]:
    def seconds(work: Work) -> float:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return np.median(
        [[seconds(work) for work in works] for _ in range(1 if QUICK else repeats)], axis=0
    ).tolist()


def best_cpu_times(*works: Work, repeats: int = 25) -> list[float]:
    """Other programs disturb this less than a median of wall times. The first call may compile."""

    def seconds(work: Work) -> float:
        start = time.process_time()
        work()
        return time.process_time() - start

    return np.min(
        [[seconds(work) for work in works] for _ in range(2 if QUICK else repeats)], axis=0
    ).tolist()


def peak_bytes(work: Work) -> int:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def show(seconds: float) -> str:
    unit, size = next((unit, size) for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 0)) if seconds >= size)
    return f"{seconds / (size or 1e-6):.3g} {unit}"


def stepper(env: gym.Env, n_steps: int) -> Work:
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(50)]

    def work() -> None:
        for step in range(n_steps):
            _, _, terminated, truncated, _ = env.step(actions[step % 50])
            if terminated or truncated:
                env.reset()

    work()
    return work


def vector_stepper(n_envs: int, env_id: str = "EECluster-v0", **settings: Any) -> Work:
    """One episode of every env, with its reset."""
    envs = gym.make_vec(env_id, n_envs, autoreset_mode="SameStep", **settings)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    actions = envs.action_space.sample()

    def work() -> None:
        for _ in range(100):
            envs.step(actions)

    work()
    return work


def frames(count: int, env_id: str = "EECluster-v0", **settings: Any) -> tuple[Problem, np.ndarray]:
    envs: Any = gym.make_vec(env_id, count, episode_frames=1, **settings)
    observations, _ = envs.reset(seed=0)
    return envs.problem, observations


def solver(problem: Problem, objective: str = "gee", method: str = "paper", **options: Any) -> Work:
    solve(problem.with_gain(problem.gain[0]), objective, method, **options)
    return partial(solve, problem, objective, method, **{"threads": 1} | options)


def sionna_generator(n_drops: int) -> Work:
    """Sionna's UMa for as many episodes: 3 stations, 9 users, 16 subcarriers, 100 frames, and no outside."""
    from sionna.phy.channel import cir_to_ofdm_channel, subcarrier_frequencies, tr38901

    antenna = tr38901.PanelArray(1, 1, "single", "V", "38.901", 3.5e9)
    model = tr38901.UMa(3.5e9, "low", antenna, antenna, "downlink", spec_version="16.1")
    rng, frequencies = torch.Generator().manual_seed(0), subcarrier_frequencies(16, 180e3)
    stations = torch.tensor([[0, 289, 25], [-250, -144, 25], [250, -144, 25.0]]).expand(n_drops, 3, 3)

    def work() -> None:
        users = torch.randn(n_drops, 9, 3, generator=rng) * torch.tensor([80, 80, 0]) + torch.tensor(
            [0, 0, 1.5]
        )
        velocities, is_indoor = 0 * users + torch.tensor([0.83, 0, 0]), users[..., 0] > -67
        model.set_topology(users, stations, 0 * users, 0 * stations, velocities, is_indoor)
        cir_to_ofdm_channel(frequencies, *model(100, 50.0)).abs().square()

    work()
    return work


def simulator_rows() -> Iterator[Row]:
    n = size(2000)
    steps = {"EECluster-v0": n, "Pendulum-v1": n}
    if importlib.util.find_spec("mobile_env"):
        steps["mobile_env:mobile-small-central-v0"] = size(100)
    medians = median_times(*(stepper(gym.make(name), count) for name, count in steps.items()), repeats=35)
    step_s = {name: median / steps[name] for name, median in zip(steps, medians, strict=True)}
    ours = step_s.pop("EECluster-v0")
    yield Row("A step of EECluster-v0", show(ours))
    for name, seconds in step_s.items():
        yield times(f"A step of {name.removeprefix('mobile_env:')}", "EECluster-v0", seconds, ours)
    if len(step_s) == 1:
        yield Row("A step of mobile-small-central-v0", "not measured: install the benchmark extra")

    n_envs = size(256)
    rng, buffer = np.random.default_rng(0), np.empty((n_envs, 432))

    def draw() -> None:
        for _ in range(100):  # In place, which is NumPy at its fastest.
            np.log10(rng.standard_exponential(out=buffer), out=buffer)

    works = vector_stepper(n_envs), draw, vector_stepper(n_envs, URBAN)
    mine, numpy, urban = (t / (100 * n_envs) for t in median_times(*works, repeats=15))
    yield times("A frame in a batch of 256 envs", "NumPy's draw of its gains", mine, numpy)
    yield times("An urban frame in a batch of 256 envs", "The paper's frame", urban, mine)
    if importlib.util.find_spec("sionna"):
        theirs, urban = median_times(sionna_generator(size(8)), works[2], repeats=3)
        yield times(
            "Sionna's UMa channels for a frame", "An urban frame", theirs / size(800), urban / n_envs / 100
        )
    else:
        yield Row("Sionna's UMa channels for a frame", "not measured: install the benchmark extra")


def task_rows() -> Iterator[Row]:
    n, ids = size(1600), {name: f"EECluster{name}-v0" for name in ("Traffic", "MinRate", "Sleep")}
    envs = {env_id: gym.make(env_id) for env_id in ("Pendulum-v1", *ids.values())}
    envs |= {
        "PerSubcarrier": PerSubcarrier(gym.make("EECluster-v0")),
        "Wideband": Wideband(gym.make(TRAFFIC)),
    }
    medians = median_times(*(stepper(env, n) for env in envs.values()), repeats=25)
    step_s = {name: median / n for name, median in zip(envs, medians, strict=True)}
    for name in (TRAFFIC, ids["MinRate"], "PerSubcarrier"):
        yield times(f"A step of {name}", "Pendulum-v1", step_s[name], step_s["Pendulum-v1"])
    for name in ("Wideband", ids["Sleep"]):
        yield times(f"A step of {name}", TRAFFIC, step_s[name], step_s[TRAFFIC])


def tuning_rows() -> Iterator[Row]:
    """The upper bounds are included, as in a default `compare`."""
    compare = "ee_agents.compare(gymnasium.make({!r}, p_max_dbm={}), drops={}, progress=False)"
    for env_id in () if QUICK else (URBAN, TRAFFIC):
        with tempfile.TemporaryDirectory() as empty:
            setup = f"import gymnasium, ee_agents; {compare.format(env_id, 37, 2)}"
            new, known = (
                seconds_in_a_new_process(setup, compare.format(env_id, dbm, drops), XDG_CACHE_HOME=empty)
                for dbm, drops in ((36, 2), (37, 100))
            )
        yield times(
            f"{env_id}: compare of 2 drops at a new setting", "100 drops at a known setting", new, known
        )


def solver_rows() -> Iterator[Row]:
    count, copies = size(20), size(50)
    for constraint in ("per_subcarrier", "per_bs"):
        problem, _ = frames(count, constraint=constraint)
        repeated = problem.with_gain(np.tile(problem.gain, (copies, 1, 1, 1)))  # For long enough to time.
        for number, objective in ((1, "gee"), (6, "prod_ee")):
            works = solver(repeated, objective), solver(problem, objective, "cvxpy")
            mine, cvxpy = median_times(*works, repeats=3)
            what = f"Algorithm {number}, {constraint}"
            yield Row(what, show(mine / count / copies))
            yield times(f"{what}, in CVXPY", "Compiled", cvxpy / count, mine / count / copies)
    problem, _ = frames(size(8000))
    one, two = median_times(solver(problem), solver(problem, threads=2), repeats=15)
    yield times("Algorithm 1 on 2 threads", "1 thread", two / size(8000), one / size(8000))


def optimum_rows() -> Iterator[Row]:
    for n_cells, distance_m, usual in (
        (3, 1732, 200),
        (5, 1732, 100),
        (7, 1732, 50),
        (3, 500, 100),
        (7, 500, 8),
    ):
        count, where = size(usual), f"{n_cells} cells, {distance_m} m"
        problem, _ = frames(count, n_cells=n_cells, site_distance_m=distance_m)
        repeated = problem.with_gain(np.tile(problem.gain, (10, 1, 1, 1)))
        for objective in OBJECTIVES if (n_cells, distance_m) == (3, 1732) else OBJECTIVES[:1]:
            best, paper = median_times(
                solver(problem, objective, "global"), solver(repeated, objective), repeats=3
            )
            certified = solve(problem, objective, "global").converged.mean()
            what = f"global, {where}, {objective}; {certified:.0%} of {count} frames certified"
            yield times(what, "paper", best / count, paper / count / 10)


def rate_table_rows() -> Iterator[Row]:
    n_steps = size(1600)
    steppers = (stepper(gym.make(env_id), n_steps) for env_id in ("EEClusterCQI-v0", "EECluster-v0"))
    with_table, without = median_times(*steppers, repeats=25)
    yield times("A step of EEClusterCQI-v0", "EECluster-v0", with_table / n_steps, without / n_steps)
    for (n_cells, usual), distance_m in itertools.product(((3, 200), (5, 50)), (1732, 500)):
        count, where = size(usual), f"{n_cells} cells, {distance_m} m"
        problem, _ = frames(count, "EEClusterCQI-v0", n_cells=n_cells, site_distance_m=distance_m)
        best, search, paper = median_times(
            *(solver(problem, "gee", method) for method in ("global", "search", "paper")), repeats=3
        )
        certified = solve(problem, "gee", "global").converged.mean()
        yield times(f"search, {where}", "paper", search / count, paper / count)
        yield times(
            f"global, {where}; {certified:.0%} of {count} frames certified",
            "paper",
            best / count,
            paper / count,
        )


def decision_rows() -> Iterator[Row]:
    count = size(500)
    _, observations = frames(count)
    for agent in (policy("paper", "EECluster-v0", threads=1), ee_agents.pretrained("hybrid", "EECluster-v0")):
        agent.predict(observations)
        works = partial(predict_each, agent, observations), partial(agent.predict, observations)
        alone, batched = median_times(*works, repeats=25)
        yield times(f"One predict of {agent.name}", "Its time in a batch", alone / count, batched / count)


def predict_each(agent: Any, observations: np.ndarray) -> None:
    for observation in observations:
        agent.predict(observation)


def preview_rows() -> Iterator[Row]:
    n_envs, n_actions, n_frames = size(100), 10, 10
    actions = np.random.default_rng(0).uniform(-1, 1, (n_envs, n_actions, 48))

    def episode(copies: int) -> None:
        vector: Any = envs[copies]
        vector.reset(seed=np.arange(n_envs).repeat(copies).tolist())
        for _ in range(n_frames):
            if copies == 1:
                vector.preview(actions)
            vector.step(actions[:, :copies].reshape(-1, 48))

    envs = {
        copies: gym.make_vec("EECluster-v0", n_envs * copies, episode_frames=n_frames)
        for copies in (n_actions, 1)
    }
    repeated, previewed = median_times(*(partial(episode, copies) for copies in envs))
    count = n_envs * n_actions * n_frames
    yield times(
        "One of 10 actions on a frame, by preview", "Envs with one seed", previewed / count, repeated / count
    )


def reinforce_rows() -> Iterator[Row]:
    for seed in range(size(3)):
        with tempfile.TemporaryDirectory() as out:
            start = time.perf_counter()
            steps = 1 if QUICK else None
            run = ee_agents.train(None, "reinforce", steps=steps, seed=seed, out=out, progress=False).training
            seconds = time.perf_counter() - start
        passed = next((f"{n:,}" for n, reward in run["curve"] if reward > run["baselines"]["paper"]), "no")
        yield Row(f"Training reinforce, seed {seed}: frames until it passes the paper", passed)
        yield Row(f"Training reinforce, seed {seed}: all {run['steps_done']:,} frames", show(seconds))


def decision_time_rows() -> Iterator[Row]:
    for n_cells, distance_m in itertools.product((3, 7, 19), (1732, 500)):
        env = gym.make("EECluster-v0", n_cells=n_cells, site_distance_m=distance_m)
        agent = ee_agents.pretrained("reinforce", env)
        yield from against_the_paper(f"Shipped, {n_cells} cells, {distance_m} m", agent)

    agent = ee_agents.train(None, "reinforce", steps=1 if QUICK else None, net_arch=[32] * 3, progress=False)
    yield from against_the_paper("Three layers of 32, 3 cells, 1732 m", agent)
    yield Row("Three layers of 32: its GEE above the paper's", lead_over_the_paper(agent))

    if not QUICK:
        setup = "import gymnasium, ee_agents; e = gymnasium.make('EECluster-v0'); o, _ = e.reset()"
        setup += "; agent = ee_agents.pretrained('reinforce', e)"
        with tempfile.TemporaryDirectory() as empty:
            for when in ("the first time", "in a later process"):
                seconds = seconds_in_a_new_process(
                    setup, "agent.predict(o)", "process_time", NUMBA_CACHE_DIR=empty
                )
                yield Row(f"Compiling the forward pass, {when}", show(seconds))


def against_the_paper(what: str, agent: Any) -> Iterator[Row]:
    """Time `predict` of the agent and of `paper`, on the same frames one at a time and as a batch."""
    scenario = agent.scenario
    count = size(600 // scenario.n_cells)
    _, observations = frames(count, **scenario.make_keywords())
    both = agent, policy("paper", scenario, threads=1)
    alone = best_cpu_times(*(partial(predict_each, one, observations) for one in both))
    yield times(f"{what}: one decision", "paper", *(seconds / count for seconds in alone))
    batched = best_cpu_times(*(partial(one.predict, observations) for one in both))
    yield times(f"{what}: in a batch", "paper, in a batch", *(seconds / count for seconds in batched))


def lead_over_the_paper(agent: Any) -> str:
    """Return the mean of the paired differences on evaluation drops, with its 95% interval."""
    scenario, drops = agent.scenario.replace(episode_frames=1), drop_ids(Part.EVALUATION, 0, range(1000))
    ours, papers = (
        np.concatenate([rewards for rewards, *_ in play(scenario, one, drops)])
        for one in (agent, policy("paper", scenario))
    )
    percent = 100 * (ours - papers) / papers.mean()
    return f"{percent.mean():.2f} ± {mean_interval(percent):.2f}%"


def graph_agent(count: int, **settings: Any) -> Work:
    agent = ee_agents.pretrained("graph", gym.make("EECluster-v0", **settings))
    work = partial(agent.predict, frames(count, **settings)[1])
    work()
    return work


def search_rows() -> Iterator[Row]:
    for n_cells, distance_m in ((3, 1732), (7, 1732), (19, 1732), (19, 500)):
        count, settings = size(600 // n_cells), {"n_cells": n_cells, "site_distance_m": distance_m}
        problem, _ = frames(count, **settings)
        works = solver(problem, method="search"), solver(problem), graph_agent(count, **settings)
        search, paper, graph = (t / count for t in median_times(*works))
        yield times(f"search, {n_cells} cells, {distance_m} m", "Algorithm 1", search, paper)
        yield times(f"graph, {n_cells} cells, {distance_m} m", "search", graph, search)
    count = size(13)
    for what, settings in TENFOLD.items():
        works = graph_agent(count, n_cells=19, **settings), graph_agent(count, n_cells=19)
        large, usual = median_times(*works, repeats=3)
        yield times(f"graph, 19 cells, at 10× the {what}", "1×", large / count, usual / count)


def scaling_rows() -> Iterator[Row]:
    def simulate(env_id: str, n_envs: int = size(32), **settings: Any) -> None:
        envs: Any = gym.make_vec(env_id, n_envs, **settings)
        envs.reset(seed=0)
        action = np.zeros(envs.action_space.shape)
        for frame in range(100):
            if frame % 20 == 0 and env_id != URBAN:
                solve(envs.problem, "gee", threads=1)
            envs.step(action)

    def compare(drops: int = size(100), frames: int = size(10)) -> None:
        ee_agents.compare("EECluster-v0", drops=drops, frames=frames, optimum=False, progress=False)

    def memory(what: str, larger: Work, usual: Work) -> Row:
        large, small = peak_bytes(larger), peak_bytes(usual)
        return Row(f"{what}: memory", f"{large / 1e6:.1f} MB", "1×", large / small)

    policy("constant", "EECluster-v0")  # Tuned once, outside the timings.
    paper, urban = partial(simulate, "EECluster-v0"), partial(simulate, URBAN)
    cases: dict[str, tuple[Any, dict[str, Any]]] = {
        **{f"Stepping and solving at 10× the {name}": (paper, more) for name, more in TENFOLD.items()},
        "Stepping and solving at 10× the envs": (paper, {"n_envs": 10 * size(32)}),
        **{f"Urban steps at 10× the {name}": (urban, more) for name, more in TENFOLD.items()},
        "compare at 10× the drops": (compare, {"drops": 10 * size(100)}),
    }
    for what, (usual, more) in cases.items():
        yield times(what, "1×", *median_times(partial(usual, **more), usual, repeats=3))
        yield memory(what, partial(usual, **more), usual)
    yield memory("compare at 10× the frames", *(partial(compare, size(25), size(n)) for n in (1000, 100)))


def size_rows() -> Iterator[Row]:
    for what, settings in (("19 cells", {"n_cells": 19}), ("273 subcarriers", {"n_subcarriers": 273})):
        n_steps, count = size(500), size(20)
        problem, _ = frames(count, **settings)
        works = (
            stepper(gym.make("EECluster-v0", **settings), n_steps),
            *(solver(problem, o) for o in OBJECTIVES),
        )
        step, *solving = median_times(*works, repeats=3)
        yield Row(f"A step at {what}", show(step / n_steps))
        for number, seconds in zip((1, 5, 6), solving, strict=True):
            yield Row(f"Algorithm {number} at {what}", show(seconds / count))


def seconds_in_a_new_process(
    setup: str, code: str, clock: str = "perf_counter", /, **environment: str
) -> float:
    program = f"import time; {setup}; start = time.{clock}(); {code}; print(time.{clock}() - start)"
    with tempfile.TemporaryDirectory() as elsewhere:  # A checkout as the working folder would be imported.
        command = [sys.executable, "-c", program]
        return float(subprocess.check_output(command, env=os.environ | environment, cwd=elsewhere))


def start_up_rows() -> Iterator[Row]:
    importing = min(seconds_in_a_new_process("import gymnasium", "import ee_gym") for _ in range(size(3)))
    yield Row("import ee_gym, beyond Gymnasium", show(importing))
    setup = "import gymnasium, ee_gym, ee_baselines as b"
    step = "e = gymnasium.make('EECluster-v0'); e.reset(); e.step(e.action_space.sample())"
    solving = f"{step}; b.solve(e.unwrapped.problem, 'gee', '{{}}')"
    if QUICK:
        return
    for what, code, cache in (
        ("Compiling the env and paper", solving.format("paper"), "NUMBA_CACHE_DIR"),
        ("Compiling the env and global", solving.format("global"), "NUMBA_CACHE_DIR"),
        ("Tuning max_weight", "b.policy('max_weight', 'EEClusterTraffic-v0')", "XDG_CACHE_HOME"),
    ):
        with tempfile.TemporaryDirectory() as empty:
            first, again = (seconds_in_a_new_process(setup, code, **{cache: empty}) for _ in range(2))
        yield Row(f"{what}, the first time", show(first))
        yield Row(f"{what}, in a later process", show(again))

    def compiling(**environment: str) -> float:
        with tempfile.TemporaryDirectory() as empty:
            return seconds_in_a_new_process(
                setup, solving.format("paper"), NUMBA_CACHE_DIR=empty, **environment
            )

    yield from against_the_other_checkout("Compiling the env and paper", compiling)


def training_rows() -> Iterator[Row]:
    steps, code = 100_000, "ee_agents.train('EECluster-v0', 'ppo', steps={}, progress=False)"

    def frame_s(**environment: str) -> float:
        setup = f"import ee_agents; {code.format(1)}"
        return seconds_in_a_new_process(setup, code.format(steps), **environment) / steps

    if parser.parse_args().against:
        yield from against_the_other_checkout("A frame of training ppo", frame_s)
    elif not QUICK:
        yield Row("A frame of training ppo", show(frame_s()))


def against_the_other_checkout(what: str, seconds: Callable[..., float]) -> Iterator[Row]:
    if other := parser.parse_args().against:
        path = os.pathsep.join(str(other.resolve() / folder) for folder in ("", "baselines", "agents"))
        theirs, mine = np.median([[seconds(PYTHONPATH=path), seconds()] for _ in range(3)], axis=0)
        yield times(f"{what} in {other.resolve().name}", "This checkout", theirs, mine)


SECTIONS = {
    "Simulation": (simulator_rows,),
    "Tasks": (task_rows, tuning_rows),
    "Solvers": (solver_rows, optimum_rows),
    "The CQI table": (rate_table_rows,),
    "The reference agent": (preview_rows, reinforce_rows),
    "Decisions": (decision_time_rows,),
    "Agents and the search": (decision_rows, search_rows, training_rows),
    "Growth": (scaling_rows, size_rows),
    "Starting": (start_up_rows,),
}


def main() -> None:
    titles = parser.parse_args().sections or SECTIONS
    for title in set(titles) - SECTIONS.keys():
        parser.error(f"there is no section {title}; there are {', '.join(SECTIONS)}")
    torch.set_num_threads(1)
    for title in titles:
        print(f"## {title}\n\n| What | Measured | Against | Ratio |\n|---|--:|---|--:|")
        for row in itertools.chain.from_iterable(rows() for rows in SECTIONS[title]):
            print(row, flush=True)
        print()


if __name__ == "__main__":
    main()
