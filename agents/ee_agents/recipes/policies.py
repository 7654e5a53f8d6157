"""The recipes' policies. Their parameters are shared by the slots or by the users, or they are stock MLPs.

Users' saved models hold this module's path and the names of its public classes, so they stay here.
"""

import copy
import warnings
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3.common.policies import ActorCriticPolicy, BaseModel, BasePolicy
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.dqn.policies import DQNPolicy
from stable_baselines3.sac import policies as sac
from stable_baselines3.td3 import policies as td3
from torch import Tensor, nn

from ee_agents.env_record import EnvRecord, record_in, required_record
from ee_agents.recipes.buffers import TRAIN_ON
from ee_agents.recipes.features import can_read
from ee_agents.recipes.networks import (
    N_USER_FEATURES,
    GatedGaussian,
    PooledValue,
    UserNetworks,
    mlp,
    typical_reward,
)
from ee_agents.recipes.optimization import SlotOptimizer
from ee_agents.recipes.traceable_features import TraceableFeatures

SHARED_KEYWORDS: dict[str, Any] = {
    "net_arch": [32, 32],
    "activation_fn": nn.SiLU,
    "optimizer_class": SlotOptimizer,
    "optimizer_kwargs": None,
}
"""Saved models rely on these defaults, on the constants below and on the features, so none may change."""
LEVEL_UNIT = 0.25
"""The change in a power level, about 5 dB, that 1 stands for in PPO's output and in a critic's input."""
GATE_BIAS, GATE_SCALE, ALWAYS_ON = 2.0, 2.0, 30.0
"""PPO's logit of a slot being on is the bias plus the scale times its output, or else always on."""
ACTOR_GAIN = 0.01
"""The scale of the actors' last layer at the start, so that their initial output is near 0."""
ACTOR_ARGUMENTS = ("observation_space", "action_space", "net_arch", "activation_fn")
"""What TD3's and SAC's actors need in order to be saved alone."""


class _NamesItsEnv(BasePolicy):
    """Answers an observation that lacks the recipe's wrappers, as in `EvalCallback(env)`, with the remedy."""

    def obs_to_tensor(self, observation: Any) -> tuple[Any, bool]:
        try:
            return super().obs_to_tensor(observation)
        except ValueError as error:
            record = record_in(self.observation_space)
            if record is None or not record.wrappers:
                raise
            wrappers = " and ".join(name for name, _ in record.wrappers)
            raise ValueError(
                f"the observation has shape {np.shape(observation)}, but the model takes "
                f"{self.observation_space.shape}, since it acts behind {wrappers}; give EvalCallback or "
                "evaluate_policy the env sb3_recipe(algorithm, env)['env'], or use ee_agents.compare"
            ) from error


class _CopyableActorCritic(ActorCriticPolicy):
    """Copies leave out the last action distribution, whose gradient history makes `deepcopy` fail."""

    def __getstate__(self) -> dict[str, Any]:
        action_dist: Any = copy.copy(self.action_dist)
        action_dist.distribution = None
        return super().__getstate__() | {"action_dist": action_dist}


class MlpPPOPolicy(_NamesItsEnv, _CopyableActorCritic):
    pass


class MlpTD3Policy(_NamesItsEnv, td3.TD3Policy):
    pass


class MlpSACPolicy(_NamesItsEnv, sac.SACPolicy):
    pass


class MlpDQNPolicy(_NamesItsEnv, DQNPolicy):
    pass


MLP_POLICIES: dict[type, type] = {
    ActorCriticPolicy: MlpPPOPolicy,
    td3.TD3Policy: MlpTD3Policy,
    sac.SACPolicy: MlpSACPolicy,
    DQNPolicy: MlpDQNPolicy,
}
"""The subclass that a recipe uses for each algorithm's "MlpPolicy". It acts and learns in the same way."""


class _RecipePolicy(_NamesItsEnv):
    """Checks `policy_kwargs` and the spaces, and fills in the defaults."""

    defaults: dict[str, Any]

    def __init__(
        self, observation_space: Box, action_space: Box, lr_schedule: Schedule, **given: Any
    ) -> None:
        if given.pop("use_sde", False):
            raise ValueError("use_sde=True does not work with the recipe's policy; leave it out")
        if unknown := given.keys() - self.defaults.keys():
            raise ValueError(
                f"policy_kwargs has {', '.join(sorted(unknown))}, which the recipe's policy cannot use; "
                f"it takes {', '.join(self.defaults)}"
            )
        if given.get("optimizer_kwargs") and not given.get("optimizer_class"):
            raise ValueError("the recipe's optimizer takes no optimizer_kwargs; give an optimizer_class too")
        self._check_spaces(observation_space, action_space)
        self._given = {name: value for name, value in given.items() if value is not None}
        super().__init__(observation_space, action_space, lr_schedule, **self.defaults | self._given)

    def _check_spaces(self, observation_space: Box, action_space: Box) -> None:
        raise NotImplementedError

    def _get_constructor_parameters(self) -> dict[str, Any]:
        spaces = {"observation_space": self.observation_space, "action_space": self.action_space}
        return spaces | {"lr_schedule": self._dummy_schedule} | self._given


def _ppo_widths(net_arch: Any) -> tuple[list[int], list[int]]:
    """The hidden layers of the actor and of the critic."""
    widths = net_arch if isinstance(net_arch, dict) else dict.fromkeys(("pi", "vf"), net_arch)
    if unknown := widths.keys() - {"pi", "vf"}:
        raise ValueError(f"net_arch has {sorted(unknown)}, but PPO's takes the keys 'pi' and 'vf'")
    return widths.get("pi", []), widths.get("vf", [])


class UserPPOPolicy(_RecipePolicy, _CopyableActorCritic):
    """For minimum rates behind `UserPrices`. The users share the networks and the standard deviation."""

    defaults = SHARED_KEYWORDS | {"log_std_init": -1.5}
    mlp_extractor: Any
    value_net: Any
    optimizer_class: Any

    def _check_spaces(self, observation_space: Box, action_space: Box) -> None:
        n_users = action_space.shape[0] if isinstance(action_space, Box) else 0
        if (observation_space.shape, action_space.shape) != ((N_USER_FEATURES * n_users + 1,), (n_users,)):
            raise ValueError(
                "env must have the spaces of UserPrices, for which the recipe's policy is made; leave out "
                "any wrapper that changes them, or override policy with 'MlpPolicy'"
            )

    def _build(self, lr_schedule: Schedule) -> None:
        self.mlp_extractor = UserNetworks(*_ppo_widths(self.net_arch), self.activation_fn, ACTOR_GAIN)
        self.action_net = self.value_net = nn.Identity()
        self.log_std = nn.Parameter(torch.tensor([float(self.log_std_init)]))
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)


class SlotPolicy(_RecipePolicy):
    """The base of the full-buffer policies, which read the record of their env."""

    read_settings = ("objective", "constraint", "p_max_dbm", "static_power_w", "amplifier_factor", "weights")
    """The settings that keep their values from training, in whichever env the policy is evaluated."""

    def _check_spaces(self, observation_space: Box, action_space: Box) -> None:
        if not can_read(required_record(observation_space), observation_space, action_space):
            raise ValueError(
                "env must have the spaces of a full-buffer env with scheduling='rule', for which the "
                "recipe's policy is made; pass your env to sb3_recipe"
            )

    def load_state_dict(self, *args: Any, **kwargs: Any) -> Any:
        try:
            return super().load_state_dict(*args, **kwargs)
        except RuntimeError as error:
            error.add_note(
                "The weights need the same net_arch and the same inputs. The inputs depend on the numbers of "
                "cells and users, on stale CSI, and on which constants differ between slots, as the static "
                "powers do in Sum-EE and Prod-EE but not in GEE. If they differ, train a new model."
            )
            raise


class SlotObservations(Box):
    """The observation space of a recipe whose policy reads the env's constants from the space's record.

    `load(path, env)` and `set_env` keep a model's own space, and only compare it with the env's. So this
    comparison is the one moment at which the user can be told that the two records differ.
    """

    def __eq__(self, other: Any) -> bool:
        is_equal = super().__eq__(other)
        ours, theirs = record_in(self), record_in(other)
        if is_equal and ours and theirs and (changed := _changed_constants(ours, theirs)):
            warnings.warn(
                f"the model and the env differ in {', '.join(changed)}, and the model keeps the values of "
                f"its training; {TRAIN_ON}",
                stacklevel=2,
            )
        return is_equal


def _changed_constants(one: EnvRecord, other: EnvRecord) -> list[str]:
    changed = [name for name in SlotPolicy.read_settings if one.settings[name] != other.settings[name]]
    if one.serving != other.serving:
        changed.append("the users' stations")
    if one.report_trust != other.report_trust:
        changed.append("the staleness of the reports")
    return changed


class SlotPPOPolicy(SlotPolicy, ActorCriticPolicy):
    defaults = SHARED_KEYWORDS | {"log_std_init": -2.0}
    value_net: Any
    optimizer_class: Any

    def _build(self, lr_schedule: Schedule) -> None:
        record = required_record(self.observation_space)
        pi, vf = _ppo_widths(self.net_arch)
        self.slots = TraceableFeatures(record)
        self.action_net = mlp([self.slots.n_features, *pi, 2], self.activation_fn, ACTOR_GAIN)
        self.value_net = PooledValue(self.slots.n_features, vf, self.activation_fn, typical_reward(record))
        # Fixed, since a learnt standard deviation shrinks until the critic's error dominates the advantages.
        self.register_buffer("log_std", torch.tensor(float(self.log_std_init)))
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        features = self.slots(obs).features
        distribution = self._distribution(features)
        actions = distribution.get_actions(deterministic)
        return actions, self.value_net(features), distribution.log_prob(actions)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if self.training and len(obs) == 1:  # Models of earlier releases have no buffer that refuses this.
            warnings.warn(f"updates on a single frame ruin the model; {TRAIN_ON}", stacklevel=2)
        features = self.slots(obs).features
        distribution = self._distribution(features)
        return self.value_net(features), distribution.log_prob(actions), distribution.entropy()

    def get_distribution(self, obs: Any) -> GatedGaussian:
        return self._distribution(self.slots(obs).features)

    def predict_values(self, obs: Any) -> Tensor:
        return self.value_net(self.slots(obs).features)

    def _distribution(self, features: Tensor) -> GatedGaussian:
        level, gate = self.action_net(features).unbind(dim=-1)
        mean = self.slots.reference_level + LEVEL_UNIT * level
        on_logit = GATE_BIAS + GATE_SCALE * gate
        if self.slots.lowest_level > -1:  # No slot may be off.
            mean, on_logit = mean.clamp(min=float(self.slots.lowest_level)), torch.full_like(gate, ALWAYS_ON)
        return GatedGaussian(mean, self.log_std, on_logit)


class _Critics(BaseModel):
    """Replaces `ContinuousCritic`. A slot's input ends with its own and its neighbours' levels."""

    def __init__(
        self, observation_space: Box, action_space: Box, widths: list[int], activation_fn: Any, count: int
    ) -> None:
        super().__init__(observation_space, action_space)
        record = required_record(observation_space)
        self.slots = TraceableFeatures(record)
        n_inputs = self.slots.n_features + self.slots.n_stations
        self.q_networks = nn.ModuleList(
            PooledValue(n_inputs, widths, activation_fn, typical_reward(record)) for _ in range(count)
        )

    def forward(self, obs: Tensor, actions: Tensor) -> tuple[Tensor, ...]:
        inputs = self._inputs(obs, actions)
        return tuple(network(inputs) for network in self.q_networks)

    def q1_forward(self, obs: Tensor, actions: Tensor) -> Tensor:
        return self.q_networks[0](self._inputs(obs, actions))

    def _inputs(self, obs: Tensor, actions: Tensor) -> Tensor:
        features, neighbours = self.slots(obs)
        levels = (actions - self.slots.reference_level) / LEVEL_UNIT
        return torch.cat([features, levels.gather(1, neighbours.flatten(1)).view(neighbours.shape)], dim=-1)


class _Levels(nn.Module):
    """Each slot's level before the tanh, and any further outputs, each shaped (B, slots)."""

    def __init__(self, observation_space: Box, widths: list[int], activation_fn: Any, n_outputs: int) -> None:
        super().__init__()
        self.slots = TraceableFeatures(required_record(observation_space))
        self.layers = mlp([self.slots.n_features, *widths, n_outputs], activation_fn, ACTOR_GAIN)

    def forward(self, obs: Tensor) -> tuple[Tensor, ...]:
        level, *others = self.layers(self.slots(obs).features).unbind(dim=-1)
        # At the limit itself the tanh would pass no gradient.
        return self.slots.reference_level.clamp(-0.9, 0.9).atanh() + level, *others


class _TD3Actor(td3.Actor):
    def __init__(
        self, observation_space: Box, action_space: Box, net_arch: list[int], activation_fn: Any
    ) -> None:
        super().__init__(observation_space, action_space, [], nn.Identity(), 1, activation_fn)
        del self.mu
        self.net_arch = net_arch
        self.levels = _Levels(observation_space, net_arch, activation_fn, 1)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ACTOR_ARGUMENTS}

    def forward(self, obs: Tensor) -> Tensor:
        return self.levels(obs)[0].tanh()


class _SACActor(sac.Actor):
    def __init__(
        self,
        observation_space: Box,
        action_space: Box,
        net_arch: list[int],
        activation_fn: Any,
        log_std_init: float,
    ) -> None:
        super().__init__(observation_space, action_space, [], nn.Identity(), 1, activation_fn)
        del self.mu, self.log_std
        self.net_arch, self.log_std_init = net_arch, log_std_init
        self.levels = _Levels(observation_space, net_arch, activation_fn, 2)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*ACTOR_ARGUMENTS, "log_std_init")}

    def forward(self, obs: Any, deterministic: bool = False) -> Tensor:
        # The library's distribution checks its arguments' values, which torch's exporter cannot follow.
        return self.levels(obs)[0].tanh() if deterministic else super().forward(obs)

    def get_action_dist_params(self, obs: Any) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        mean, log_std = self.levels(obs)
        return mean, (self.log_std_init + log_std).clamp(sac.LOG_STD_MIN, sac.LOG_STD_MAX), {}


class _OffPolicy(SlotPolicy):
    """One critic is the default: a second only limits overestimation in bootstrapping, and gamma is 0."""

    observation_space: Any
    action_space: Any
    activation_fn: Any
    actor_kwargs: dict[str, Any]
    critic_kwargs: dict[str, Any]

    def make_critic(self, features_extractor: Any = None) -> Any:
        widths, count = self.critic_kwargs["net_arch"], self.critic_kwargs["n_critics"]
        return _Critics(self.observation_space, self.action_space, widths, self.activation_fn, count)


class SlotTD3Policy(_OffPolicy, td3.TD3Policy):
    defaults = SHARED_KEYWORDS | {"n_critics": 1}

    def make_actor(self, features_extractor: Any = None) -> td3.Actor:
        widths = self.actor_kwargs["net_arch"]
        return _TD3Actor(self.observation_space, self.action_space, widths, self.activation_fn)


class SlotSACPolicy(_OffPolicy, sac.SACPolicy):
    defaults = SHARED_KEYWORDS | {"n_critics": 1, "log_std_init": -1.0}

    def make_actor(self, features_extractor: Any = None) -> sac.Actor:
        widths, log_std_init = self.actor_kwargs["net_arch"], self.actor_kwargs["log_std_init"]
        return _SACActor(self.observation_space, self.action_space, widths, self.activation_fn, log_std_init)
