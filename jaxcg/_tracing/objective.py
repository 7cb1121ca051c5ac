"""The user's function, traced as it is at the moment of the call."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import _xla as xla
from jaxcg._base import checks, tree
from jaxcg._base._xla import full_precision
from jaxcg._base.box import Box
from jaxcg._base.stacking import Stacking
from jaxcg._base.tree import PyTree, Scalar, Vector
from jaxcg._tracing import cost, returns
from jaxcg._tracing.arguments import Arguments
from jaxcg._tracing.traced import Traced, static, trace
from jaxcg._tracing.variables import Layout

_NOT_TRACEABLE = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)
_JITTED = type(jax.jit(abs))
_UNROLLED = (
    "fun seems to loop in Python over its data. JAX unrolls such a loop, and compiling it can take "
    "minutes. In place of sum(loss(x, row) for row in data), write "
    "jnp.sum(jax.vmap(loss, (None, 0))(x, data)). If each turn needs the last, use jax.lax.scan."
)
_LAST_READ = "_jaxcg_last_read"

# The arrays of `x0` that are not variables, and those of `args`.
Data = tuple[list[Any], list[Any]]


@jax.tree_util.register_static
class Python:
    """An objective that is never traced. What it returns is known only once it has been called."""

    def __init__(
        self, has_aux: bool, layout: Layout, args: Arguments, is_as_if_traced: bool, settings: Any
    ) -> None:
        """Unless `is_as_if_traced`, as for a user who debugs it, it gets `args` unchanged."""
        self._has_aux, self._layout, self._args = has_aux, layout, args
        self._converts = is_as_if_traced
        self._call = settings(self._evaluated)
        self.dtype: Any = None
        self.aux_structure: Any = None

    def __call__(self, x: Vector, data: Data) -> tuple[Scalar, Vector, list[Any]]:
        f, g, aux = self._call(*jax.device_put((x, data[0])), data[1])
        aux, self.aux_structure = jax.tree.flatten(aux)
        self.dtype = f.dtype
        return f, g, aux

    def _evaluated(self, x: Vector, fixed: Vector, arrays: list[Any]) -> tuple[Scalar, Any, PyTree]:
        def call(x: Vector) -> tuple[Scalar, Any]:
            with_values = lambda values: _call(self._has_aux, self._layout, x, fixed, *values)
            if self._converts:
                f, *rest = self._args.given_to(with_values, arrays)
            else:
                f, *rest = with_values(self._args.with_arrays(arrays))
            return f, rest

        with contextlib.nullcontext() if xla.is_for_a_cpu() else full_precision():
            if self._args.values[1] is not None:
                f, (g, aux) = call(x)
                return f, g, aux
            with explaining_tracing():
                (f, (_, aux)), g = jax.value_and_grad(call, has_aux=True)(x)
        return f, g, aux


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Objective:
    """A pytree whose leaves are all that the objective depends on, besides x."""

    # From the variables and `data` to the value, the gradient or None, and `aux`.
    function: Any
    data: Data
    # From the variables, `data` and v to Hv, where `function` cannot be differentiated.
    curvature: Traced | None
    # The bounds on the variables' own leaves.
    box: Box | None
    stacking: Stacking = static()
    gives_gradient: bool = static()
    # Whether the gradient is the user's own, and so may be wrong.
    supplies_gradient: bool = static()
    returned_dtype: np.dtype = static()
    aux_shapes: Any = static()
    # The coarsest rounding unit among the variables and the value.
    eps: float = static()
    # Any constraints and manifold. They lie here so that their arrays are differentiated too.
    domain: Any = None

    @property
    def value_dtype(self) -> np.dtype:
        return tree.real_dtype(self.returned_dtype)

    @property
    def value_eps(self) -> float:
        return tree.epsilon(self.returned_dtype)

    @property
    def is_python(self) -> bool:
        return isinstance(self.function, Python)

    @property
    def has_rules(self) -> bool:
        return getattr(self.function, "has_rules", False)

    @property
    def work(self) -> float:
        """The operations of a call. A gradient takes twice those of the value."""
        if not isinstance(self.function, Traced):
            return 0.0
        more = sum(function.code.cost.work for function in self._more)
        return self.function.code.cost.work * (1 if self.gives_gradient else 3) + 3 * more

    @property
    def has_loops(self) -> bool:
        """Whether the time of a call may depend on the data."""
        functions = self.function, *self._more
        return any(not isinstance(f, Traced) or f.code.cost.has_loops for f in functions)

    @property
    def _more(self) -> list[Traced]:
        return [] if self.domain is None else self.domain.functions

    @property
    def identity(self) -> Any:
        """All that the values depend on, besides x."""
        domain = self.domain and (self.domain.functions, self.domain.lower, self.domain.upper)
        return self.function, self.data, domain

    def returning(self, dtype: np.dtype) -> "Objective":
        return replace(self, returned_dtype=dtype, eps=max(self.eps, tree.epsilon(dtype)))

    def blank_aux(self) -> PyTree:
        shapes = self.aux_shapes
        return jax.tree.map(jnp.zeros_like, list(shapes) if type(shapes) is tuple else shapes)

    def evaluate(self, x: Vector) -> tuple[Scalar, Vector, list[Any]]:
        """f and g in float32 at least, with g pointing uphill for complex x too, and aux."""
        f, g, aux = self.call(self.stacking.unstack(x), self.data)
        return f.astype(self.value_dtype), tree.conj(tree.widen(self.stacking.stack(g))), aux

    def call_at(self, leaves: Vector) -> None:
        self.function(leaves, self.data)

    def hessian_times(self, x: Vector, v: Vector) -> Vector:
        stack, unstack = self.stacking.stack, self.stacking.unstack
        product = self.curvature or self._hessian_times
        Hv = product(unstack(x), self.data, unstack(tree.cast_like(v, x)))
        return tree.conj(tree.widen(stack(Hv)))

    def settled(self, x: Vector, data: Data, reads_hessian: bool) -> "Objective":
        """The objective with the user's derivative rules run now, like the rest of its code."""
        if not self.has_rules:
            return self
        # A jitted `fun` comes with the same code each time, and like `jit` we run its rules once.
        known = self.function.code.settled
        if reads_hessian not in known:
            function, _ = trace(self.call, x, data, final=True)
            both = reads_hessian and trace(self._hessian_times, x, data, x, final=True)[0]
            if any(map(checks.is_traced, jax.tree.leaves((function, both)))):
                known = {}
            known[reads_hessian] = function, both or None
        function, curvature = known[reads_hessian]
        return replace(self, function=function, curvature=curvature, gives_gradient=True)

    def call(self, leaves: Vector, data: Data) -> tuple[Scalar, Vector, list[Any]]:
        if self.gives_gradient:
            return self.function(leaves, data)

        def value(leaves: Vector) -> tuple[Scalar, list[Any]]:
            return self.function(leaves, data)[::2]

        # Derivative rules run only now.
        with _suggesting_forward_mode(), full_precision():
            (f, aux), g = jax.value_and_grad(value, has_aux=True)(leaves)
        return f, g, aux

    def _hessian_times(self, leaves: Vector, data: Data, v: Vector) -> Vector:
        with full_precision():
            return jax.jvp(lambda leaves: self.call(leaves, data)[1], (leaves,), (v,))[1]


def read(
    has_aux: bool, layout: Layout, args: Arguments, x: Vector, data: Data
) -> tuple[Objective, Any]:
    """The objective on variables like `x` and data like `data`, and the structure of its `aux`."""
    fun, jac, values = args.values
    if callable(jac) or not isinstance(fun, _JITTED):
        return _read(has_aux, layout, args, x, data)
    # JAX knows whether a jitted function would be traced again, and tells much sooner.
    with explaining_tracing(), full_precision():
        jaxpr = fun.trace(layout.build(x, data[0]), *values).jaxpr
    numbers = [repr(v) for v in (*args.others, *layout.slots) if np.isscalar(v)]
    key = (jaxpr, has_aux, jac, x, data, args.traced, layout.are_variables, numbers)
    # What was read may refer to the function, so only the function itself can keep it and be freed.
    last = vars(fun).get(_LAST_READ)
    if last is None or last[0] != key:
        last = vars(fun)[_LAST_READ] = key, _read(has_aux, layout, args, x, data)
    return last[1]


def untraced(function: Python, jac: Any, x: Vector, data: Data) -> Objective:
    """Until it is called, its value is taken to have the dtype of `x`."""
    f = jax.ShapeDtypeStruct((), tree.scalar_dtype(x))
    return replace(_objective(function, data, x, f, jac is not None, ()), gives_gradient=True)


def _read(
    has_aux: bool, layout: Layout, args: Arguments, x: Vector, data: Data
) -> tuple[Objective, Any]:
    aux_structures = []

    def direct(x: Vector, data: Data) -> tuple[Scalar, Vector | None, list[Any]]:
        def call(values: PyTree) -> tuple[Scalar, Vector | None, PyTree]:
            return _call(has_aux, layout, x, data[0], *values)

        with full_precision():
            f, g, aux = args.given_to(call, data[1])
        leaves, structure = jax.tree.flatten(aux)
        aux_structures[:] = [structure]
        return f, g, leaves

    with explaining_tracing():
        function, (f, g, aux) = trace(direct, x, data)
    if cost.is_unrolled(function.code.jaxpr):
        checks.warn(_UNROLLED)
    return _objective(function, data, x, f, g is not None, aux), aux_structures[0]


def _objective(
    function: Any, data: Data, x: Vector, f: Any, has_gradient: bool, aux: Any
) -> Objective:
    return Objective(
        function,
        data,
        curvature=None,
        box=None,
        stacking=Stacking.of(x, joins=True),
        gives_gradient=has_gradient,
        supplies_gradient=has_gradient,
        returned_dtype=f.dtype,
        aux_shapes=tuple(aux),
        eps=tree.epsilon(f.dtype, *(leaf.dtype for leaf in x)),
    )


def _call(
    has_aux: bool,
    layout: Layout,
    x: Vector,
    fixed: Vector,
    fun: Callable[..., Any],
    jac: Any,
    args: tuple[Any, ...],
) -> tuple[Scalar, Vector | None, PyTree]:
    output, g = fun(built := layout.build(x, fixed), *args), None
    if changed := layout.changed(built, fixed):
        checks.warn(
            f"fun changes {', '.join(changed[:4])}, but result.x keeps the values of x0 there. "
            "For running statistics, call the model on the data again after the solve."
        )
    if jac is True:
        output, gradient = returns.pair(output, "jac=True", "(value, gradient)")
        g = layout.read("fun, as its gradient,", gradient, x)
    f, aux = returns.value_and_aux(output, has_aux)
    if callable(jac):
        g = layout.read("jac", jac(layout.build(x, fixed), *args), x)
    return f, g, aux


@contextlib.contextmanager
def explaining_tracing(name: str = "fun (or jac)") -> Iterator[None]:
    try:
        yield
    except _NOT_TRACEABLE as error:
        raise TypeError(
            f"{name} cannot be traced by JAX: it turns an array into a NumPy array "
            "or a Python value. Write it with jax.numpy in place of numpy and math, and "
            "with jnp.where in place of `if`. The error above shows the line. "
            "To run NumPy code as it is, pass jit=False with a jac, or use jaxcg.scipy.minimize."
        ) from error


@contextlib.contextmanager
def _suggesting_forward_mode() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if "Reverse-mode differentiation does not work" not in str(error):
            raise
        raise ValueError(
            "fun holds a while_loop, or a fori_loop with a traced count, and JAX cannot take "
            "its gradient in reverse mode. Pass jac=jax.jacfwd(fun), or use lax.scan."
        ) from error
