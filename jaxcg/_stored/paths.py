"""The modules that pickles of earlier releases name, and where their contents are today."""

import importlib
import sys
import types

# An old module, and the module that has its classes now.
_MOVED = {
    "jaxcg._bounds.reading": "jaxcg._base.bounds",
    "jaxcg._constraints": "jaxcg._base.constraints",
    "jaxcg._errors.covariance": "jaxcg._sensitivity.covariance",
    "jaxcg._extras": "jaxcg._solver.extras",
    "jaxcg._parametric": "jaxcg._base.parametric",
    "jaxcg.direction": "jaxcg._solver.direction",
    "jaxcg.solve.messages": "jaxcg._solver.messages",
    "jaxcg.solve.monitor": "jaxcg._solver.result",
    "jaxcg.solve.result": "jaxcg._solver.result",
    "jaxcg.step": "jaxcg._base.step",
}


def register() -> None:
    """Let `pickle` import the old names. It imports `jaxcg` first, and so calls this."""
    for old, new in _MOVED.items():
        sys.modules[old] = importlib.import_module(new)
        package = old.rpartition(".")[0]
        sys.modules.setdefault(package, types.ModuleType(package))
