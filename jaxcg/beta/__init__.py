"""Rules for β, and combinators that make rules from rules.

A rule is a function from a `Step` to β, or to a `ThreeTerm`. Those without constants
are used as they are (`hestenes_stiefel`). The others are called first
(`hager_zhang(theta=1.0)`, `nonnegative(polak_ribiere)`).
"""

from jaxcg._base.step import ThreeTerm
from jaxcg.beta._classic import (
    conjugate_descent,
    dai_yuan,
    daniel,
    fletcher_reeves,
    hestenes_stiefel,
    liu_storey,
    polak_ribiere,
)
from jaxcg.beta._combinators import (
    between,
    dai_kou_floor,
    hager_zhang_floor,
    maximum,
    minimum,
    modified_secant,
    nonnegative,
    regularized_secant,
    scaled,
    sufficient_descent,
)
from jaxcg.beta._dai_liao import (
    andrei_plus,
    dai_kou,
    dai_liao,
    dai_liao_plus,
    descent_dai_liao,
    hager_zhang,
    nezhadhosein,
    perry,
)
from jaxcg.beta._fatemi import fatemi_limit, fatemi_m1, fatemi_m2
from jaxcg.beta._hybrid import dai, dai_hybrid, ivan_lajan, touati_ahmed_storey
from jaxcg.beta._three_term import (
    shanno,
    three_term_fletcher_reeves,
    three_term_hestenes_stiefel,
    three_term_polak_ribiere,
)

__all__ = [
    "ThreeTerm",
    "andrei_plus",
    "between",
    "conjugate_descent",
    "dai",
    "dai_hybrid",
    "dai_kou",
    "dai_kou_floor",
    "dai_liao",
    "dai_liao_plus",
    "dai_yuan",
    "daniel",
    "descent_dai_liao",
    "fatemi_limit",
    "fatemi_m1",
    "fatemi_m2",
    "fletcher_reeves",
    "hager_zhang",
    "hager_zhang_floor",
    "hestenes_stiefel",
    "ivan_lajan",
    "liu_storey",
    "maximum",
    "minimum",
    "modified_secant",
    "nezhadhosein",
    "nonnegative",
    "perry",
    "polak_ribiere",
    "regularized_secant",
    "scaled",
    "shanno",
    "sufficient_descent",
    "three_term_fletcher_reeves",
    "three_term_hestenes_stiefel",
    "three_term_polak_ribiere",
    "touati_ahmed_storey",
]
