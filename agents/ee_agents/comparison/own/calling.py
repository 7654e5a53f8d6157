"""Asking a user's function, model or torch module for one action."""

import contextlib
import copyreg
import inspect
import io
import pickle
import sys
from collections.abc import Iterator
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np

from ee_agents.comparison.own.adapters import MASK_NAMES, Timestep

SB3_KEYWORDS = {"state", "episode_start", "deterministic"}
NAMED_KEYWORDS = {"info", *MASK_NAMES}
"""These go only to a parameter of that name, since `**kwargs` may drop them or pass them to a model that
rejects them."""


class Caller:
    """A user's agent behind one interface, which passes the keywords that it takes and reads its output.

    Attributes:
        owner: the agent, or the model whose `predict` it is.
        has_unused_output: whether the agent has returned anything but an action, its state and None.
    """

    def __init__(self, agent: Any) -> None:
        self._agent = agent
        self.owner = agent.__self__ if inspect.ismethod(agent) and agent.__name__ == "predict" else agent
        self._is_module = _is_module(agent) and not hasattr(agent, "predict")
        if not callable(self._function):
            raise TypeError(f"must be a name, a path, a function or have predict, got {agent!r}")
        self._keywords = _keywords_taken(
            agent.forward if self._is_module else self._function, not self._is_module
        )
        self.takes_masks = not self._keywords.isdisjoint(MASK_NAMES)
        self.takes_info = "info" in self._keywords
        self.has_unused_output = False
        self._form: int | None = None

    def __call__(
        self, timestep: Timestep, masks: Any, state: Any, space: gym.Space, is_start: bool
    ) -> tuple[Any, Any]:
        """Return the agent's action in `space`, and its recurrent state for the next call."""
        offered = {"state": state, "episode_start": np.array([is_start]), "deterministic": True}
        offered |= {"info": timestep.info} | ({} if masks is None else dict.fromkeys(MASK_NAMES, masks))
        keywords = {name: offered[name] for name in self._keywords if name in offered}
        answer = (
            self._forward(timestep.observation, keywords)
            if self._is_module
            else self._function(timestep.observation, **keywords)
        )
        action, *others = answer if _has_several_outputs(answer, space) else (answer,)
        state = others.pop(0) if others and "state" in self._keywords else None
        self.has_unused_output |= any(other is not None for other in others)
        return (action.detach().cpu().numpy() if hasattr(action, "detach") else action), state

    @contextlib.contextmanager
    def evaluating(self) -> Iterator[None]:
        """Put the agent's torch modules in evaluation mode, and restore their modes afterwards."""
        owner = getattr(self._agent, "__self__", self._agent)
        modules: list[Any] = [one for one in (owner, getattr(owner, "policy", None)) if _is_module(one)]
        modes = [(part, part.training) for module in modules for part in module.modules()]
        for module in modules:
            module.eval()
        try:
            yield
        finally:
            for part, mode in modes:
                part.training = mode

    @property
    def _function(self) -> Any:
        return getattr(self._agent, "predict", self._agent)

    def _forward(self, observation: Any, keywords: dict[str, Any]) -> Any:
        """Call a torch module with a tensor, else with a batch of size 1, else with the NumPy array.

        Later calls use the first form that worked.
        """
        import torch

        like = next(self._agent.parameters(), torch.empty(0, dtype=torch.float32))
        tensor = torch.as_tensor(np.array(observation)).to(like)
        masks = {
            name: torch.as_tensor(np.array(keywords[name]), device=like.device)
            for name in keywords.keys() & MASK_NAMES
        }
        batch = tensor[None], {name: mask[None] for name, mask in masks.items()}
        forms: list[tuple[Any, dict[str, Any]]] = [(tensor, masks), batch, (observation, {})]
        errors = []
        for form in range(len(forms)) if self._form is None else [self._form]:
            try:
                answer, self._form = self._agent(forms[form][0], **keywords | forms[form][1]), form
            except (RuntimeError, TypeError, ValueError, IndexError, AttributeError) as error:
                errors.append(error)
            else:
                if form != 1:
                    return answer
                return (answer[0][0], *answer[1:]) if isinstance(answer, tuple) else answer[0]
        if errors[1:] and str(errors[1]) != str(errors[0]):
            errors[0].add_note(f"Given a batch of one observation, the module raised {errors[1]!r}.")
        raise errors[0]

    def __reduce__(self) -> tuple[Any, ...]:
        with io.BytesIO() as file:
            _LeanPickler(file).dump(self._agent)
            return _caller_of, (file.getvalue(),)


def _has_several_outputs(answer: Any, space: gym.Space) -> bool:
    """Whether `answer` is a tuple that starts with the action, rather than an action that is a tuple."""
    if not isinstance(answer, tuple) or not answer:
        return False
    if isinstance(space, gym.spaces.Tuple):
        return isinstance(answer[0], tuple | list) and len(answer[0]) == len(space)
    return not space.shape or space.shape != (len(answer), *np.shape(answer[0])) or answer[-1] is None


def _caller_of(pickled_agent: bytes) -> Caller:
    return Caller(pickle.loads(pickled_agent))


class _LeanPickler(cloudpickle.Pickler):
    """A pickler that omits a Stable-Baselines3 model's buffers, open logs and subprocesses."""

    def reducer_override(self, one: Any) -> Any:
        if not is_sb3_model(one):
            return super().reducer_override(one)
        state = vars(one) | dict.fromkeys(("_logger", "replay_buffer", "rollout_buffer"))
        try:
            pickle.loads(cloudpickle.dumps(state["env"]))  # Some vector wrappers fail only to load.
        except Exception:
            state["env"] = None
        return vars(copyreg)["__newobj__"], (type(one),), state


def is_sb3_model(one: Any) -> bool:
    base = sys.modules.get("stable_baselines3.common.base_class")  # If it is not imported, this is no model.
    return base is not None and isinstance(one, base.BaseAlgorithm)


def _is_module(one: Any) -> bool:
    return "torch" in sys.modules and isinstance(one, sys.modules["torch"].nn.Module)


def _keywords_taken(function: Any, trusts_kwargs: bool) -> set[str]:
    """Return the keywords to pass to `function`, whose first parameter is always the observation."""
    try:
        first, *others = inspect.signature(function).parameters.values()
    except ValueError:  # It has no parameter, or like some built-in callables no signature.
        return set()
    # A default of the user's own, as in `lambda obs, info=table:`, is left alone.
    unset = {other.name for other in others if other.default is other.empty or other.default is None}
    named = SB3_KEYWORDS & {other.name for other in others} | NAMED_KEYWORDS & unset
    if trusts_kwargs and any(other.kind is other.VAR_KEYWORD for other in others):
        return named | SB3_KEYWORDS - {first.name}
    return named
