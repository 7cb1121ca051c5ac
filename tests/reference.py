"""The forty directions in plain NumPy, on vectors, as the papers write them."""

import numpy as np
from numpy.linalg import norm

POWELL = {"hybrid", "andrei-ac", "andrei-an", "ahybridm", "ahybridm+", "ndl1", "ndl2", "ndl3"}


def direction(name, g, p, d, alpha, f_old, f, pairs, hessian):
    """The next direction. `pairs` is every (s, y) so far, the newest first."""
    if name in POWELL and abs(g @ p) >= 0.2 * g @ g:
        return -g
    new = _unguarded(name, g, p, d, alpha, f_old, f, pairs, hessian)
    return new if g @ new < 0 else -g


def _unguarded(name, g, p, d, alpha, f_old, f, pairs, hessian):
    s, y = alpha * d, g - p
    eta = 2 * (f_old - f) + (p + g) @ s
    eta = eta if s @ y + eta > 0 else 0
    ybar, z = y + eta * s / (s @ s), y + 1e-6 * norm(p) * s
    fr, prp, hs, dy = g @ g / (p @ p), g @ y / (p @ p), g @ y / (d @ y), g @ g / (d @ y)
    ls, cd = -(g @ y) / (p @ d), -(g @ g) / (p @ d)
    hz_floor = -1 / (norm(d) * min(0.01, norm(p)))

    def dai_liao(t, y=y):
        return (g @ y - t * g @ s) / (d @ y)

    def ddl(y):
        return dai_liao(0.8 * y @ y / (s @ y) - 0.1 * s @ y / (s @ s), y)

    def convex(theta, a, b):
        theta = np.clip(theta, 0, 1)
        return (1 - theta) * a + theta * b

    andrei_theta = ((eta / (s @ s) - 1) * (s @ g) - g @ y / (y @ s) * eta) / (
        p @ g * (1 + eta / (y @ s))
    )
    Q = np.eye(g.size) - (np.outer(s, y) + np.outer(y, s)) / (s @ y)
    Q += (1 + y @ y / (s @ y)) * np.outer(s, s) / (s @ y)
    whole = {
        "tths": -g + hs * d - g @ d / (d @ y) * y,
        "ttprp": -g + prp * d - g @ d / (p @ p) * y,
        "ttfr": -g + fr * d - g @ d / (p @ p) * g,
        "mtths": -g + g @ z / (d @ z) * d - g @ d / (d @ z) * z,
        "shanno": -Q @ g,
    }
    m1, m2, limit = _fatemi(g, d, alpha, pairs[:6])
    betas = {
        "fr": fr,
        "prp": prp,
        "hs": hs,
        "dy": dy,
        "ls": ls,
        "cd": cd,
        "prp+": max(prp, 0),
        "hs+": max(hs, 0),
        "daniel": g @ hessian @ d / (d @ hessian @ d),
        "perry": dai_liao(1),
        "dl": dai_liao(0.1),
        "dl+": max(hs, 0) - 0.1 * g @ s / (d @ y),
        "hz": max(dai_liao(2 * y @ y / (s @ y)), hz_floor),
        "dk": max(dai_liao(y @ y / (s @ y)), 0.5 * g @ d / (d @ d)),
        "ddl": ddl(y),
        "hus": max(0, min(prp, fr)),
        "gn": max(-fr, min(prp, fr)),
        "tas": prp if 0 <= prp <= fr else fr,
        "hdy": max(-dy * 0.9 / 1.1, min(hs, dy)),
        "hdyz": max(0, min(hs, dy)),
        "ls-cd": max(0, min(ls, cd)),
        "dai": g @ g / (g @ d + p @ p),
        "dai-hybrid": max(0, min(g @ y, g @ g)) / (g @ d + p @ p),
        "mdy": dy * norm(p) / norm(g),
        "hybrid": convex(-(s @ g) / (p @ g), hs, dy),
        "andrei-ac": convex((hs - prp) / (dy - prp), prp, dy),
        "andrei-an": convex((dai_liao(1) - prp) / (dy - prp), prp, dy),
        "ahybridm": convex(andrei_theta, hs, dy),
        "ahybridm+": max(g @ y / (d @ ybar), 0) - (1 - eta / (s @ s)) * g @ s / (d @ ybar),
        "ndl1": g @ z / (d @ z) - g @ d / (d @ d),
        "ndl2": dai_liao(1 + ybar @ ybar / (s @ ybar) - s @ ybar / (s @ s), ybar),
        "ndl3": ddl(ybar),
        "m1cg": max(m1, hz_floor),
        "m2cg": max(m2, hz_floor),
        "mcg-inf": limit if g @ (-g + limit * d) <= -0.1 * g @ g else 0,
    }
    return whole[name] if name in whole else -g + betas[name] * d


def _fatemi(g, d, alpha, pairs):
    """Equation 2.4 with each of its three weights M."""
    S, Y = (np.array(rows) for rows in zip(*pairs, strict=True))
    sy, yy, lengths = S[0] @ Y[0], np.sum(Y**2), norm(S, axis=1)

    def beta(M, t):
        top = -(g @ d) / (2 * M * (1 + t * t)) + (Y @ g - t / (1 + t * t) * S @ g) @ (Y @ d)
        return top / np.sum((Y @ d) ** 2)

    z = max(len(S), 2 * lengths[0] * lengths[1:].sum() / yy)
    t = min(alpha, 0.02 * sy / (lengths[0] * lengths.sum()))
    return (
        beta(1 / (2 * z * yy), sy / (z * yy)),
        beta(2 * 0.98 / (len(S) * (1 + t * t) * yy), t),
        beta(np.inf, alpha),
    )
