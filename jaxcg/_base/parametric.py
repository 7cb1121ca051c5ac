"""Formulas with constants, as values that print and compare."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Concatenate, Generic, ParamSpec, Protocol, TypeVar

from jaxcg._base.checks import Check

Constants = ParamSpec("Constants")
In = TypeVar("In")
Out = TypeVar("Out")


@dataclass(frozen=True, repr=False)
class Bound(Generic[In, Out]):
    """A formula with its constants. Equal ones share a compilation; closures do not."""

    formula: Callable[..., Out]
    args: tuple[Any, ...]
    kwargs: tuple[tuple[str, Any], ...]

    def __call__(self, record: In) -> Out:
        return self.formula(record, *self.args, **dict(self.kwargs))

    def __repr__(self) -> str:
        words = [label(value) for value in self.args]
        words += [f"{key}={label(value)}" for key, value in self.kwargs]
        return f"{self.formula.__name__}({', '.join(words)})"


class _Decorator(Protocol):
    def __call__(
        self, formula: Callable[Concatenate[In, Constants], Out]
    ) -> Callable[Constants, Callable[[In], Out]]: ...


def parametric(**checks: Check) -> _Decorator:
    """Turn `formula(record, constants)` into `formula(constants)(record)`.

    `checks` are applied to the constants of those names when they are given.
    """

    def decorate(
        formula: Callable[Concatenate[In, Constants], Out],
    ) -> Callable[Constants, Callable[[In], Out]]:
        parameters = list(inspect.signature(formula).parameters.values())[1:]
        signature = inspect.Signature(parameters)

        @functools.wraps(formula)
        def bind(*args: Any, **kwargs: Any) -> Bound[In, Out]:
            try:
                given = signature.bind(*args, **kwargs)
            except TypeError as error:
                raise TypeError(f"{formula.__name__}{signature}: {error}") from None
            for name, value in given.arguments.items():
                many = signature.parameters[name].kind == inspect.Parameter.VAR_POSITIONAL
                for item in value if many else [value]:
                    checks[name](f"{formula.__name__}: {name}", item)
            given.apply_defaults()
            return Bound(formula, given.args, tuple(given.kwargs.items()))

        vars(bind).update(__signature__=signature, formula_of=formula)
        # `pickle` finds a function by this name, and the plain one now leads to `bind`.
        formula.__qualname__ += ".formula_of"
        return bind

    return decorate


def label(value: Any) -> str:
    """A short name that is the same in every process."""
    if callable(value) and not isinstance(value, Bound):
        return getattr(value, "__name__", type(value).__name__)
    return repr(value)
