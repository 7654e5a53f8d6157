"""Letting one name wrap both the Gymnasium env and the PettingZoo env."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

Wrapper = TypeVar("Wrapper", bound=type)


def around_parallel_env(make: Callable[..., Any]) -> Callable[[Wrapper], Wrapper]:
    """Decorate a Gymnasium wrapper, so that given a PettingZoo env it returns `make(env, ...)` instead.

    `help`, `inspect.signature` and editors still see the arguments of the wrapper's `__init__`.
    """

    def decorate(wrapper: Any) -> Any:
        # Subclasses pass arguments of their own, and copying and unpickling pass none.
        def new(cls: type, env: Any = None, *args: Any, **kwargs: Any) -> Any:
            if cls is wrapper and hasattr(env, "possible_agents"):
                return make(env, *args, **kwargs)
            return super(wrapper, cls).__new__(cls)

        new.__signature__ = inspect.signature(wrapper.__init__)  # type: ignore[attr-defined]
        new.__name__ = "__new__"
        wrapper.__new__ = staticmethod(new)
        return wrapper

    return decorate
