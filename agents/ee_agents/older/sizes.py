"""The older algorithms' checks that their hyperparameters fit in memory, before any of it is allocated.

Each check counts the largest arrays of an update, in float32 values. It leaves the smaller arrays out, so
that what it refuses needs more memory than the limit.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from ee_agents.learning.hyperparameters import dense_weights
from ee_agents.learning.learner import SHORT_EPISODE_FRAMES
from ee_agents.older.flat.learners import FlatPpo
from ee_agents.older.graph.features import N_EDGES, N_FEATURES
from ee_agents.older.graph.network import MESSAGE, STATE
from ee_agents.older.pricing.drops import N_DECISIONS, REPLICAS
from ee_agents.older.pricing.features import UserView
from ee_agents.older.pricing.learner import PricingPpo
from ee_agents.older.station.features import StationView
from ee_agents.older.station.learner import SleepPpo, StationPpo
from ee_agents.older.subcarrier.features import SubcarrierFeatures, subcarrier_action_size
from ee_agents.older.subcarrier.learner import MODES, PAIRS, MixturePpo
from ee_baselines.policies.validation import batch_size
from ee_gym.scenario import Scenario
from ee_gym.simulation.spaces import Spaces

Options = Mapping[str, Any]

MAX_HIDDEN_WEIGHTS = 2**26
"""The limit on the weights between one network's hidden layers. Five layers of 4096 units reach it."""
MAX_UPDATE_GIB = 8
"""The limit on the memory of the networks, a rollout and a minibatch together."""
MAX_BUFFER_GIB = 32
"""A replay buffer takes its memory only as it fills, and most runs end long before a large one is full."""
COPIES_OF_WEIGHTS = 4
"""A weight, its gradient, its momentum and its frozen copy."""
SILU_COPIES = 2
"""The backward pass keeps the input of SiLU and its output. Of ReLU and tanh it keeps only the output."""


def check_ppo(scenario: Scenario, options: Options) -> None:
    by_task = {
        "full_buffers": _check_mixture_ppo,
        "traffic": _check_station_ppo,
        "sleep": _check_station_ppo,
        "min_rates": _check_pricing_ppo,
    }
    by_task[scenario.task.name](scenario, options)


def _check_mixture_ppo(scenario: Scenario, options: Options) -> None:
    n_features, n_actions = SubcarrierFeatures(scenario).size, subcarrier_action_size(scenario)
    widths, n_outputs = options["net_arch"], MODES * (1 + n_actions)
    n_samples = options["n_steps"] * max(MixturePpo.rollout_subcarriers, scenario.n_subcarriers)
    sample = n_features + PAIRS * (2 * n_actions + 5)
    # `batch_size` counts every replica, and the network runs once for all replicas of a subcarrier.
    in_batch = _minibatch(options, n_samples * 2 * PAIRS) // (2 * PAIRS)
    _check_memory(
        options,
        ("n_steps", "batch_size", "net_arch"),
        _network(n_features, widths, n_outputs)
        + 2 * n_samples * sample  # The steps, and their concatenation.
        + in_batch * (sample + SILU_COPIES * sum(widths) + n_outputs),
    )


def _check_station_ppo(scenario: Scenario, options: Options) -> None:
    view, widths = StationView(scenario), options["net_arch"]
    n_drops = (SleepPpo if scenario.task.name == "sleep" else StationPpo).n_drops
    n_samples = options["n_steps"] * batch_size(scenario, n_drops) * scenario.n_cells
    network = _network(view.n_features, widths, view.n_controls)
    activations = _minibatch(options, n_samples) * SILU_COPIES * sum(widths)
    _check_memory(
        options,
        ("n_steps", "batch_size", "net_arch"),
        2 * (network + activations) + n_samples * (view.n_features + view.n_controls),  # Actor and critic.
    )


def _check_pricing_ppo(scenario: Scenario, options: Options) -> None:
    widths = options["net_arch"]
    n_samples = N_DECISIONS * batch_size(scenario, PricingPpo.n_drops) * REPLICAS * len(scenario.serving)
    _check_memory(
        options,
        ("batch_size", "net_arch"),
        _network(UserView.n_features, widths, UserView.n_controls)
        + _minibatch(options, n_samples) * SILU_COPIES * sum(widths),
    )


def check_hybrid(scenario: Scenario, options: Options) -> None:
    n_subcarriers, n_cells, n_users = scenario.shape
    n_features, widths = SubcarrierFeatures(scenario).size, options["net_arch"]
    n_outputs = options["proposals"] * n_cells
    proposals = 4 * n_outputs  # As outputs, as levels, as powers, and their gradient.
    # An episode's frames, as float64 gains and as observations, and the present frame's 5 further copies.
    channels = (3 * (SHORT_EPISODE_FRAMES + 1) + 5) * n_cells * n_users
    activations = SILU_COPIES * sum(widths) + 2 * max(widths)  # With one layer's two gradients.
    in_batch = max(options["batch_size"], n_subcarriers)
    _check_memory(
        options,
        ("batch_size", "net_arch", "proposals"),
        _network(n_features, widths, n_outputs)
        + in_batch * (channels + 2 * n_features + activations + proposals),
    )


def check_graph(scenario: Scenario, options: Options) -> None:
    """A layer's width sizes only that layer's own small matrices, so the activations are what counts."""
    n_subcarriers, n_cells, _ = scenario.shape
    n_nodes = max(options["batch_size"] // 2, n_subcarriers) * n_cells  # A step has two half batches.
    inputs_and_edges = 2 * N_FEATURES + STATE + N_EDGES * (MESSAGE + n_cells)
    per_node = sum(inputs_and_edges + SILU_COPIES * width for width in options["net_arch"])
    _check_memory(options, ("batch_size", "net_arch"), n_nodes * per_node)


def check_flat_ppo(scenario: Scenario, options: Options) -> None:
    (n_inputs, n_actions), widths = _flat_sizes(scenario), options["net_arch"]
    n_samples = options["n_steps"] * FlatPpo.n_envs
    _check_memory(
        options,
        ("n_steps", "batch_size", "net_arch"),
        2 * _network(n_inputs, widths, n_actions)  # The actor and the critic.
        + n_samples * (n_inputs + n_actions)
        + _minibatch(options, n_samples) * (n_inputs + 2 * sum(widths)),
    )


def check_off_policy(scenario: Scenario, options: Options) -> None:
    (n_inputs, n_actions), widths = _flat_sizes(scenario), options["net_arch"]
    transition = 2 * n_inputs + n_actions
    _check_memory(options, ("buffer_size",), options["buffer_size"] * transition, MAX_BUFFER_GIB)
    n_networks = 3  # The actor and two critics.
    _check_memory(
        options,
        ("batch_size", "net_arch"),
        n_networks * _network(n_inputs, widths, n_actions)
        + options["batch_size"] * (transition + 2 * (n_inputs + n_actions) + n_networks * sum(widths)),
    )


def _check_memory(
    options: Options, names: Sequence[str], n_values: int, limit_gib: float = MAX_UPDATE_GIB
) -> None:
    """Refuse the hyperparameters `names` if the `n_values` float32 values that they need exceed the limit."""
    needed_gib = 4 * n_values / 2**30
    if needed_gib > limit_gib:
        sizes = ", ".join(f"{name}={options[name]}" for name in names if options[name] is not None)
        raise ValueError(
            f"training with {sizes} is too large for this env: it needs over {needed_gib:,.1f} GiB, "
            f"and the limit is {limit_gib:g} GiB"
        )


def _flat_sizes(scenario: Scenario) -> tuple[int, int]:
    """Return the sizes of an observation and of an action."""
    spaces = Spaces(scenario)
    return len(spaces.observation_space.low), spaces.action_size


def _minibatch(options: Options, n_samples: int) -> int:
    """Return the samples in one of PPO's minibatches, which cannot exceed its rollout of `n_samples`."""
    return min(options["batch_size"] or n_samples // 4, n_samples)


def _network(n_inputs: int, widths: Sequence[int], n_outputs: int) -> int:
    """Return the values that a perceptron takes in training, after checking the number of its weights."""
    hidden = dense_weights(widths)
    if hidden > MAX_HIDDEN_WEIGHTS:
        raise ValueError(
            f"net_arch={list(widths)} is too large: its hidden layers have {hidden:,} weights, "
            f"and the limit is {MAX_HIDDEN_WEIGHTS:,}; use fewer or narrower layers"
        )
    return COPIES_OF_WEIGHTS * (n_inputs * widths[0] + hidden + widths[-1] * n_outputs)
