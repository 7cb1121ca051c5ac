"""All the probes of one point: first for the variables' scales, then along each direction."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxcg._base import _xla as xla
from jaxcg._base import tree
from jaxcg._base.box import Box, clipped
from jaxcg._base.codes import code
from jaxcg._base.tree import Scalar, Vector
from jaxcg._solver.stopping import directions, line, scales, values
from jaxcg._solver.stopping.directions import Conjugate, Recurrence, Rows
from jaxcg._solver.stopping.line import Finding, LineTest, Reading
from jaxcg._solver.stopping.position import Position
from jaxcg._solver.stopping.probe import Probe, Resolution, stride
from jaxcg._solver.stopping.scales import Scaling
from jaxcg._solver.stopping.values import ValueCheck

# A probe may be so long that rounding its move alone changes f by this part.
_LONGEST = 3e-4
# The square of a differenced slope's error, in the variables' scales, over the noise in f.
_OF_DIFFERENCES = 1e-5


class Sweep(NamedTuple):
    """What the probes have shown so far. Values are in the unit of the gradient."""

    scaling: Scaling
    is_scaled: Scalar
    resolution: Resolution
    scales: Vector
    directions: Rows | Recurrence
    line: LineTest
    check: ValueCheck
    # Where the next probe goes, unless it is the first.
    move: Vector
    # The fall that is left, and Newton's step, which would make it.
    left: Scalar
    step: Vector
    # The largest jump in the value that a probe has met.
    jump: Scalar
    findings: Scalar
    # The place of a variable that lies on a plateau.
    variable: Scalar

    @staticmethod
    def blank(g: Vector) -> "Sweep":
        zero, none = jnp.zeros((), tree.scalar_dtype(g)), jnp.zeros((), jnp.int32)
        zeros, no = tree.zeros_like(g), none > 0
        first = Scaling(none, none, no, no), no, Resolution(zero, zero), [abs(a) for a in zeros]
        rest = zeros, zero, zeros, zero, none, none
        return Sweep(
            *first, directions.start(g), LineTest.start(zero), ValueCheck.none(zero), *rest
        )

    def opened(self) -> "Sweep":
        """The sweep before its first probe. That writes over the rest."""
        no = self.is_scaled & False
        return self._replace(
            scaling=Scaling(0 * self.findings, 0 * self.findings, no, no), is_scaled=no
        )

    def has_found(self, finding: Finding) -> Scalar:
        return (self.findings & code(finding)) != 0

    def next_move(self, at: Position) -> Vector:
        move = tree.scale(self.check.factor, self.move)
        return xla.select(self.scaling.probes == 0, scales.first_move(at), move)

    def point(self, at: Position, box: Box | None) -> Vector:
        move = self.next_move(at)
        if box is None:
            return tree.add_scaled(at.x, 1.0, move)
        # The slope against a bound would pass for the rounding of x, so the first probe avoids it.
        inward = box.inward(at.x, at.g, tree.add_scaled(at.x, 1.0, move), self.scaling.probes > 0)
        along = tree.add_scaled(at.x, self._part_in_bounds(at, box), move)
        return clipped(box, xla.select(self.is_scaled, along, inward))

    def after_probe(
        self, at: Position, box: Box | None, probe: Probe, supplied: bool
    ) -> tuple["Sweep", Scalar, Scalar, Scalar]:
        """The sweep, whether it is over, the error in the probe's value, and its `Finding`."""
        by_slopes = lambda: self._along_a_line(at, box, probe, supplied)
        along = lambda: xla.branch(
            self.check.is_open, lambda: self._checking(at, probe), by_slopes, at.x
        )
        scaling = lambda: self._scaling(at, box, probe, supplied)
        new, last, goes_on, blur, finding = xla.branch(self.is_scaled, along, scaling, at.x)
        wanted = new.resolution.wanted(at)
        basis, move, is_over = new.directions.following(at, box, new.scales, last, wanted)
        first = LineTest.start(jnp.full_like(wanted, stride(at.eps)))
        basis, move, test = xla.select(
            goes_on, (basis, move, first), (new.directions, new.move, new.line)
        )
        # Downhill first. A variable that has no slope must not point out of its bounds.
        slope, is_blocked = tree.dot(at.g, move), box is not None and box.room(at.x, move) == 0
        is_uphill = (slope > 0) | ((slope == 0) & is_blocked)
        turns = (
            new.is_scaled & (test.first == code(line.Side.OPEN)) & is_uphill & ~new.check.is_open
        )
        move = tree.scale(jnp.where(turns, -1, 1), move)
        is_over = (goes_on & is_over) | (finding >= code(Finding.SADDLE))
        new = new._replace(directions=basis, move=move, line=test)
        return new, is_over, blur, finding

    def _scaling(self, at: Position, box: Box | None, probe: Probe, supplied: bool) -> tuple:
        is_shortest, zero = self.scaling.responses == 0, jnp.zeros_like(self.left)
        first = Resolution.of(at, probe, scales.UNITS, supplied)
        # A supplied slope that is wrong would pass for noise.
        later = self.resolution if supplied else self.resolution.after(at, probe)
        resolution = xla.select(is_shortest, first, later)
        wanted = resolution.wanted(at)
        scaling, move, found, is_scaled = scales.after_probe(
            self.scaling, at, box, self.next_move(at), probe, wanted
        )
        basis, found = self.directions.opened(at, box, found, wanted)
        step, none = tree.zeros_like(move), 0 * self.findings
        kept = self.line, ValueCheck.none(zero)
        new = Sweep(
            scaling, is_scaled, resolution, found, basis, *kept, move, zero, step, zero, none, none
        )
        return new, step, is_scaled, zero, none

    def _along_a_line(self, at: Position, box: Box | None, probe: Probe, supplied: bool) -> tuple:
        part = jnp.ones_like(self.left) if box is None else self._part_in_bounds(at, box)
        self = self._replace(
            scales=self.directions.refined(self.scales, probe, ~self.line.is_combined)
        )
        # An entry that rounding has swallowed must grow with the rest.
        meant = tree.scale(part, self.move)
        s = [jnp.where(a == 0, b, a) for a, b in zip(probe.s, meant, strict=True)]
        found: Conjugate = self.directions.conjugate(
            probe, probe.s if self.directions.is_clipped else s, self.line.is_combined
        )
        curvature, slope = probe.turn - found.coupling, self.directions.slope(at, found.d)
        blur, in_value, growth = self._blur(at, probe)
        wanted = self.resolution.wanted(at)
        error = 4 * (self.resolution.total + in_value) + at.in_unit(at.rounding)
        errors = at.in_unit(at.height), error, at.in_unit(at.cancelled), blur
        seen = Reading(
            probe,
            slope,
            curvature,
            found.coupling,
            *errors,
            growth,
            part < 1,
            self.resolution.is_coarse(at),
        )
        test, end = line.after_probe(self.line, seen, wanted, stride(at.eps), supplied)

        takes = end.is_done & end.is_measured
        basis = self.directions.with_direction(
            self.scales, found.d, probe.y, curvature, end.is_done, takes
        )
        is_plateau = end.finding == code(Finding.PLATEAU)
        finding = jnp.where(is_plateau & ~self.directions.may_show_a_plateau, 0, end.finding)
        move = xla.select(end.is_sound, s if self.directions.is_clipped else found.d, self.move)
        again = self.directions.first_move(at, self.scales, wanted, self.move)
        newton = tree.add_scaled(self.step, -slope / abs(curvature), found.d)
        # A supplied slope that the values contradict is a failure, and no matter of rounding.
        has_room = box is None or box.room(at.x, tree.scale(-1.0, probe.s)) >= 1
        may_check = (at.is_differenced or not supplied) and has_room
        check = values.begun(
            probe,
            test.gain,
            end,
            self.has_found(Finding.FALSE_SLOPE),
            wanted,
            self.resolution.of_values(at),
        )
        check = xla.select(may_check, check, self.check)
        move = tree.scale(end.factor, xla.select(end.starts_again, again, move))
        jump = end.jump if supplied else jnp.maximum(end.jump, self.resolution.jump(at, probe))
        new = self._replace(
            directions=basis,
            line=test,
            check=check,
            move=xla.select(check.is_open, probe.s, move),
            left=self.left + jnp.where(end.is_done, test.gain, 0),
            step=xla.select(takes, newton, self.step),
            jump=jnp.maximum(self.jump, jump),
            findings=self.findings | finding,
            variable=jnp.where(
                is_plateau | (finding == code(Finding.RUINED)),
                tree.place_of_largest(self.move),
                self.variable,
            ),
        )
        return new, found.d, end.is_done & ~check.is_open, in_value, finding

    def _checking(self, at: Position, probe: Probe) -> tuple:
        sizes = self.resolution.wanted(at), self.resolution.of_values(at), at.in_unit(at.size)
        check, feigned, finding = values.after_probe(self.check, probe, *sizes)
        new = self._replace(check=check, left=self.left - feigned, findings=self.findings | finding)
        return new, self.move, ~check.is_open, self._blur(at, probe)[1], finding

    def _part_in_bounds(self, at: Position, box: Box) -> Scalar:
        if self.directions.is_clipped:
            return jnp.ones_like(self.left)
        return jnp.minimum(box.room(at.x, self.next_move(at)), 1)

    def _blur(self, at: Position, probe: Probe) -> tuple[Scalar, Scalar, Scalar]:
        """The errors in a probe's slopes and value, and the factor by which it may yet grow.

        A move along a symmetry or a narrow valley is long beside the scales of its variables. Its
        own rounding then changes f, and the noise in the slopes counts over its whole length.
        """
        pairs = list(zip(probe.s, at.g, self.scales, strict=True))
        length = tree.length([tree.ratio(abs(s), t) for s, _, t in pairs])
        # The slopes are no noisier than they are large, nor than the terms that add up to f.
        slopes = tree.length([abs(g) * t for _, g, t in pairs])
        of_terms = jnp.sqrt(at.eps * (self.resolution.noise + at.in_unit(at.eps * abs(at.f))))
        noise = jnp.clip(slopes, jnp.sqrt(at.eps * self.resolution.noise), of_terms)
        if at.is_differenced:
            noise = of_terms = jnp.sqrt(_OF_DIFFERENCES * self.resolution.noise)
        most = jnp.maximum(_LONGEST * at.in_unit(at.magnitude), self.resolution.wanted(at))
        of_move, growth = (at.eps * length) ** 2, jnp.sqrt(most) / (at.eps * length)
        return length * noise + of_move, 2 * length * of_terms + of_move, growth
