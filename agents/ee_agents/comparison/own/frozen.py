"""Snapshots of a user's wrappers, which can be put around another env."""

import inspect
import io
import pickle
import types
from typing import Any

import cloudpickle
import gymnasium as gym

from ee_agents.comparison.own.adapters import MASKS, SPACE_NAMES
from ee_gym.channels.own.recording import Recording
from ee_gym.env import EEClusterEnv
from ee_gym.scenario import Scenario
from ee_gym.simulation.spaces import Spaces
from ee_gym.wrappers.layers import is_pass_through, layers_of

FREEZING_FLAGS = ("training", "_update_running_mean")
"""While these attributes are True, Stable-Baselines3's and Gymnasium's normalizers update their
statistics."""


class FrozenWrappers:
    """The wrappers of one env, without passive wrappers such as monitors and recorders.

    They are copied by pickling and not by `deepcopy`, which leaves a lambda tied to the env that it closes
    over. With `keeps_learning`, normalizers go on updating their statistics, as training needs.

    Attributes:
        kinds: the class of each layer, from the outside in; None for a layer that is left out.
        uncopied: attributes that cannot be pickled, such as an open log. The copies share them with the
            originals.
    """

    def __init__(self, env: Any, keeps_learning: bool = False) -> None:
        layers = layers_of(env)
        self.kinds = [_kind_of(wrapper) for wrapper in layers[:-1]]
        self.uncopied: list[str] = []
        self._shared: list[Any] = []
        layer_indices = {id(layer): index for index, layer in enumerate(layers)}
        states = [
            _own_state(layer, keeps_learning) if kind else _additions(layer)
            for kind, layer in zip([*self.kinds, None], layers, strict=True)
        ]
        for layer, state in zip(layers, states, strict=True):
            self._share_uncopied(layer, state, layer_indices)
        self._has_state = [bool(state) for state in states[:-1]]
        self._states = self._pickled(states, layer_indices)

    def around(self, inner: Any) -> Any:
        """Return `inner` inside fresh copies of the wrappers."""
        layers = [inner]
        for kind, has_state in zip(self.kinds[::-1], self._has_state[::-1], strict=True):
            below = layers[0]
            layers.insert(0, object.__new__(kind) if kind else gym.Wrapper(below) if has_state else below)
        shared = self._shared

        class Loader(pickle.Unpickler):
            def persistent_load(self, key: tuple[bool, int]) -> Any:
                return (layers if key[0] else shared)[key[1]]

        states = Loader(io.BytesIO(self._states)).load()
        for kind, layer, state in zip([*self.kinds, None], layers, states, strict=True):
            if kind:
                vars(layer).update(state)
            else:
                for name, value in state.items():
                    setattr(layer, name, value)
            if "class_attributes" in state:
                layer.class_attributes = dict(inspect.getmembers(type(layer)))
        return layers[0]

    def _share_uncopied(self, wrapper: Any, state: dict[str, Any], layer_indices: dict[int, int]) -> None:
        for name, value in state.items():
            try:
                self._pickled(value, layer_indices)
            except Exception:
                self._shared.append(value)
                self.uncopied.append(f"{type(wrapper).__name__}.{name}")

    def _pickled(self, value: Any, layer_indices: dict[int, int]) -> bytes:
        shared, known = self._shared, {id(one): index for index, one in enumerate(self._shared)}

        class Saver(cloudpickle.Pickler):
            def persistent_id(self, one: Any) -> tuple[bool, int] | None:
                if id(one) in layer_indices:
                    return True, layer_indices[id(one)]
                # Loading a class from a notebook or a script would rewrite the user's class in place.
                # Scenarios and stored channels never change, and may be large.
                if isinstance(one, type | types.ModuleType | Scenario | Recording) and id(one) not in known:
                    known[id(one)] = len(shared)
                    shared.append(one)
                return (False, known[id(one)]) if id(one) in known else None

        with io.BytesIO() as file:
            Saver(file).dump(value)
            return file.getvalue()


def _kind_of(wrapper: Any) -> type | None:
    """Return the class of a wrapper that is to be copied, or None for a passive wrapper.

    A wrapper that overrides neither `step` nor `reset` is copied, since it may provide methods such as masks.
    """
    kind = type(wrapper)
    passes_steps_through = any(
        issubclass(kind, base) and (kind.step, kind.reset) == (base.step, base.reset)
        for base in (gym.Wrapper, gym.vector.VectorWrapper)
    )
    return kind if passes_steps_through or not is_pass_through(wrapper) else None


def _own_state(wrapper: Any, keeps_learning: bool) -> dict[str, Any]:
    state = dict(vars(wrapper))
    state |= {flag: False for flag in FREEZING_FLAGS if state.get(flag) is True and not keeps_learning}
    return state | {cache: None for cache in ("class_attributes", "_cached_spec") if cache in state}


def _additions(layer: Any) -> dict[str, Any]:
    """Return what was assigned to a layer that is not copied: masks, or spaces as by `TimeFeatureWrapper`."""
    if not isinstance(layer, gym.Wrapper | EEClusterEnv):
        return {}
    original = Spaces(layer.scenario) if isinstance(layer, EEClusterEnv) else layer.env
    names = [name for name in SPACE_NAMES if getattr(layer, name) != getattr(original, name)]
    return {name: getattr(layer, name) for name in (*names, MASKS) if hasattr(layer, name)}
