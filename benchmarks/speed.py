"""Measure every speed target in one run, as ratios, and print them as Markdown. Needs a quiet machine.

The two sides of a ratio are timed in turn, several times, and each side's best time counts.
"""

import argparse
import importlib.util
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

import ee_agents
from ee_baselines import policy, solve
from ee_gym import Problem

Work = Callable[[], object]
OBJECTIVES = ("gee", "sum_ee", "prod_ee")

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="only check that it runs; the figures mean nothing")
QUICK = parser.parse_known_args()[0].quick


class Row(NamedTuple):
    what: str
    measured: str
    ratio: float | None = None
    at_least: float | None = None
    at_most: float | None = None

    def __str__(self) -> str:
        ratio = "" if self.ratio is None else f"{self.ratio:.{0 if self.ratio >= 20 else 2}f}"
        target, verdict = "", ""
        if self.ratio is not None and (self.at_least or self.at_most):
            target = f"≥ {self.at_least:g}" if self.at_least else f"≤ {self.at_most:g}"
            verdict = (
                "met" if (self.at_least or 0) <= self.ratio <= (self.at_most or np.inf) else "**missed**"
            )
        return f"| {self.what} | {self.measured} | {ratio} | {target} | {verdict} |"


def size(usual: int) -> int:
    return max(1, usual // 100) if QUICK else usual


def best_times(*works: Work, repeats: int = 7) -> list[float]:
    def seconds(work: Work) -> float:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return np.min(
        [[seconds(work) for work in works] for _ in range(1 if QUICK else repeats)], axis=0
    ).tolist()


def peak_bytes(work: Work) -> int:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def show(seconds: float) -> str:
    return (
        f"{seconds * 1e6:.3g} µs"
        if seconds < 1e-3
        else f"{seconds * 1e3:.3g} ms"
        if seconds < 1
        else f"{seconds:.3g} s"
    )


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


def vector_stepper(n_envs: int, **settings: Any) -> Work:
    """One episode of every env, with its reset."""
    envs = gym.make_vec("EECluster-v0", n_envs, autoreset_mode="SameStep", **settings)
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


def simulator_rows() -> Iterator[Row]:
    n = size(10_000)
    ours = stepper(gym.make("EECluster-v0"), n)
    mine, pendulum = best_times(ours, stepper(gym.make("Pendulum-v1"), n))
    yield Row(
        "Steps/s against Pendulum-v1",
        f"{show(mine / n)}, {show(pendulum / n)}",
        pendulum / mine,
        at_least=0.4,
    )
    if importlib.util.find_spec("mobile_env"):
        mine, mobile = best_times(ours, stepper(gym.make("mobile_env:mobile-small-central-v0"), size(300)))
        mine, mobile = mine / n, mobile / size(300)
        yield Row(
            "Steps/s against mobile-small-central-v0",
            f"{show(mine)}, {show(mobile)}",
            mobile / mine,
            at_least=30,
        )
    else:
        yield Row("Steps/s against mobile-small-central-v0", "not measured: install the benchmark extra")

    n_envs = size(256)
    rng, buffer = np.random.default_rng(0), np.empty((n_envs, 432))

    def draw() -> None:
        for _ in range(100):  # In place, which is NumPy at its fastest.
            np.log10(rng.standard_exponential(out=buffer), out=buffer)

    mine, numpy = (t / (100 * n_envs) for t in best_times(vector_stepper(n_envs), draw, repeats=15))
    yield Row(
        "A frame of 256 envs against NumPy's draw", f"{show(mine)}, {show(numpy)}", mine / numpy, at_most=2.5
    )


def solver_rows() -> Iterator[Row]:
    count, copies = size(20), size(50)
    for constraint in ("per_subcarrier", "per_bs"):
        problem, _ = frames(count, constraint=constraint)
        repeated = problem.with_gain(
            np.tile(problem.gain, (copies, 1, 1, 1))
        )  # The same frames, for long enough.
        for number, objective in ((1, "gee"), (6, "prod_ee")):
            mine, cvxpy = best_times(
                solver(repeated, objective), solver(problem, objective, "cvxpy"), repeats=3
            )
            mine, cvxpy = mine / count / copies, cvxpy / count
            target = 1000 if (number, constraint) == (1, "per_subcarrier") else 200
            what = f"Algorithm {number}, {constraint}, against CVXPY"
            yield Row(what, f"{show(mine)}, {show(cvxpy)}", cvxpy / mine, at_least=target)
    problem, _ = frames(size(8000))
    two, one = best_times(solver(problem, threads=2), solver(problem), repeats=15)
    yield Row("Batched solve, 2 threads against 1", f"{show(two)}, {show(one)}", one / two, at_least=1.7)


def optimum_rows() -> Iterator[Row]:
    for env_id in ("EECluster-v0", "EEClusterDense-v0"):
        count, many = size(40), size(2000)
        (problem, _), (batch, observations) = frames(count, env_id), frames(many, env_id)
        hybrid = partial(ee_agents.pretrained("hybrid", env_id).predict, observations)
        hybrid()
        works = [solver(problem, objective, "global") for objective in OBJECTIVES]
        gee, *others, cvxpy = (
            t / count for t in best_times(*works, solver(problem, "gee", "cvxpy"), repeats=4)
        )
        agent, paper = (t / many for t in best_times(hybrid, solver(batch)))
        # The targets are for the default network; the dense one is reported beside it.
        targets = (20, 5, 30) if env_id == "EECluster-v0" else (None, None, None)
        yield Row(
            f"{env_id}: global GEE against CVXPY", f"{show(gee)}, {show(cvxpy)}", cvxpy / gee, targets[0]
        )
        for objective, seconds in zip(OBJECTIVES[1:], others, strict=True):
            yield Row(
                f"{env_id}: time of global {objective} over GEE",
                show(seconds),
                seconds / gee,
                at_most=targets[1],
            )
        yield Row(
            f"{env_id}: hybrid, batched, against global",
            f"{show(agent)}, {show(gee)}",
            gee / agent,
            targets[2],
        )
        yield Row(f"{env_id}: hybrid, batched, against paper", f"{show(agent)}, {show(paper)}", paper / agent)


def search_rows() -> Iterator[Row]:
    graph_s = {}
    for n_cells, distance_m in ((3, 1732), (7, 1732), (19, 1732), (19, 500)):
        count, settings = size(600 // n_cells), {"n_cells": n_cells, "site_distance_m": distance_m}
        problem, observations = frames(count, **settings)
        agent = partial(
            ee_agents.pretrained("graph", gym.make("EECluster-v0", **settings)).predict, observations
        )
        agent()
        works = solver(problem, method="search"), solver(problem), agent
        search, paper, graph = (t / count for t in best_times(*works, repeats=3))
        what, graph_s[n_cells] = f"{n_cells} cells at {distance_m} m:", graph
        yield Row(
            f"{what} time of search over Algorithm 1",
            f"{show(search)}, {show(paper)}",
            search / paper,
            at_most=100,
        )
        yield Row(
            f"{what} graph, batched, against search",
            f"{show(graph)}, {show(search)}",
            search / graph,
            10 if n_cells == 19 else None,
        )
    for what, settings in (
        ("users", {"users_per_cell": 30}),
        ("subcarriers", {"n_subcarriers": 160, "p_max_dbm": 45}),
    ):
        count = size(10)
        _, observations = frames(count, n_cells=19, **settings)
        agent = ee_agents.pretrained("graph", gym.make("EECluster-v0", n_cells=19, **settings))
        graph = best_times(partial(agent.predict, observations), repeats=3)[0] / count
        yield Row(
            f"19 cells: time of graph at 10× the {what}",
            f"{show(graph)}, {show(graph_s[19])}",
            graph / graph_s[19],
            at_most=12,
        )


def scaling_rows() -> Iterator[Row]:
    def simulate_and_solve(n_envs: int = size(32), **settings: Any) -> None:
        envs: Any = gym.make_vec("EECluster-v0", n_envs, **settings)
        envs.reset(seed=0)
        action = np.zeros(envs.action_space.shape)
        for frame in range(100):
            if frame % 20 == 0:
                solve(envs.problem, "gee", threads=1)
            envs.step(action)

    def compare(drops: int = size(100), frames: int = size(10), optimum: bool = False) -> None:
        ee_agents.compare("EECluster-v0", drops=drops, frames=frames, optimum=optimum, progress=False)

    policy("constant", "EECluster-v0")  # Tuned once, outside the timings.
    cases = {
        "subcarriers": (simulate_and_solve, {"n_subcarriers": 160, "p_max_dbm": 45}),
        "users": (simulate_and_solve, {"users_per_cell": 30}),
        "envs": (simulate_and_solve, {"n_envs": 10 * size(32)}),
        "drops": (compare, {"drops": 10 * size(100)}),
    }
    for name, (usual, larger) in cases.items():
        small, large = best_times(usual, partial(usual, **larger), repeats=5)
        yield Row(f"Time at 10× the {name}", f"{show(large)}, {show(small)}", large / small, at_most=12)
        small, large = peak_bytes(usual), peak_bytes(partial(usual, **larger))
        yield Row(
            f"Memory at 10× the {name}",
            f"{large / 1e6:.1f} MB, {small / 1e6:.1f} MB",
            large / small,
            at_most=12,
        )
    small, large = (peak_bytes(partial(compare, size(25), size(count))) for count in (100, 1000))
    yield Row(
        "Memory at 10× the frames evaluated",
        f"{large / 1e6:.1f} MB, {small / 1e6:.1f} MB",
        large / small,
        at_most=1.2,
    )


def size_rows() -> Iterator[Row]:
    for what, settings in (
        ("7 cells", {"n_cells": 7}),
        ("19 cells", {"n_cells": 19}),
        ("273 subcarriers", {"n_subcarriers": 273}),
    ):
        n_steps, count = size(500), size(20)
        problem, _ = frames(count, **settings)
        step, *solving = best_times(
            stepper(gym.make("EECluster-v0", **settings), n_steps),
            *(solver(problem, name) for name in OBJECTIVES),
            repeats=3,
        )
        yield Row(
            f"{what}: a step; Algorithms 1, 5, 6",
            f"{show(step / n_steps)}; {', '.join(show(t / count) for t in solving)}",
        )


def start_up_rows() -> Iterator[Row]:
    def seconds(setup: str, code: str, **environment: str) -> float:
        program = (
            f"import time; {setup}; start = time.perf_counter(); {code}; print(time.perf_counter() - start)"
        )
        return float(subprocess.check_output([sys.executable, "-c", program], env=os.environ | environment))

    importing = min(seconds("import gymnasium", "import ee_gym") for _ in range(size(3)))
    yield Row("import ee_gym, beyond Gymnasium (s)", show(importing), importing, at_most=0.5)
    if QUICK:
        return
    setup = "import gymnasium, ee_gym, ee_baselines"
    first_use = "e = gymnasium.make('EECluster-v0'); e.reset(); e.step(e.action_space.sample())"
    for method in ("paper", "global"):
        with tempfile.TemporaryDirectory() as empty:
            code = f"{first_use}; ee_baselines.solve(e.unwrapped.problem, 'gee', {method!r})"
            cold, warm = (seconds(setup, code, NUMBA_CACHE_DIR=empty) for _ in range(2))
        yield Row(
            f"First use of the env and of {method}; then cached (s)",
            f"{show(cold)}, {show(warm)}",
            cold,
            at_most=30,
        )


def main() -> None:
    parser.parse_args()
    print("| What | Measured | Ratio | Target | |\n|---|---|--:|--:|---|")
    for rows in (
        simulator_rows,
        solver_rows,
        optimum_rows,
        search_rows,
        scaling_rows,
        size_rows,
        start_up_rows,
    ):
        for row in rows():
            print(row, flush=True)


if __name__ == "__main__":
    main()
