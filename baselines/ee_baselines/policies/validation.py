"""Playing drops with a policy, and its reward on the drops that are kept for tuning."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, cast

import numpy as np

from ee_baselines.experiments.chunks import split_range
from ee_baselines.experiments.progress import add_note
from ee_baselines.methods import available_threads
from ee_baselines.policies.base import Policy
from ee_gym.scenario import Scenario
from ee_gym.simulation.batch import Simulation
from ee_gym.support.checks import Floats
from ee_gym.support.seeding import DropId, Part, drop_ids
from ee_gym.tasks.task import Info

BATCH_VALUES = 2**21
"""Drops are played together up to about this many gains a frame."""
EPISODES, SHORT_DROPS = 64, 256
"""The number of validation drops. A sequential task needs whole episodes; otherwise many short drops give a
lower variance than a few long drops."""
KEPT_VALUES = 2**23
"""Trials keep this many gains, in at most some 250 MB. Any further drops are drawn again in each trial."""
STAGES, MIN_DROPS, STOPPING_ERRORS = 4, 16, 3.0
"""A trial stops after a stage if it trails by `STOPPING_ERRORS` standard errors on `MIN_DROPS` or more."""


def play(scenario: Scenario, policy: Any, drops: Sequence[DropId]) -> Iterator[tuple[Floats, Info]]:
    """Play an episode of each drop with a batched `predict`, and yield each frame's rewards and info."""
    return _episodes(Simulation.of_drops(scenario, drops), policy)


def _episodes(simulation: Simulation, policy: Any) -> Iterator[tuple[Floats, Info]]:
    state = None
    for frame in range(simulation.scenario.episode_frames):
        observations = simulation.observe()
        episode_start = np.full(len(observations), frame == 0)
        actions, state = policy.predict(observations, state, episode_start, deterministic=True)
        yield simulation.step(simulation.spaces.check_action(actions, (len(observations),)))


def batch_size(scenario: Scenario, most: int) -> int:
    """Return how many drops to play together: at most `most`, and fewer if their frames are large."""
    return int(np.clip(BATCH_VALUES // np.prod(scenario.shape), 1, most))


def validation_reward(scenario: Scenario, policy: Policy) -> float:
    """Return the mean reward on fixed drops that neither training nor evaluation uses."""
    scenario, batches = _validation_batches(scenario, 1)
    return float(
        np.concatenate([reward for batch in batches for reward, _ in play(scenario, policy, batch)]).mean()
    )


def _validation_batches(
    scenario: Scenario, n_parts: int, most_drops: int | None = None
) -> tuple[Scenario, list[list[DropId]]]:
    """Return the scenario as it is played, and its drops in `n_parts` or more batches if they suffice."""
    n_drops, n_frames = (
        (EPISODES, scenario.episode_frames) if scenario.task.is_sequential else (SHORT_DROPS, 2)
    )
    if most_drops is not None:
        n_drops = min(n_drops, max(most_drops, 2 * n_parts))
    parts = split_range(max(8, batch_size(scenario, n_drops)), batch_size(scenario, n_drops // n_parts))
    return scenario.replace(episode_frames=n_frames), [drop_ids(Part.VALIDATION, 0, part) for part in parts]


class Trials:
    """A search for the best of the policies that `build` makes of candidates, on common validation drops."""

    def __init__(
        self,
        name: str,
        scenario: Scenario,
        build: Callable[[Any], Policy],
        first: Hashable,
        most_drops: int | None = None,
    ) -> None:
        self._name, self._build, self.best = name, build, cast(Any, first)
        self._scenario, self._batches = _validation_batches(scenario, STAGES, most_drops)
        drop_values = (self._scenario.episode_frames + 1) * math.prod(scenario.shape)
        drop_values += math.prod(scenario.source.held_shape(scenario))
        self._drawn = [
            Simulation.of_drops(self._scenario, batch, replayable=True)
            for batch in self._batches[: KEPT_VALUES // (drop_values * len(self._batches[0]))]
        ]
        self._rewards: dict[Hashable, list[Floats]] = {}  # Each drop's reward, by the batches played so far.

    def challenge(self, candidate: Hashable, margin: float = 0.0) -> bool:
        """Make `candidate` the `best` if its mean reward is higher by the fraction `margin`.

        Returns whether it was. The trial of a clearly worse candidate stops early.
        """
        incumbent = np.concatenate(list(self._by_batch(self.best)))
        needed, rewards = margin * abs(incumbent.mean()), np.empty(0)
        for batch in self._by_batch(candidate):
            rewards = np.append(rewards, batch)
            advantage, share_left = rewards - incumbent[: len(rewards)], 1 - len(rewards) / len(incumbent)
            uncertainty = STOPPING_ERRORS * advantage.std() * math.sqrt(share_left / len(advantage))
            if (
                len(advantage) >= MIN_DROPS or not share_left
            ) and not advantage.mean() + uncertainty > needed:
                return False
        self.best = candidate
        return True

    def _by_batch(self, candidate: Hashable) -> Iterator[Floats]:
        """Yield the candidate's rewards by batch. Threads play ahead, so their number changes no result."""
        known, threads = self._rewards.setdefault(candidate, []), available_threads()
        for index in range(len(self._batches)):
            if index == len(known):
                add_note(f"tuning {self._name}, trial {len(self._rewards)}")
                ahead = [self._new_simulation(one) for one in range(index, len(self._batches))[:threads]]
                with ThreadPoolExecutor(threads) as pool:
                    known += pool.map(_mean_rewards, ahead, [self._build(candidate) for _ in ahead])
            yield known[index]

    def _new_simulation(self, index: int) -> Simulation:
        if index < len(self._drawn):
            return self._drawn[index].replay(self._batches[index])
        return Simulation.of_drops(self._scenario, self._batches[index])


def _mean_rewards(simulation: Simulation, policy: Policy) -> Floats:
    return np.mean([reward for reward, _ in _episodes(simulation, policy)], axis=0)
