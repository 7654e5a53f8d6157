"""Copies of wrappers as they stand, to be put around another env."""

import inspect
import io
import pickle
import types
from typing import Any

import cloudpickle

from ee_gym.channels.own.recording import Recording
from ee_gym.scenario import Scenario
from ee_gym.wrappers.layers import is_onlooker, layers_of

FREEZING_FLAGS = ("training", "_update_running_mean")
"""The attributes by which Stable-Baselines3's and Gymnasium's normalizers go on learning."""


class FrozenWrappers:
    """The wrappers of one env, without those that only look on, such as monitors and recorders.

    They are copied by pickling and not by `deepcopy`, which leaves a lambda tied to the env that it closes
    over.

    Attributes:
        kinds: the class of each layer, from the outside in; None for one that is left out.
        uncopied: attributes that no pickle takes, such as an open log. The copies share them with the
            originals.
    """

    def __init__(self, env: Any) -> None:
        layers = layers_of(env)
        self.kinds = [None if is_onlooker(wrapper) else type(wrapper) for wrapper in layers[:-1]]
        self.uncopied: list[str] = []
        self._shared: list[Any] = []
        places = {id(layer): index for index, layer in enumerate(layers)}
        states = [
            self._state_of(layer, places) if kind else {}
            for kind, layer in zip(self.kinds, layers, strict=False)
        ]
        self._states = self._pickled(states, places)

    def around(self, inner: Any) -> Any:
        layers = [inner]
        for kind in reversed(self.kinds):
            layers.insert(0, object.__new__(kind) if kind else layers[0])
        shared = self._shared

        class Loader(pickle.Unpickler):
            def persistent_load(self, key: tuple[bool, int]) -> Any:
                return (layers if key[0] else shared)[key[1]]

        for layer, state in zip(layers, Loader(io.BytesIO(self._states)).load(), strict=False):
            vars(layer).update(state)
            if "class_attributes" in state:
                layer.class_attributes = dict(inspect.getmembers(type(layer)))
        return layers[0]

    def _state_of(self, wrapper: Any, places: dict[int, int]) -> dict[str, Any]:
        state = dict(vars(wrapper))
        state |= {flag: False for flag in FREEZING_FLAGS if state.get(flag) is True}
        state |= {cache: None for cache in ("class_attributes", "_cached_spec") if cache in state}
        for name, value in state.items():
            try:
                self._pickled(value, places)
            except Exception:
                self._shared.append(value)
                self.uncopied.append(f"{type(wrapper).__name__}.{name}")
        return state

    def _pickled(self, value: Any, places: dict[int, int]) -> bytes:
        shared, known = self._shared, {id(one): index for index, one in enumerate(self._shared)}

        class Saver(cloudpickle.Pickler):
            def persistent_id(self, one: Any) -> tuple[bool, int] | None:
                if id(one) in places:
                    return True, places[id(one)]
                # Loading a class from a notebook or a script would rewrite the user's class in place.
                # Scenarios and stored channels never change, and may be large.
                if isinstance(one, type | types.ModuleType | Scenario | Recording) and id(one) not in known:
                    known[id(one)] = len(shared)
                    shared.append(one)
                return (False, known[id(one)]) if id(one) in known else None

        with io.BytesIO() as file:
            Saver(file).dump(value)
            return file.getvalue()
