"""A SciPy user's function, called as SciPy would call it, and its derivatives."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import _xla as xla
from jaxcg._base._xla import internals
from jaxcg._base.differences import SCHEMES, Differences

# A traced value may differ from a real one in float32 by this part of the terms that make it up.
_AGREES = 1e-5


class _Late(Exception):
    """The time has run out."""


class Caller:
    """The settings under which the solve was called, and its clock."""

    def __init__(self) -> None:
        self._errors, self._x64 = np.geterr(), internals.setting("jax_enable_x64")
        self._device = internals.setting("jax_default_device")
        self.deadline = math.inf

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with np.errstate(**self._errors), jax.enable_x64(self._x64), self.on_its_device():
            return function(*arguments)

    @contextlib.contextmanager
    def on_its_device(self) -> Iterator[None]:
        """Where the caller's JAX would run. An accelerator is not to round products there."""
        with jax.default_device(self._device), contextlib.ExitStack() as stack:
            if not xla.is_for_a_cpu():
                stack.enter_context(xla.full_precision())
            yield

    @property
    def is_late(self) -> bool:
        return time.perf_counter() >= self.deadline


class Function:
    """An objective or a constraint, as a function from a vector to a vector."""

    def __init__(
        self, fun: Any, jac: Any, args: Any, x0: np.ndarray, box: Any, least: Any, caller: Caller
    ) -> None:
        if isinstance(jac, str) and jac not in SCHEMES:
            raise ValueError(
                f"jac must be a function, True, None or one of {SCHEMES}, not {jac!r}."
            )
        self._fun, self._args, self._caller = fun, tuple(args), caller
        self.jac = jac if callable(jac) or jac is True else None
        self.differences = Differences(
            self._nearby, box, jac if isinstance(jac, str) else None, least
        )
        self.calls = self.jacobians = 0
        self._at, self._value, self._jacobian, self._traced = None, np.empty(0), None, None
        self._is_jax, self._differenced = False, 1.0
        # Whether the time ran out during differences, so that a Jacobian was not the true one.
        self.was_cut = False
        self.size = self.value(x0).size
        if self._is_jax and not jac:
            self._traced = jax.jit(jax.jacrev(lambda x: (self._of_a_tracer(x),) * 2, has_aux=True))
            self.confirm(x0)

    @property
    def is_traced(self) -> bool:
        return self._traced is not None

    def confirm(self, x: np.ndarray) -> bool:
        """Whether any trace agrees with a real call at `x`. If not, differences take its place."""
        if (traced := self._traced) is None:
            return True
        jacobian = value = np.array(np.nan)
        with contextlib.suppress(Exception), jax.enable_x64(True), self._caller.on_its_device():
            jacobian, value = jax.device_get(traced(x))
        # The real call comes last, since it replaces any tracer that the function has kept.
        self._traced = self._at = None
        real = self.value(x)
        size = abs(real) + abs(np.atleast_2d(jacobian * x)).sum(-1) + _AGREES * self._largest
        if np.all(abs(value - real) <= _AGREES * size):
            self._traced, self._jacobian = traced, jacobian
        return self.is_traced

    def value(self, x: np.ndarray) -> np.ndarray:
        if self._at is None or not np.array_equal(x, self._at):
            self._at, self._jacobian = None, None
            if self._traced is not None:
                self.calls, self.jacobians = self.calls + 1, self.jacobians + 1
                with jax.enable_x64(True), self._caller.on_its_device():
                    self._jacobian, output = jax.device_get(self._traced(x))
            else:
                output = self._called(x)
            if self.jac is True:
                (output, self._jacobian), self.jacobians = output, self.jacobians + 1
            self._is_jax, array = isinstance(output, jax.Array), np.asarray(output)
            if array.dtype == bool:
                raise TypeError("A function must return numbers, but one returned a boolean.")
            self._at, self._value = x.copy(), np.array(array, float).ravel()
            self._largest = np.maximum(getattr(self, "_largest", 0), abs(self._value))
        return self._value

    def jacobian(self, x: np.ndarray) -> Any:
        """It is sparse if the user's is."""
        value, shape = self.value(x), (self.size, x.size)
        if self._jacobian is None:
            self.jacobians += 1
            if callable(self.jac):
                self._jacobian = self._caller(self.jac, x.copy(), *self._args)
            elif np.isfinite(value).all():
                self._jacobian = self._by_differences(x, value)
            else:
                self._jacobian = np.full(shape, np.nan)
        if hasattr(self._jacobian, "tocsr") and self.size > 1:
            found = self._jacobian = self._jacobian.tocsr()  # pyright: ignore[reportAttributeAccessIssue]
        else:
            found = np.array(getattr(self._jacobian, "toarray", lambda: self._jacobian)(), float)
            found = found.reshape(shape) if found.size == math.prod(shape) else found
        if found.shape != shape:
            raise ValueError(f"jac must return shape {shape}, but returned shape {found.shape}.")
        return found

    def _by_differences(self, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        try:
            self._differenced = self.differences.jacobian(x.copy(), value)
            return self._differenced
        except _Late:
            # The solve only has to find its best point again, for which values will do.
            self.was_cut = True
            return np.broadcast_to(np.nan_to_num(self._differenced, nan=1), (self.size, x.size))

    def _called(self, x: np.ndarray) -> Any:
        self.calls += 1
        return self._caller(self._fun, x.copy(), *self._args)

    def _nearby(self, x: np.ndarray) -> np.ndarray:
        if self._caller.is_late:
            raise _Late
        return np.array(self._called(x), x.dtype).ravel()

    def _of_a_tracer(self, x: jax.Array) -> jax.Array:
        return jnp.ravel(jnp.asarray(self._fun(x, *self._args), float))
