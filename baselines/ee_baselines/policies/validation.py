"""Playing drops with a policy, and its reward on the drops that are kept for tuning."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ee_baselines.policies.base import Policy
from ee_gym.scenario import Scenario
from ee_gym.simulation.batch import Simulation
from ee_gym.support.checks import Floats
from ee_gym.support.seeding import DropId, Part, drop_ids
from ee_gym.tasks.task import Info

BATCH_VALUES = 2**21
"""Drops are played together up to about this many gains a frame."""


def play(scenario: Scenario, policy: Any, drops: Sequence[DropId]) -> Iterator[tuple[Floats, Info]]:
    """Each frame's rewards and info, as a policy with a batched `predict` plays an episode of each drop."""
    simulation, state = Simulation.of_drops(scenario, drops), None
    for frame in range(scenario.episode_frames):
        episode_start = np.full(len(drops), frame == 0)
        actions, state = policy.predict(simulation.observe(), state, episode_start, deterministic=True)
        yield simulation.step(simulation.spaces.check_action(actions, (len(drops),)))


def batch_size(scenario: Scenario, most: int) -> int:
    return int(np.clip(BATCH_VALUES // np.prod(scenario.shape), 1, most))


def validation_reward(scenario: Scenario, policy: Policy) -> float:
    """The mean reward on fixed drops that neither training nor evaluation uses."""
    # A sequential task needs whole episodes. Otherwise many drops tell more than many frames.
    n_drops, n_frames = (64, scenario.episode_frames) if scenario.task.is_sequential else (256, 2)
    drops = drop_ids(Part.VALIDATION, 0, range(max(8, batch_size(scenario, n_drops))))
    scenario, size = scenario.replace(episode_frames=n_frames), batch_size(scenario, n_drops)
    batches = (drops[first : first + size] for first in range(0, len(drops), size))
    return float(
        np.concatenate([reward for batch in batches for reward, _ in play(scenario, policy, batch)]).mean()
    )
