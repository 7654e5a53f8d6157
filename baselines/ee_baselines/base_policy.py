"""What baselines and agents share: Stable-Baselines3's `predict`, and playing drops with it."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ee_gym import metrics
from ee_gym.checks import Floats, Floats32
from ee_gym.problem import Problem
from ee_gym.scenario import Scenario
from ee_gym.seeding import DropId, Part, drop_ids
from ee_gym.simulation import Info, Simulation
from ee_gym.spaces import Spaces

BATCH_VALUES = 2**21
"""Drops are played together up to about this many gains a frame."""


class Policy:
    """What `policy`, `train`, `load` and `pretrained` return. Only `predict` is public.

    Attributes:
        name: what a report calls it by default.
        fingerprint: equal for policies that act alike on one scenario, or None if that cannot be told.
    """

    name = "policy"
    fingerprint: str | None = None

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self._spaces = Spaces(scenario)

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Floats32, Any]:
        """The action for an observation, or for a batch of them, and the state for the next call."""
        observation = self._spaces.check_observation(observation)
        actions, state = self._step(observation.reshape(-1, observation.shape[-1]), state, episode_start)
        return actions.reshape(*observation.shape[:-1], -1), state

    def for_scenario(self, scenario: Scenario) -> "Policy":
        """This policy for `scenario`, or an error if it would act on constants that are not that env's."""
        made_for, wanted = self.scenario.settings(), scenario.settings()
        for setting in sorted(wanted.keys() - {"episode_frames", "channel_part"}):
            if made_for.get(setting) != wanted[setting]:
                raise ValueError(
                    f"policy {self.name!r} does not fit the env: {setting} is {wanted[setting]}, "
                    f"but the policy was made for {made_for.get(setting)}"
                )
        return self

    def _step(
        self, observations: Floats32, state: Any, episode_start: ArrayLike | None
    ) -> tuple[Floats32, Any]:
        return self._act(observations), None

    def _act(self, observations: Floats32) -> Floats32:
        raise NotImplementedError

    def _expected_problem(self, observations: Floats32) -> Problem:
        return self.scenario.network.with_gain(self._spaces.expected_gain_from(observations))

    def _action_for(self, observations: Floats32, power_w: Floats) -> Floats32:
        """The action for `power_w` (B, N, M), with the paper's choice of users if the env wants one."""
        if self.scenario.scheduling != "agent":
            return self._spaces.action_for(power_w)
        user = metrics.schedule(self._expected_problem(observations), power_w, self.scenario.objective)
        return self._spaces.action_for(power_w, user)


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
    # Queues need whole episodes. Without them, many drops tell more than many frames.
    n_drops, n_frames = (64, scenario.episode_frames) if scenario.has_traffic else (256, 2)
    drops = drop_ids(Part.VALIDATION, 0, range(max(8, batch_size(scenario, n_drops))))
    scenario, size = scenario.replace(episode_frames=n_frames), batch_size(scenario, n_drops)
    batches = (drops[first : first + size] for first in range(0, len(drops), size))
    return float(
        np.concatenate([reward for batch in batches for reward, _ in play(scenario, policy, batch)]).mean()
    )
