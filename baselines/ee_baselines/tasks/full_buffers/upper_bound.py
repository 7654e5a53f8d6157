"""The upper bound with full buffers: each frame's global optimum on the true channel."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from ee_baselines.experiments.chunks import Arrays
from ee_baselines.methods import batch_max_boxes, batch_optimum, upper_bound_of
from ee_baselines.policies.solvers import SolverPolicy
from ee_gym.model import metrics
from ee_gym.scenario import Scenario
from ee_gym.simulation.batch import Simulation
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.seeding import Part, drop_ids
from ee_gym.tasks.full_buffers.task import REWARD_UNIT


def solve_drops(
    scenario: Scenario,
    seed: int,
    numbers: range,
    part: Part,
    on_frame: Callable[[Floats, Ints], None] | None = None,
) -> Arrays:
    """Solve each drop's frames. "upper_bound" holds the optimum, or its bound where it is not certified."""
    simulation = Simulation.of_drops(scenario, drop_ids(part, seed, numbers))
    sums: Any = Counter()
    for _ in range(scenario.episode_frames):
        problem = simulation.problem()
        best = batch_optimum(problem, scenario.objective)
        achieved = metrics.evaluate(problem, best.power_w, best.user)
        sums.update({name: getattr(achieved, name) for name in metrics.TOTALS})
        sums.update(
            reward=best.value / REWARD_UNIT,
            user_rate=metrics.user_rates(achieved.slot_rate, best.user, len(scenario.serving)),
            upper_bound=upper_bound_of(best) / REWARD_UNIT,
            certified=np.asarray(best.converged, float),
        )
        if on_frame:
            on_frame(best.power_w, best.user)
        simulation.channels.advance()
    return {name: total / scenario.episode_frames for name, total in sums.items()}


def timed_policy(scenario: Scenario) -> SolverPolicy:
    max_boxes = batch_max_boxes(scenario.n_cells, scenario.n_subcarriers)
    return SolverPolicy(scenario, "global", {"max_boxes": max_boxes})


def notes(scenario: Scenario, results: Arrays) -> list[str]:
    sentences = []
    if scenario.has_stale_reports:
        sentences.append(
            "informed_global sees the true channel. It is an upper bound that no policy here can reach."
        )
    if (certified_share := float(results["certified"].mean())) < 1:
        sentences.append(
            f"The optimum is not certified on {100 * (1 - certified_share):.3g}% of the frames. The "
            "headline is therefore scored against the best known allocation: in each drop, the best of "
            "all rows. The optimum lies between that and the upper bound."
        )
    return sentences
