"""What baselines and agents share: Stable-Baselines3's `predict`."""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from ee_gym.model import metrics
from ee_gym.model.problem import Problem
from ee_gym.scenario import Scenario
from ee_gym.simulation.spaces import Spaces
from ee_gym.support.checks import Floats, Floats32


class Policy:
    """A baseline or a trained agent for one env, with Stable-Baselines3's `predict`.

    `ee_baselines.policy` and `ee_agents.train`, `load` and `pretrained` return a `Policy`; do not construct
    it yourself. It is made for one `scenario`, the settings of an env, and maps that env's observations to
    its actions. It acts on the observation alone, so a baseline never sees more than an agent does.

    Attributes:
        name: The name under which a report lists the policy by default.
        training: Only trained agents have this dict, which is the run's record. It holds "algorithm",
            "scenario" (the env's settings), "vary", "options" (the hyperparameters), "seed", "steps",
            "steps_done", "seconds", "versions", "command" (which repeats the run), "curve" (pairs of frames
            and validation reward) and "baselines" (their validation rewards, if the run was saved). A run
            that was extended also has "earlier_stages".

    Example:
        >>> import gymnasium as gym
        >>> import ee_baselines
        >>> env = gym.make("EECluster-v0")
        >>> policy = ee_baselines.policy("paper", env)
        >>> observation, info = env.reset(seed=0)
        >>> action, state = policy.predict(observation)
        >>> observation, reward, terminated, truncated, info = env.step(action)
        >>> action.shape, reward > 0
        ((48,), True)
    """

    name = "policy"
    fingerprint: str | None = None
    """It is equal for policies that act alike on one scenario, or None if that cannot be told."""
    _make: Callable[[Scenario], "Policy"] | None = None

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
        """Compute the action for one observation, or the actions for a batch.

        Args:
            observation: An observation of the env, of shape (size,), or a batch of shape (..., size).
            state: The state that the previous call returned, or None at first. The baselines "timer",
                "proportional_fair", "opportunistic" and "planner", and the agent "reinforce" with traffic,
                keep their memory in it.
            episode_start: For each observation, whether it starts an episode, which clears that memory.
            deterministic: It has no effect, and exists for Stable-Baselines3. Agents never explore here,
                and "random" always draws.

        Returns:
            The float32 action in [-1, 1], with the observation's batch axes first, and the state for the next
            call, which is None for a policy without memory.
        """
        observation = self._spaces.check_observation(observation)
        actions, state = self._step(observation.reshape(-1, observation.shape[-1]), state, episode_start)
        return actions.reshape(*observation.shape[:-1], -1), state

    def for_scenario(self, scenario: Scenario) -> "Policy":
        """Check that this policy fits another env. This method is internal to `compare` and `sweep`.

        :meta private:

        Args:
            scenario: The settings of the other env.

        Returns:
            This policy for `scenario`. If it would act on another env's constants, ValueError is raised.

        Example:
            >>> import ee_baselines
            >>> policy = ee_baselines.policy("max_power", "EECluster-v0")
            >>> policy.for_scenario(policy.scenario) is policy
            True
        """
        return self._for_scenario(scenario)

    def _for_scenario(self, scenario: Scenario) -> "Policy":
        made_for, wanted = self.scenario.settings(), scenario.settings()
        for setting in sorted(wanted.keys() - {"episode_frames", "channel_part"}):
            if made_for.get(setting) != wanted[setting]:
                raise ValueError(
                    f"policy {self.name!r} does not fit the env: {setting} is {wanted[setting]}, "
                    f"but the policy was made for {made_for.get(setting)}"
                )
        return self

    def _remade(self, scenario: Scenario) -> "Policy":
        """Return the same kind of policy, set up and tuned for `scenario`."""
        return self._make(scenario) if self._make else self.for_scenario(scenario)

    def _step(
        self, observations: Floats32, state: Any, episode_start: ArrayLike | None
    ) -> tuple[Floats32, Any]:
        return self._act(observations), None

    def _act(self, observations: Floats32) -> Floats32:
        raise NotImplementedError

    def _expected_problem(self, observations: Floats32) -> Problem:
        return self.scenario.problem_template.with_gain(self._spaces.expected_gain_from(observations))

    def _action_for(self, observations: Floats32, power_w: Floats) -> Floats32:
        """Return the actions for `power_w` (B, N, M), with the paper's users if the agent must schedule."""
        if self.scenario.scheduling != "agent":
            return self._spaces.action_for_checked(power_w)
        user = metrics.schedule(self._expected_problem(observations), power_w, self.scenario.objective)
        return self._spaces.action_for(power_w, user)
