"""All that serves only JAX 0.10, the last release for Python 3.11.

To drop that release, delete this folder and the lines of `solves.py` that name it.
"""

from jaxcg._base._xla.older.kernels import OPTIONS, can_merge
from jaxcg._base._xla.older.staging import staged

__all__ = ["OPTIONS", "can_merge", "staged"]
