"""Solve with an installed jaxcg, to show that it declares everything that it imports."""

import numpy as np

import jaxcg

assert "site-packages" in jaxcg.__file__, jaxcg.__file__
fun = lambda x: ((x - 2) ** 2).sum()
for result in jaxcg.minimize(fun, np.zeros(2), progress=True), jaxcg.scipy.minimize(fun, [0, 0]):
    assert result.success and np.allclose(result.x, 2), result
