"""All that exists only to steer the compiler. Nothing here changes a result beyond rounding."""

from jaxcg._base._xla.forms import (
    branch,
    either,
    is_for_a_cpu,
    loop,
    on_a_tpu,
    one_form,
    rarely,
    select,
    summed,
    unless,
)
from jaxcg._base._xla.hints import in_any_lane, needing, on_mesh_of, once, opaque
from jaxcg._base._xla.packing import Packing
from jaxcg._base._xla.precision import full_precision, quick_on_a_cpu
from jaxcg._base._xla.short import each_times, largest, total
from jaxcg._base._xla.solves import apart, in_order, mapped, options, turn, whole

__all__ = [
    "Packing",
    "apart",
    "branch",
    "each_times",
    "either",
    "full_precision",
    "in_any_lane",
    "in_order",
    "is_for_a_cpu",
    "largest",
    "loop",
    "mapped",
    "needing",
    "on_a_tpu",
    "on_mesh_of",
    "once",
    "one_form",
    "opaque",
    "options",
    "quick_on_a_cpu",
    "rarely",
    "select",
    "summed",
    "total",
    "turn",
    "unless",
    "whole",
]
