"""Derivatives of a NumPy function by finite differences, with steps that are measured.

Now and then it takes central differences. They measure the noise in the values, and choose for each
variable a step whose effect stands well above that noise. They also give each curvature. In between
it takes forward differences. The curvatures remove most of their error.

The size of a variable says nothing of how far it may move, so only its rounding bounds a step.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

SCHEMES = ("2-point", "3-point", "cs")
_EPS = float(np.finfo(float).eps)
# The shortest step, in rounding units of the variable.
_SHORTEST = 64
# The first step that is tried. It stays well clear of zero, where many a function's domain ends.
_FIRST = 1e-6
# A step should bend the value by this many times its noise, or change it by the square of that.
_SIGNAL = 1e5
# A step is changed if its effect is off by the first factor. It grows by at most the second at
# once, and shrinks by at most the square of that.
_OFF, _LEAP, _MOST_TRIES = 100, 1e3, 7
# An input that is rounded moves in stairs. A step spans this many, where a shorter one showed none.
_STAIRS = 30
# Curvatures hold until a variable has moved enough to change the value by this part, or by so
# many steps.
_STALE, _FAR = 1e-4, 1e6
# A move of the solver is short within this many steps.
_SHORT = 3e3


class Differences:
    """For a function from a vector to a vector, which is never called outside the bounds."""

    def __init__(
        self,
        f: Callable[[np.ndarray], np.ndarray],
        box: Any,
        scheme: str | None = None,
        least: Any = None,
    ) -> None:
        """`least` gives the shortest steps at a point, if the user has chosen any."""
        self._f, (self._lower, self._upper), self._scheme = f, box, scheme
        self._least = least or (lambda x: 0)
        self._measured_at = self._value = self._last = self._bends = self._noise = np.empty(0)
        self.steps, self._has_shown = np.empty(0), False
        # The variables that no step has shown to have any effect.
        self.is_blind = np.zeros(len(self._lower), bool)

    @np.errstate(all="ignore")
    def jacobian(self, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        """The derivatives where the function has `value`, with the variables on the last axis."""
        if self._scheme == "cs":
            h = _EPS * np.where(x == 0, 1, abs(x))
            column = lambda i: np.imag(self._f(x + 1j * h * (np.arange(x.size) == i))) / h[i]
            return np.stack([column(i) for i in range(x.size)], -1)
        last, self._last = self._last, x
        if not self.steps.size:
            self.steps = _FIRST * np.where(x == 0, 1, np.minimum(abs(x), 1))
            self._bends = np.zeros((value.size, x.size))
            return self._measured(x, value)
        way = abs(x - self._measured_at)
        # A solve that is about to end needs the most exact slopes.
        part = _STALE**2 if (abs(x - last) <= _STAIRS * self.steps).all() else _STALE
        is_stale = (abs(self._bends) * way**2 > part * abs(value[:, None])).any()
        is_stale |= (way > _FAR * self.steps).any()
        # After a long way, the steps that were measured may be lost in the noise of the values.
        # Along a symmetry the values stay as they were, and a longer step would only add an error.
        is_level = (abs(abs(value) - self._value) <= _STALE * self._value).all()
        longer = 0 if is_level else _EPS**0.5 * way
        steps = np.maximum(self.steps, np.maximum(longer, self._shortest(x)))
        # The error of a forward difference matters once the solver's own steps are about as short.
        is_short = (abs(x - last) <= _SHORT * steps).all()
        if self._scheme == "3-point" or (is_stale and is_short):
            return self._measured(x, value)
        return np.stack([self._forward(x, value, i, h) for i, h in enumerate(steps)], -1)

    @property
    def shows_nothing(self) -> bool:
        """Whether variables could move, and yet none has ever changed the value."""
        return bool(self.steps.size and not self._has_shown and (self._lower < self._upper).any())

    @np.errstate(all="ignore")
    def second_order(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """The values, the Jacobian, the Hessians, and the relative error of the first Hessian."""
        value = self._f(x)
        J = self.jacobian(x, value)
        noise = self._noise + _EPS * abs(J) @ abs(x)
        steps = np.array([self._longest(x, value, i, noise) for i in range(x.size)])

        def derivative(f: Any, h: np.ndarray, x: np.ndarray) -> np.ndarray:
            own, at = Differences(f, (self._lower, self._upper)), f(x)
            return np.stack([own._central(x, at, i, h[i])[0] for i in range(x.size)], -1)

        def hessians(h: np.ndarray) -> np.ndarray:
            H = derivative(lambda x: derivative(self._f, h, x), h, x)
            return np.where(abs(H) <= np.multiply.outer(noise, np.outer(1 / h, 1 / h)), 0, H)

        H, again = hessians(steps / 2), hessians(steps / 3)
        errors = abs(H[0] - again[0]) / np.sqrt(abs(np.outer(*[np.diag(H[0])] * 2)))
        return value, J, H, float(np.nan_to_num(errors, posinf=0).max())

    def _shortest(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(_SHORTEST * _EPS * abs(x), self._least(x))

    def _longest(self, x: np.ndarray, value: np.ndarray, i: int, noise: np.ndarray) -> float:
        """The longest step whose curvatures differ from a longer one's by no more than noise."""
        h, room = self.steps[i], max(self._upper[i] - x[i], x[i] - self._lower[i])
        bend = self._central(x, value, i, h)[1]
        with contextlib.suppress(ArithmeticError, ValueError):
            for _ in range(_MOST_TRIES):
                longer = self._central(x, value, i, 4 * h)[1]
                # Where the slope is zero, the rounding of x still blurs the value a step away.
                blur = noise + _EPS * abs(bend * h * x[i])
                if 16 * h > room or not (abs(longer - bend) * h * h <= _STAIRS * blur).all():
                    break
                h, bend = 4 * h, longer
        return h

    def _forward(self, x: np.ndarray, value: np.ndarray, i: int, h: float) -> np.ndarray:
        ahead, behind = self._upper[i] - x[i], x[i] - self._lower[i]
        if max(ahead, behind) <= 0:
            return np.zeros_like(value)
        h, change = self._moved(x, value, i, h if ahead >= min(h, behind) else -h)
        if not np.isfinite(change).all() or not (change.any() or self.is_blind[i]):
            return self._column(x, value, i)[1]
        # A curvature is known only over the step that measured it.
        return change / h - np.clip(h, -self.steps[i], self.steps[i]) * self._bends[:, i] / 2

    def _measured(self, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        self._measured_at, self._value = x, abs(value)
        self.steps = np.maximum(self.steps, self._shortest(x))
        self._noise, slopes, bends = self._noise_at(x, value, 0 * value), value, value
        for _ in range(_MOST_TRIES):
            before, noise = self.steps, self._noise
            columns = (self._column(x, value, i) for i in range(x.size))
            self.steps, slopes, bends = map(np.array, zip(*columns, strict=True))
            # On a line that was far too long, the shape of the function has passed for noise. One
            # that was far too short has shown none.
            if ((self.steps < before) | (self.steps > _OFF * before)).any():
                self._noise = self._noise_at(x, value, noise)
            if ((_OFF * self._noise >= noise) & (_OFF * noise >= self._noise)).all():
                break
        self._bends = np.nan_to_num(bends.T, posinf=0, neginf=0)
        return slopes.T

    def _noise_at(self, x: np.ndarray, value: np.ndarray, if_level: np.ndarray) -> np.ndarray:
        """What no cubic explains of five values on a short line (Moré and Wild, "Estimating
        computational noise", 2011)."""
        room = np.minimum(self._upper - x, x - self._lower)
        uneven = np.random.default_rng(0).uniform(0.5, 1, x.size) / _STAIRS
        # Beside a bound f often bends without limit, as x log x does. That is no noise.
        line = uneven * np.minimum(self.steps, room)
        # Points that rounding had spaced unevenly would pass for noise too.
        line = (x + line) - x
        values = np.stack([value, *(self._f(x + k * line) for k in range(1, 5))])
        noise = np.nan_to_num(abs(np.diff(values, 4, axis=0)[0]) / 8, posinf=0)
        noise = np.where(np.ptp(values, axis=0) > 0, noise, if_level)
        # Values in float32 end in zeros, even where a line is too short to show their rounding.
        is_single = (values.astype(np.float32) == values).all(0) & (np.ptp(values, axis=0) > 0)
        return np.maximum(noise, np.where(is_single, np.finfo(np.float32).eps, _EPS) * abs(value))

    def _column(self, x: np.ndarray, value: np.ndarray, i: int) -> tuple[float, Any, Any]:
        """A step for one variable, found by trying, and the slopes and curvatures that it gives."""
        h = first = self.steps[i]
        room = max(self._upper[i] - x[i], x[i] - self._lower[i]) / 2
        least = self._shortest(x)[i]
        found, was_flat = None, False
        noise = np.fmax(self._noise * np.fmax(abs(value) / self._value, 1), _EPS * abs(value))
        noise, gentlest = np.nan_to_num(noise, posinf=0) + np.finfo(float).tiny, np.inf
        wanted = noise * np.clip((abs(value) / noise) ** (1 / 3), 1 + _OFF * (value == 0), _SIGNAL)
        for _ in range(_MOST_TRIES if room > 0 else 0):
            try:
                slope, bend, is_flat = self._central(x, value, i, h)
            except (ArithmeticError, ValueError):
                # Only a long step of our own may leave the function's domain unpunished.
                if h <= first:
                    raise
                break
            # A value of zero seems exact, but the term that this variable adds to it is rounded.
            rounded = _OFF * _EPS * np.nan_to_num(abs(slope * x[i]), posinf=0)
            bent = np.nan_to_num(abs(bend) * h * h / (wanted + rounded), nan=np.inf).max()
            signal = max(bent, np.nan_to_num(abs(slope) * h / wanted / _SIGNAL).max())
            gentlest = np.fmin(gentlest, abs(bend))
            if is_flat:
                # A variable that can double with no effect is as good as zero.
                new, was_flat = max(_LEAP * h, _FIRST * (2 * h > abs(x[i]))), True
                least = max(least, _STAIRS * h if not self.is_blind[i] else 0)
            else:
                found = (h, slope, bend) if found is None or np.isfinite(slope).all() else found
                factor = bent**-0.5 if bent > _OFF else signal**-0.5 if signal < 1 / _OFF else 1
                new = max(h * np.clip(factor, _LEAP**-2, _LEAP), least)
            if (new := min(new, room)) == h or (h >= room and new >= room):
                break
            h = new
        # Between a step that shows nothing and one that overflows, there may be no good one.
        found = None if was_flat and found and not np.isfinite(found[1]).all() else found
        self.is_blind[i] = found is None
        h, slope, bend = found or (first, 0 * value, 0 * value)
        if h < first and (abs(bend) > 2 * gentlest).any():
            # A curvature that grows as the step shrinks is a kink, which must not be rounded off.
            is_kink = abs(self._central(x, value, i, 4 * h)[1]) < abs(bend) / 2
            step, change = self._moved(x, value, i, h if self._upper[i] - x[i] >= h else -h)
            return h, np.where(is_kink, change / step, slope), np.where(is_kink, 0, bend)
        return h, slope, bend

    def _central(self, x: np.ndarray, value: np.ndarray, i: int, h: float) -> tuple[Any, Any, bool]:
        """The slopes and the curvatures of the parabolas through three points, and whether the
        values show no way down."""
        ahead, behind = self._upper[i] - x[i], x[i] - self._lower[i]
        if max(ahead, behind) <= 0:
            return 0 * value, 0 * value, True
        near = min(h, max(ahead, behind) / 2) * (1 if ahead >= min(2 * h, behind) else -1)
        moves = near, -near if min(ahead, behind) >= h else 2 * near
        (a, first), (b, second) = (self._moved(x, value, i, move) for move in moves)
        bend = 2 * (first / a - second / b) / (a - b)
        one_sided = np.where(np.isfinite(first), first / a, second / b)
        slope = np.where(np.isfinite(bend), first / a - a * bend / 2, one_sided)
        return slope, bend, bool((np.minimum(first, second) == 0).all())

    def _moved(self, x: np.ndarray, value: np.ndarray, i: int, h: float) -> tuple[float, Any]:
        """The step as rounding and the bounds leave it, and the change in the value."""
        point = x.copy()
        point[i] = np.clip(x[i] + h, self._lower[i], self._upper[i])
        change = self._f(point) - value
        self._has_shown |= bool(change.any())
        return point[i] - x[i], change
