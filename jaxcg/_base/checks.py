"""Checks of arguments, with messages that name the argument and the cause."""

import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Callable, Collection, Iterable
from typing import Any

import jax
import numpy as np

from jaxcg._base._xla.internals import is_traced as is_traced

Check = Callable[[str, Any], None]

# No single array of solver state is meant to be larger than an accelerator's memory.
_MOST_BYTES = 16 * 2**30


def number(wanted: str, holds: Callable[[float], bool]) -> Check:
    """A check for one real number. A traced value passes on shape and dtype alone."""

    def check(name: str, value: Any) -> None:
        if isinstance(value, jax.Array | np.ndarray):
            is_real = value.shape == () and value.dtype.kind not in "bc"
        else:
            is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not is_real:
            raise TypeError(f"{name} must be {wanted}, but got {describe(value)}.")
        if not is_traced(value) and not holds(float(value)):
            raise ValueError(f"{name} must be {wanted}, but got {value}.")

    return check


finite = number("a finite number", math.isfinite)
positive = number("a positive number", lambda v: 0 < v < math.inf)
nonnegative = number("a number that is not negative", lambda v: v >= 0)
finite_nonnegative = number("a finite number that is not negative", lambda v: 0 <= v < math.inf)
fraction = number("a number strictly between 0 and 1", lambda v: 0 < v < 1)


def count(least: int) -> Check:
    """A check for a whole number that is known before tracing."""

    def check(name: str, value: Any) -> None:
        wanted = f"{name} must be an int of at least {least}"
        if not isinstance(value, numbers.Integral) or isinstance(value, bool):
            raise TypeError(f"{wanted}, but got {describe(value)}.")
        if int(value) < least:
            raise ValueError(f"{wanted}, but got {value}.")

    return check


def flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, but got {describe(value)}.")


def function(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function, but got {describe(value)}.")
    refuse_uncalled(name, value)


def part(kind: type, wanted: str) -> Check:
    """A check for one of our own parts."""

    def check(name: str, value: Any) -> None:
        refuse_uncalled(name, value)
        if not isinstance(value, kind):
            raise TypeError(f"{name} must be {wanted}, but got {describe(value)}.")

    return check


def optional(check: Check) -> Check:
    return lambda name, value: None if value is None else check(name, value)


def chosen(names: Iterable[str] | None, known: Collection[str]) -> list[str]:
    """The argument `names` as a list, or all that are known if it is `None`."""
    if names is None:
        return list(known)
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        if name not in known:
            near = difflib.get_close_matches(str(name), known, n=3, cutoff=0.4)
            hint = f" Did you mean {' or '.join(map(repr, near))}?" if near else ""
            raise ValueError(f"names holds {name!r}, which is not in this set.{hint}")
    return names


def refuse_uncalled(name: str, value: Any) -> None:
    """Catch `powell` written for `powell()`."""
    home = getattr(value, "__module__", None) or ""
    makes_parts = home.startswith(("jaxcg.search", "jaxcg.precondition", "jaxcg.manifolds"))
    if hasattr(value, "formula_of") or (makes_parts and hasattr(value, "__name__")):
        maker = value.__name__
        raise TypeError(f"{name} got {maker} itself. Call it first: {maker}(...).")


def affordable(what: str, size: int, advice: str, most: int = _MOST_BYTES) -> None:
    """Refuse an array of `size` bytes that is too large to be meant."""
    if size > most:
        raise ValueError(
            f"{what} would need {size / 2**30:,.1f} GiB "
            f"(the limit is {most / 2**30:g} GiB). {advice}"
        )


def warn(text: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called into jaxcg."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("jaxcg."):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, level)


def describe(value: Any) -> str:
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return f"an array of shape {value.shape} and dtype {value.dtype}"
    text = repr(value)
    return text if len(text) <= 60 else f"a {type(value).__name__}"
