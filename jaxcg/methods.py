"""The table from name to parts, and what `auto` picks."""

import difflib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

from jaxcg import beta, restart, search
from jaxcg._base import checks
from jaxcg._base.parametric import label
from jaxcg._base.step import Rule
from jaxcg._base.tree import PyTree
from jaxcg.beta import (
    between,
    conjugate_descent,
    dai_kou_floor,
    dai_yuan,
    fletcher_reeves,
    hager_zhang_floor,
    hestenes_stiefel,
    liu_storey,
    maximum,
    minimum,
    modified_secant,
    nonnegative,
    perry,
    polak_ribiere,
    scaled,
)
from jaxcg.precondition._choice import by_size
from jaxcg.precondition._metric import Preconditioner
from jaxcg.restart import Restart
from jaxcg.search._first_trial import quasi_newton
from jaxcg.search._machine import LineSearch
from jaxcg.search._machine import check as check_search
from jaxcg.search._measuring import Measuring

__all__ = ["get", "names"]

PreconditionerLike = Preconditioner | Callable[[PyTree], PyTree] | Literal[False]

_DEFAULT_SEARCH = search.approximate_wolfe()
_NO_RESTART = restart.never()


@dataclass(frozen=True)
class Method:
    """A rule, with the search, restart and preconditioner that it runs with.

    Attributes:
        rule: a function from a `Step` to β, such as those of `jaxcg.beta`.
        line_search: one of `jaxcg.search`. The default is `approximate_wolfe()`.
        restart: one of `jaxcg.restart`, or a function from a `Step` to a boolean.
        preconditioner: one of `jaxcg.precondition`, `False` for none, or a function
            `v ↦ Pv` on pytrees with P positive definite.

    >>> from jaxcg import beta, restart
    >>> method = Method(beta.nonnegative(beta.liu_storey), restart=restart.powell())
    """

    rule: Rule
    line_search: LineSearch = _DEFAULT_SEARCH
    restart: Restart = _NO_RESTART
    preconditioner: PreconditionerLike = False

    def __post_init__(self) -> None:
        checks.function("rule", self.rule)
        _check_parts(self.line_search, self.restart, self.preconditioner)


def _check_parts(line_search: Any, restart: Any, preconditioner: Any) -> None:
    check_search("line_search", line_search)
    checks.refuse_uncalled("restart", restart)
    if not callable(restart):
        raise TypeError(
            "restart must be a test such as jaxcg.restart.powell() or "
            f"jaxcg.restart.never(), but got {checks.describe(restart)}."
        )
    checks.refuse_uncalled("preconditioner", preconditioner)
    is_ours = isinstance(preconditioner, Preconditioner)
    if not (is_ours or preconditioner is False or callable(preconditioner)):
        raise TypeError(
            "preconditioner must be one of jaxcg.precondition, False, or a function "
            f"v -> Pv, but got {checks.describe(preconditioner)}."
        )


# Dai advises this curvature constant, and the bound in `hdy` depends on it.
_SIGMA = 0.1
_STRONG = search.strong_wolfe(c2=_SIGMA)
_WEAK = search.wolfe(c2=_SIGMA)
# Andrei and Nezhadhosein ran c1 = 1e-4 and c2 = 0.9, with Powell's restart.
_ANDREI = search.wolfe(first_trial=search.shanno_phua())
_NEZHADHOSEIN = search.wolfe(first_trial=search.quadratic_probe())
_POWELL = restart.powell()
_PERIODIC = restart.periodic()

_TABLE = {
    "fr": Method(fletcher_reeves, _STRONG),
    "prp": Method(polak_ribiere, _STRONG),
    "prp+": Method(nonnegative(polak_ribiere), _STRONG),
    "hs": Method(hestenes_stiefel, _STRONG),
    "hs+": Method(nonnegative(hestenes_stiefel), _STRONG),
    "dy": Method(dai_yuan, _WEAK),
    "ls": Method(liu_storey, _STRONG),
    "cd": Method(conjugate_descent, _STRONG),
    "daniel": Method(beta.daniel, _STRONG),
    "perry": Method(perry, _STRONG),
    "dl": Method(beta.dai_liao(), _STRONG),
    "dl+": Method(beta.dai_liao_plus(beta.dai_liao()), _STRONG),
    "hz": Method(hager_zhang_floor(beta.hager_zhang()), restart=_PERIODIC),
    "dk": Method(dai_kou_floor(beta.dai_kou()), restart=_PERIODIC),
    "ddl": Method(beta.descent_dai_liao()),
    "hus": Method(nonnegative(minimum(polak_ribiere, fletcher_reeves)), _STRONG),
    "gn": Method(between(polak_ribiere, scaled(fletcher_reeves, -1), fletcher_reeves), _STRONG),
    "tas": Method(beta.touati_ahmed_storey, _STRONG),
    "hdy": Method(
        maximum(scaled(dai_yuan, (_SIGMA - 1) / (1 + _SIGMA)), minimum(hestenes_stiefel, dai_yuan)),
        _WEAK,
    ),
    "hdyz": Method(nonnegative(minimum(hestenes_stiefel, dai_yuan)), _WEAK),
    "ls-cd": Method(nonnegative(minimum(liu_storey, conjugate_descent)), _STRONG),
    "dai": Method(beta.dai, _WEAK),
    "dai-hybrid": Method(beta.dai_hybrid, _WEAK),
    "mdy": Method(beta.ivan_lajan(), search.grippo_lucidi()),
    "hybrid": Method(between(perry, hestenes_stiefel, dai_yuan), _ANDREI, _POWELL),
    "andrei-ac": Method(between(hestenes_stiefel, polak_ribiere, dai_yuan), _ANDREI, _POWELL),
    "andrei-an": Method(between(perry, polak_ribiere, dai_yuan), _ANDREI, _POWELL),
    "ahybridm": Method(
        between(modified_secant(perry), hestenes_stiefel, dai_yuan),
        search.accelerated(_ANDREI),
        _POWELL,
    ),
    "ahybridm+": Method(beta.andrei_plus(), search.accelerated(_ANDREI), _POWELL),
    "ndl1": Method(beta.nezhadhosein(), _NEZHADHOSEIN, _POWELL),
    "ndl2": Method(modified_secant(beta.dai_kou(tau=1.0)), _NEZHADHOSEIN, _POWELL),
    "ndl3": Method(modified_secant(beta.descent_dai_liao()), _NEZHADHOSEIN, _POWELL),
    "m1cg": Method(hager_zhang_floor(beta.fatemi_m1())),
    "m2cg": Method(hager_zhang_floor(beta.fatemi_m2())),
    "mcg-inf": Method(beta.sufficient_descent(beta.fatemi_limit())),
    "tths": Method(beta.three_term_hestenes_stiefel),
    "ttprp": Method(beta.three_term_polak_ribiere),
    "ttfr": Method(beta.three_term_fletcher_reeves),
    "mtths": Method(beta.regularized_secant(beta.three_term_hestenes_stiefel)),
    "shanno": Method(beta.shanno),
}
_LIKE_AUTO = ("bfgs", "l-bfgs-b", "tnc", "slsqp", "trust-constr")
_SCIPY_NAMES = {"cg": "prp+"} | dict.fromkeys(_LIKE_AUTO, "auto")

# A quasi-Newton step is seldom worth a second call.
_NEWTON_SEARCH = Measuring(search.approximate_wolfe(aim=0.5))
_DENSE_SEARCH = Measuring(search.approximate_wolfe(c1=1e-4, aim=0.8, first_trial=quasi_newton()))


def names() -> list[str]:
    """The names of the forty published methods. `"auto"` is not among them."""
    return list(_TABLE)


def get(name: str) -> Method:
    """The parts of a named method, to read or to vary with `dataclasses.replace`.

    >>> get("prp+").rule
    nonnegative(polak_ribiere)
    """
    if not isinstance(name, str):
        raise TypeError(f"name must be a string, but got {checks.describe(name)}.")
    key = _canonical(name)
    if key == "auto":
        raise ValueError("'auto' has no fixed parts: they depend on the problem's size.")
    return _TABLE[key]


def _canonical(name: str) -> str:
    key = _SCIPY_NAMES.get(name.lower(), name.lower())
    known = ["auto", *_TABLE]
    if key not in known:
        nearest = difflib.get_close_matches(key, known, n=3, cutoff=0.4) or ["auto"]
        raise ValueError(
            f"method {name!r} is unknown. Did you mean {' or '.join(map(repr, nearest))}? "
            "jaxcg.methods.names() lists them all. jaxcg.scipy.minimize takes all of SciPy's names."
        )
    return key


def _auto(preconditioner: PreconditionerLike) -> Method:
    if isinstance(preconditioner, Preconditioner) and preconditioner.natural:
        line_search = _DENSE_SEARCH if preconditioner.has_matrix else _NEWTON_SEARCH
        return Method(beta.shanno, line_search, preconditioner=preconditioner)
    plain = _TABLE["dk"]
    return replace(plain, line_search=Measuring(plain.line_search), preconditioner=preconditioner)


@dataclass(frozen=True)
class Choice:
    """A caller's method and overrides, checked. `None` stands for the method's own."""

    method: str | Rule | Method
    line_search: LineSearch | None = None
    restart: Restart | None = None
    preconditioner: PreconditionerLike | None = None

    def __post_init__(self) -> None:
        if isinstance(self.method, str):
            object.__setattr__(self, "method", _canonical(self.method))
        elif callable(self.method):
            checks.refuse_uncalled("method", self.method)
        elif not isinstance(self.method, Method):
            raise TypeError(
                "method must be a name, a rule or a jaxcg.Method, "
                f"but got {checks.describe(self.method)}."
            )
        _check_parts(
            _DEFAULT_SEARCH if self.line_search is None else self.line_search,
            _NO_RESTART if self.restart is None else self.restart,
            False if self.preconditioner is None else self.preconditioner,
        )

    @property
    def name(self) -> str:
        """What a saved state records of the method."""
        if isinstance(self.method, str):
            return self.method
        return label(self.method.rule if isinstance(self.method, Method) else self.method)

    @property
    def is_open(self) -> bool:
        """Whether the preconditioner is left to `auto`."""
        return self.method == "auto" and self.preconditioner is None

    def resolve(self, size: int, chosen: PreconditionerLike | None = None) -> Method:
        """The parts for `size` variables. `chosen` takes the place of `auto`'s choice by size."""
        if self.method == "auto":
            options = self.preconditioner, chosen, by_size(size), False
            base = _auto(next(option for option in options if option is not None))
        elif isinstance(self.method, str):
            base = _TABLE[self.method]
        else:
            base = self.method if isinstance(self.method, Method) else Method(self.method)
        parts = {k: v for k, v in vars(self).items() if k != "method" and v is not None}
        return replace(base, **parts)
