"""The classic rules, which all equal linear CG on a quadratic with exact steps."""

from jaxcg._base.step import Step
from jaxcg._base.tree import Scalar


def fletcher_reeves(step: Step) -> Scalar:
    """β = ‖g‖² / ‖p‖² (Fletcher and Reeves, 1964)."""
    return step.gg / step.pp


def polak_ribiere(step: Step) -> Scalar:
    """β = g·y / ‖p‖² (Polak and Ribière, 1969; Polyak, 1969)."""
    return step.gy / step.pp


def hestenes_stiefel(step: Step) -> Scalar:
    """β = g·y / d·y (Hestenes and Stiefel, 1952)."""
    return step.gy / step.dy


def dai_yuan(step: Step) -> Scalar:
    """β = ‖g‖² / d·y (Dai and Yuan, 1999)."""
    return step.gg / step.dy


def liu_storey(step: Step) -> Scalar:
    """β = −g·y / p·d (Liu and Storey, 1991)."""
    return -step.gy / step.pd


def conjugate_descent(step: Step) -> Scalar:
    """β = −‖g‖² / p·d (Fletcher, 1987)."""
    return -step.gg / step.pd


def daniel(step: Step) -> Scalar:
    """β = g·Hd / d·Hd, with H the Hessian at the previous point (Daniel, 1967)."""
    gHd, dHd = step.hessian_products()
    return gHd / dHd
