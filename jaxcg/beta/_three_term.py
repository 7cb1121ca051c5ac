"""Rules that add a third vector to −g + βd."""

from jaxcg._base.step import Step, ThreeTerm
from jaxcg._base.tree import ratio
from jaxcg.beta._classic import fletcher_reeves, hestenes_stiefel, polak_ribiere
from jaxcg.beta._dai_liao import perry


def three_term_hestenes_stiefel(step: Step) -> ThreeTerm:
    """−g + hs d − (g·d / d·y) y (Zhang, Zhou and Li, 2007)."""
    return ThreeTerm(hestenes_stiefel(step), y_weight=-step.gd / step.dy)


def three_term_polak_ribiere(step: Step) -> ThreeTerm:
    """−g + prp d − (g·d / ‖p‖²) y (Zhang, Zhou and Li, 2006)."""
    return ThreeTerm(polak_ribiere(step), y_weight=-step.gd / step.pp)


def three_term_fletcher_reeves(step: Step) -> ThreeTerm:
    """−g + fr d − (g·d / ‖p‖²) g (Zhang, Zhou and Li, 2006)."""
    return ThreeTerm(fletcher_reeves(step), g_weight=-step.gd / step.pp)


def shanno(step: Step) -> ThreeTerm:
    """−Qg, with Q the BFGS update of the identity by this step (Shanno, 1978).

    Under a learnt preconditioner it is the update that the preconditioner itself makes:
    −(φ − 1) (y·y) (g·v) v is added, with v = d / d·y − y / y·y.
    """
    y_weight = step.gd / step.dy
    beta = perry(step) - y_weight * step.yy / step.dy
    extra = (step._extras.phi - 1) * (y_weight - ratio(step.gy, step.yy))
    return ThreeTerm(beta - extra * step.yy / step.dy, y_weight + extra)
