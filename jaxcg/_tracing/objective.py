"""The user's function, traced as it is at the moment of the call."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import _xla as xla
from jaxcg._base import checks, tree
from jaxcg._base._xla import full_precision
from jaxcg._base.box import Box
from jaxcg._base.stacking import Stacking
from jaxcg._base.tree import PyTree, Scalar, Vector
from jaxcg._tracing import cost, module_state, returns
from jaxcg._tracing.arguments import Arguments
from jaxcg._tracing.module_state import Writes, Written
from jaxcg._tracing.traced import Traced, static, trace
from jaxcg._tracing.variables import Layout, mutable_leaves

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
# The value, the gradient if the user gives one, `aux`, and the state that `fun` has replaced.
_Returned = tuple[Scalar, Any, PyTree, Written]


class TracedFun(NamedTuple):
    """What tracing `fun` has found."""

    objective: "Objective"
    aux_structure: Any
    writes: Writes | None


class _Caller:
    """It calls `fun` and `jac` on the user's trees, and checks what they return."""

    def __init__(self, has_aux: bool, layout: Layout, args: Arguments) -> None:
        self._has_aux, self._layout = has_aux, layout
        # For each leaf that `fun` could replace, its place in the state.
        self._in_x0 = {leaf: place for place, leaf in enumerate(layout.fixed_leaves)}
        mutable, first = mutable_leaves(args.values[2]), len(jax.tree.leaves(args.values[:2]))
        places = enumerate((leaf - first for leaf in args.array_leaves), len(self._in_x0))
        self._in_args = {leaf: place for place, leaf in places if leaf in mutable}

    def __call__(self, x: Vector, fixed: Vector, values: PyTree) -> _Returned:
        """`values` are `fun`, `jac`, `args` and any rows, with this call's arrays in them."""
        (fun, jac, args, *rows), layout = values, self._layout
        built = layout.build(x, fixed)
        in_x0 = module_state.watching("x0", built, self._in_x0)
        in_args = module_state.watching("args", args, self._in_args)
        output, g = fun(built, *rows, *args), None
        written = in_x0() | in_args()
        if jac is True:
            output, gradient = returns.pair(output, "jac=True", "(value, gradient)")
            g = layout.read("fun, as its gradient,", gradient, x)
        f, aux = returns.value_and_aux(output, self._has_aux)
        if callable(jac):
            g = layout.read("jac", jac(layout.build(x, fixed), *rows, *args), x)
        return f, g, aux, written


@jax.tree_util.register_static
class Python:
    """An objective that is never traced. What it returns is known only once it has been called."""

    is_python = True

    def __init__(
        self, has_aux: bool, layout: Layout, args: Arguments, is_as_if_traced: bool, settings: Any
    ) -> None:
        """Unless `is_as_if_traced`, as for a user who debugs it, it gets `args` unchanged."""
        self._caller, self._args = _Caller(has_aux, layout, args), args
        self._converts = is_as_if_traced
        self._call, self._value = settings(self._evaluated), settings(self._called)
        self.dtype: Any = None
        self.aux_structure: Any = None
        # Whether `fun` changes the state of a module.
        self.writes = False

    def __call__(self, x: Vector, data: Data) -> tuple[Scalar, Vector, list[Any]]:
        x, fixed = jax.device_put((x, data[0]))
        f, g, aux, written = self._call(x, fixed, data[1])
        if written and not self.writes:
            self.writes = True
            self._written(x, (fixed, data[1]))
        aux, self.aux_structure = jax.tree.flatten(aux)
        self.dtype = f.dtype
        return f, g, aux

    def value(self, x: Vector, data: Data) -> tuple[Scalar, list[Any]]:
        """The value and `aux` alone."""
        f, _, aux, _ = self._value(*jax.device_put((x, data[0])), data[1])
        return f, jax.tree.leaves(aux)

    def settled(self, x: Vector, data: Data) -> list[Any]:
        """The arrays of `x0` that are not variables, after endless calls of `fun` at `x`."""
        x, fixed = jax.device_put((x, data[0]))
        keys = [key for key in self._written(x, (fixed, data[1])) if key[0] < len(fixed)]

        def call(fixed: list[Any]) -> list[Any]:
            written = self._value(x, fixed, data[1])[3]
            return [jnp.asarray(written.get(key, fixed[key[0]])) for key in keys]

        if not keys:
            return fixed
        # JAX's loops then run in Python.
        with jax.disable_jit():
            return module_state.settled(call, fixed, [place for place, _ in keys], jax.lax.map)

    def _written(self, x: Vector, data: Data) -> Written:
        """What `fun` writes. With no trace to read, a second call shows whether it reads that."""
        (f, _, _, written), state = self._value(x, *data), [*data[0], *data[1]]
        for (place, _), new in written.items():
            state[place] = new
        again = self._value(x, state[: len(data[0])], state[len(data[0]) :])[0]
        if not np.array_equal(f, again, equal_nan=True):
            raise module_state.refusal([name for _, name in written])
        return written

    def _called(self, x: Vector, fixed: Vector, arrays: list[Any]) -> _Returned:
        call = lambda values: self._caller(x, fixed, values)
        with _precision():
            if self._converts:
                return self._args.given_to(call, arrays)
            return call(self._args.with_arrays(arrays))

    def _evaluated(self, x: Vector, fixed: Vector, arrays: list[Any]) -> _Returned:
        if self._args.values[1] is not None:
            return self._called(x, fixed, arrays)

        def value(x: Vector) -> tuple[Scalar, Any]:
            f, _, aux, written = self._called(x, fixed, arrays)
            return f, (aux, written)

        with _precision(), explaining_tracing():
            (f, (aux, written)), g = jax.value_and_grad(value, has_aux=True)(x)
        return f, g, aux, written


def _precision() -> contextlib.AbstractContextManager[Any]:
    return contextlib.nullcontext() if xla.is_for_a_cpu() else full_precision()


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
        return getattr(self.function, "is_python", False)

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


def read(has_aux: bool, layout: Layout, args: Arguments, x: Vector, data: Data) -> TracedFun:
    """The objective on variables like `x` and data like `data`."""
    fun, jac, values = args.values[:3]
    if callable(jac) or args.row_arrays or not isinstance(fun, _JITTED):
        return _read(has_aux, layout, args, x, data)
    # JAX knows whether a jitted function would be traced again, and tells much sooner.
    with explaining_tracing(), args.checked(), full_precision():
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


def _read(has_aux: bool, layout: Layout, args: Arguments, x: Vector, data: Data) -> TracedFun:
    found: dict[str, Any] = {}
    caller = _Caller(has_aux, layout, args)

    def called(x: Vector, data: Data) -> _Returned:
        with full_precision():
            return args.given_to(lambda values: caller(x, data[0], values), data[1])

    def direct(x: Vector, data: Data) -> tuple[Scalar, Vector | None, list[Any]]:
        f, g, aux, written = called(x, data)
        leaves, found["aux"] = jax.tree.flatten(aux)
        found["writes"] = bool(written)
        return f, g, leaves

    def with_state(x: Vector, data: Data) -> tuple[PyTree, Written]:
        f, g, _, written = called(x, data)
        return (f, g), written

    with explaining_tracing():
        function, (f, g, aux) = trace(direct, x, data)
    if cost.is_unrolled(function.code.jaxpr):
        checks.warn(_UNROLLED)
    writes = module_state.read(with_state, x, data) if found["writes"] else None
    return TracedFun(_objective(function, data, x, f, g is not None, aux), found["aux"], writes)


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
            + "".join(f"\n{note}" for note in getattr(error, "__notes__", ()))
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
