"""The upper bound with minimum rates: each drop's best episode with hindsight."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ee_baselines.experiments.chunks import Arrays, joined
from ee_baselines.methods import available_threads, batch_max_boxes
from ee_baselines.tasks.min_rates.hindsight import Hindsight, solve_episode
from ee_gym.model import metrics
from ee_gym.scenario import Scenario
from ee_gym.support import limits
from ee_gym.support.checks import Floats, Ints
from ee_gym.support.seeding import DropId, Part, drop_ids
from ee_gym.tasks.min_rates.task import min_rates_of


def solve_drops(
    scenario: Scenario,
    seed: int,
    numbers: range,
    part: Part,
    on_frame: Callable[[Floats, Ints], None] | None = None,
) -> Arrays:
    """Find each drop's best allocation with hindsight. "upper_bound" holds the proven bound."""
    task = min_rates_of(scenario.task, "this upper bound")

    def solve_drop(drop_id: DropId) -> tuple[Hindsight, Arrays]:
        limits.check_size(
            "an episode for the upper bound (frames × a frame)", (scenario.episode_frames, *scenario.shape)
        )
        gain = scenario.source.open(scenario, drop_id).frames(scenario.episode_frames)
        best = solve_episode(scenario, task, gain, batch_max_boxes(scenario.n_cells))
        achieved = metrics.evaluate(scenario.problem_template.with_gain(gain), best.power_w, best.user)
        means = {name: getattr(achieved, name).mean() for name in metrics.TOTALS}
        means["user_rate"] = metrics.user_rates(achieved.slot_rate, best.user, len(scenario.serving)).mean(
            axis=0
        )
        missing_bps = np.maximum(np.subtract(task.min_rate_bps, means["user_rate"]), 0).sum()
        net_bps = means["sum_rate"] - task.joule_price(scenario) * means["consumed_power_w"]
        means["reward"] = (net_bps - task.shortfall_price * missing_bps) * scenario.frame_s / 1e6
        means |= {"upper_bound": best.upper_bound / scenario.episode_frames, "certified": 1.0}
        return best, {name: np.array([value]) for name, value in means.items()}

    with ThreadPoolExecutor(available_threads()) as pool:
        episodes, results = zip(*pool.map(solve_drop, drop_ids(part, seed, numbers)), strict=True)
    if on_frame:
        power_w = np.stack([episode.power_w for episode in episodes], axis=1)  # (frames, drops, N, M)
        user = np.stack([episode.user for episode in episodes], axis=1)
        for frame in range(scenario.episode_frames):
            on_frame(power_w[frame], user[frame])
    return joined(list(results))


def notes(scenario: Scenario, results: Arrays) -> list[str]:
    gap = (results["upper_bound"] - results["reward"]).mean() * scenario.episode_frames
    return [f"hindsight knows the whole episode. The proven upper bound is {gap:.3g} Mbit above its score."]
