"""Test functions of any size.

Names follow Andrei's collection of unconstrained test functions. An "extended" function
is a sum of copies of a small one, over blocks (a, b) or (a, b, c, d) of the variables.
In a "generalized" one, neighbouring terms share variables.
"""

import jax.numpy as jnp
from jax import Array


def _blocks(x: Array, size: int) -> list[Array]:
    """Variables that do not fill a last block are left out."""
    table = x[: x.size // size * size].reshape(-1, size)
    return [table[:, column] for column in range(size)]


def _indices(x: Array) -> Array:
    return jnp.arange(1, x.size + 1, dtype=x.dtype)


def extended_rosenbrock(x: Array) -> Array:
    a, b = _blocks(x, 2)
    return jnp.sum(100 * (b - a**2) ** 2 + (1 - a) ** 2)


def extended_white_holst(x: Array) -> Array:
    a, b = _blocks(x, 2)
    return jnp.sum(100 * (b - a**3) ** 2 + (1 - a) ** 2)


def extended_freudenstein_roth(x: Array) -> Array:
    a, b = _blocks(x, 2)
    first = a - 13 + ((5 - b) * b - 2) * b
    second = a - 29 + ((b + 1) * b - 14) * b
    return jnp.sum(first**2 + second**2)


def extended_beale(x: Array) -> Array:
    a, b = _blocks(x, 2)
    return jnp.sum(
        (1.5 - a * (1 - b)) ** 2 + (2.25 - a * (1 - b**2)) ** 2 + (2.625 - a * (1 - b**3)) ** 2
    )


def extended_himmelblau(x: Array) -> Array:
    a, b = _blocks(x, 2)
    return jnp.sum((a**2 + b - 11) ** 2 + (a + b**2 - 7) ** 2)


def extended_tridiagonal_1(x: Array) -> Array:
    a, b = _blocks(x, 2)
    return jnp.sum((a + b - 3) ** 2 + (a - b + 1) ** 4)


def extended_three_exponentials(x: Array) -> Array:
    a, b = _blocks(x, 2)
    return jnp.sum(jnp.exp(a + 3 * b - 0.1) + jnp.exp(a - 3 * b - 0.1) + jnp.exp(-a - 0.1))


def extended_maratos(x: Array) -> Array:
    a, b = _blocks(x, 2)
    return jnp.sum(a + 100 * (a**2 + b**2 - 1) ** 2)


def extended_cliff(x: Array) -> Array:
    a, b = _blocks(x, 2)
    return jnp.sum(((a - 3) / 100) ** 2 - (a - b) + jnp.exp(20 * (a - b)))


def extended_bd1(x: Array) -> Array:
    a, b = _blocks(x, 2)
    return jnp.sum((a**2 + b**2 - 2) ** 2 + (jnp.exp(a - 1) - b) ** 2)


def extended_denschnb(x: Array) -> Array:
    a, b = _blocks(x, 2)
    return jnp.sum((a - 2) ** 2 * (1 + b**2) + (b + 1) ** 2)


def extended_denschnf(x: Array) -> Array:
    a, b = _blocks(x, 2)
    first = 2 * (a + b) ** 2 + (a - b) ** 2 - 8
    second = 5 * a**2 + (b - 3) ** 2 - 9
    return jnp.sum(first**2 + second**2)


def extended_powell(x: Array) -> Array:
    a, b, c, d = _blocks(x, 4)
    return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


def extended_wood(x: Array) -> Array:
    a, b, c, d = _blocks(x, 4)
    return jnp.sum(
        100 * (a**2 - b) ** 2
        + (a - 1) ** 2
        + 90 * (c**2 - d) ** 2
        + (c - 1) ** 2
        + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2)
        + 19.8 * (b - 1) * (d - 1)
    )


def extended_miele_cantrell(x: Array) -> Array:
    a, b, c, d = _blocks(x, 4)
    return jnp.sum((jnp.exp(a) - b) ** 4 + 100 * (b - c) ** 6 + jnp.tan(c - d) ** 4 + a**8)


def extended_penalty(x: Array) -> Array:
    return jnp.sum((x[:-1] - 1) ** 2) + (jnp.sum(x**2) - 0.25) ** 2


def extended_tridiagonal_2(x: Array) -> Array:
    """Despite its name, its terms overlap."""
    a, b = x[:-1], x[1:]
    return jnp.sum((a * b - 1) ** 2 + 0.1 * (a + 1) * (b + 1))


def generalized_tridiagonal_1(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum((a + b - 3) ** 2 + (a - b + 1) ** 4)


def perturbed_quadratic(x: Array) -> Array:
    return jnp.sum(_indices(x) * x**2) + jnp.sum(x) ** 2 / 100


def quadratic_qf1(x: Array) -> Array:
    return jnp.sum(_indices(x) * x**2) / 2 - x[-1]


def quadratic_qf2(x: Array) -> Array:
    return jnp.sum(_indices(x) * (x**2 - 1) ** 2) / 2 - x[-1]


def raydan_1(x: Array) -> Array:
    return jnp.sum(_indices(x) / 10 * (jnp.exp(x) - x))


def raydan_2(x: Array) -> Array:
    return jnp.sum(jnp.exp(x) - x)


def diagonal_1(x: Array) -> Array:
    return jnp.sum(jnp.exp(x) - _indices(x) * x)


def diagonal_2(x: Array) -> Array:
    return jnp.sum(jnp.exp(x) - x / _indices(x))


def diagonal_4(x: Array) -> Array:
    a, b = _blocks(x, 2)
    return jnp.sum(a**2 + 100 * b**2) / 2


def diagonal_5(x: Array) -> Array:
    return jnp.sum(jnp.logaddexp(x, -x))


def hager(x: Array) -> Array:
    return jnp.sum(jnp.exp(x) - jnp.sqrt(_indices(x)) * x)


def arwhead(x: Array) -> Array:
    return jnp.sum(3 - 4 * x[:-1] + (x[:-1] ** 2 + x[-1] ** 2) ** 2)


def biggsb1(x: Array) -> Array:
    return (x[0] - 1) ** 2 + jnp.sum(jnp.diff(x) ** 2) + (1 - x[-1]) ** 2


def broyden_tridiagonal(x: Array) -> Array:
    padded = jnp.pad(x, 1)
    return jnp.sum(((3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1) ** 2)


def dqdrtic(x: Array) -> Array:
    return jnp.sum(x[:-2] ** 2 + 100 * x[1:-1] ** 2 + 100 * x[2:] ** 2)


def edensch(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return 16 + jnp.sum((a - 2) ** 4 + (a * b - 2 * b) ** 2 + (b + 1) ** 2)


def engval1(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum((a**2 + b**2) ** 2 - 4 * a + 3)


def liarwhd(x: Array) -> Array:
    return jnp.sum(4 * (x**2 - x[0]) ** 2 + (x - 1) ** 2)


def nondiagonal(x: Array) -> Array:
    return jnp.sum(100 * (x[0] - x[1:] ** 2) ** 2 + (1 - x[1:]) ** 2)


def quartc(x: Array) -> Array:
    return jnp.sum((x - 1) ** 4)


def tridia(x: Array) -> Array:
    return (x[0] - 1) ** 2 + jnp.sum(_indices(x)[1:] * (2 * x[1:] - x[:-1]) ** 2)
