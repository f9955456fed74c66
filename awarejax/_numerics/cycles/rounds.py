"""A round is the legs after which the solution may repeat. This is what is made of one.

The solution is only ever moved to where it is plainly going:

- Newton's step is taken if it is short, the orbit that it aims at is stable, and the round before
  aimed at the same one. How well the two must agree depends on how weakly the orbit attracts.
- A solution that creeps in a straight line leaps ahead along it, as near a Hopf point.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..lanes import apply, greatest, some, total
from . import newton
from .frames import Section
from .task import TIGHT

_VANISHING = 0.05  # a state heads for zero if Newton's step leaves less than this share of it
_SPARED = 1e-3  # of that step is then left out, so that the state stays positive
_LONGEST_STEP, _SAFE_STEP = 0.05, 1e-5  # against the orbit's size, like all that follow
_FURTHEST_START = 0.2
_AGREEMENT = 0.2
_LEAP, _LEAST_LEAP = 0.3, 4  # the most change in place or in speed, and the fewest rounds skipped
_SOLVED, _ROUGHLY_SOLVED, _CLOSED = 1e-8, 1e-6, 1e-9
_SAME_MULTIPLIER = 3e-7
_ROUNDING = 1e-14
_LEAST_NEUTRAL_ORBIT = 1e-3  # a smaller one may be a spiral that is too slow to be seen


class Start(NamedTuple):
    """The section that a round begins on."""

    time: Array  # (lane,)
    state: Array  # (entry, lane), like the next four
    flow: Array
    scale: Array
    is_own: Array  # whether `scale` is the entry's own size
    moved: Array | None  # the tangent along a direction of the parameters
    basis: Array  # (tangent, entry, lane), over `scale`


class Aim(NamedTuple):
    """What a round expects."""

    start: Array  # (entry, lane), like the next
    target: Array
    exponent: Array  # (lane,): of the largest multiplier. NaN if the round told nothing.


class Round(NamedTuple):
    """The solution from `start` to `end`."""

    start: Start
    end: Section
    length: Array  # (lane,), like the next three
    rtol: Array
    shifts: Array  # whether it is the same solution at any other time
    lengthening: Array  # of a forced one, along the direction of the parameters
    swings: Array  # (live state, lane)
    negligible: Array  # (entry, lane)


class Reading(NamedTuple):
    """`(lane,)`, unless marked."""

    aim: Aim
    found: newton.Multipliers
    free: Array  # how many multipliers are neither those of time shifts nor neutral
    extinct: Array  # (entry, lane)
    amplitude: Array  # of the states that are not extinct
    lasting: Array  # of those that do not head for zero
    unit: Array
    gap: Array  # between the ends
    distance: Array  # to the orbit
    lateness: Array  # of the end
    step: Array  # (tangent, lane), like the next: shares of the tangents at the end
    leap: Array
    may_step: Array
    may_leap: Array
    is_closed: Array
    is_solved: Array
    # Along the direction of the parameters.
    further: Array | None  # (tangent, lane)
    lengthening: Array | None


def read(now: Round, before: Aim) -> Reading:
    start, end, size = now.start, now.end, len(now.swings)
    scale, basis = start.scale, start.basis
    flow = jnp.where(now.shifts, start.flow / scale, 0)
    speed = jnp.sqrt(total(flow * flow)) + 1e-300
    model = newton.linear(basis, end.tangents[: len(basis)] / scale, flow / speed)
    found = newton.multipliers(model.matrix, now.rtol)
    solver = _Solver(model, basis, newton.inverse(model, found), flow / speed)
    residual = (end.state - start.state) / scale
    step, whole, gaps, lateness = solver(residual)
    target = start.state + scale * whole
    vanishes = start.is_own & (jnp.abs(target) <= _VANISHING * scale)
    extinct = now.negligible & (vanishes | (start.state == 0))
    amplitude = greatest(jnp.where(extinct[:size], 0, now.swings))
    lasting = greatest(jnp.where((extinct | vanishes)[:size], 0, now.swings))
    unit = jnp.where(now.shifts, jnp.minimum(amplitude, 1), 1)
    gap, distance = (_norm(x, extinct | vanishes) for x in (gaps, whole))
    aim = Aim(start.state, target, jnp.log(found.largest + 1e-300) / now.length)
    drift = jnp.abs(found.largest - jnp.exp(before.exponent * now.length))
    is_plain = (found.neutral == 0) | (_norm(whole, extinct | vanishes) < _SAFE_STEP * unit)
    may_step = (found.largest < 1) & (drift <= _AGREEMENT * (1 - found.largest)) & is_plain
    may_step &= _is_trusted(aim, before, solver, scale, extinct, found, distance / unit, unit)
    leap, may_leap = _leap(solver, residual, extinct, unit)
    is_closed = _is_small(_norm(whole, extinct), _norm(gaps, extinct), unit)
    is_solved = is_closed & (now.rtol <= TIGHT) & (found.largest < 1)
    is_solved &= drift <= _SAME_MULTIPLIER * found.largest + 10 * TIGHT
    is_solved &= (found.neutral == 0) | (unit > _LEAST_NEUTRAL_ORBIT)
    further = lengthening = None
    if start.moved is not None:
        change = (end.tangents[-1] - start.moved + end.flow * now.lengthening) / scale
        further, whole, gaps, late = solver(change)
        reach = _norm(start.moved / scale, extinct) + _LEAST_NEUTRAL_ORBIT
        is_solved &= _is_small(_norm(whole, extinct), _norm(gaps, extinct), 10 * reach)
        lengthening = now.lengthening - late / speed
    return Reading(
        aim,
        found,
        newton.rank(basis) - found.neutral - now.shifts,
        extinct,
        amplitude,
        lasting,
        unit,
        gap,
        distance,
        lateness / speed,
        step * jnp.where(some(vanishes), 1 - _SPARED, 1),
        leap,
        may_step,
        may_leap & found.creeps & (found.neutral == 0),
        is_closed,
        is_solved,
        further,
        lengthening,
    )


class _Solver(NamedTuple):
    model: newton.Linear
    basis: Array
    inverse: Array
    flow: Array  # (entry, lane), of length 1 or 0

    def __call__(self, residual: Array) -> tuple[Array, Array, Array, Array]:
        """Newton's step as shares and as a vector, the residual across the flow, and along it."""
        within = apply(self.basis, residual)
        across = self.model.across(within)
        step, rest = apply(self.inverse, across), self.across(residual - self.vector(within))
        lateness = total(self.flow * residual) / self.model.stretch
        whole = self.vector(step) + rest
        return self.model.on_time(step), whole, self.vector(across) + rest, lateness

    def vector(self, shares: Array) -> Array:
        return total(shares[:, None] * self.basis)

    def across(self, vector: Array) -> Array:
        return vector - self.flow * total(self.flow * vector)


def _is_trusted(
    aim: Aim,
    before: Aim,
    solver: _Solver,
    scale: Array,
    extinct: Array,
    found: newton.Multipliers,
    distance: Array,
    unit: Array,
) -> Array:
    """The change of aim against the change of start measures how far the map is from linear."""
    moved = solver.across((aim.start - before.start) / scale)
    veered = _norm(solver.across((aim.target - before.target) / scale), extinct)
    vanishes = jnp.abs(aim.target) <= _VANISHING * scale
    agrees = veered <= _AGREEMENT * found.damping * _norm(moved, extinct)
    agrees &= (_norm(moved, extinct | vanishes) < _FURTHEST_START * unit) & (veered < _VANISHING)
    return (distance < _LONGEST_STEP) & (agrees | ((distance < _SAFE_STEP) & (veered < _VANISHING)))


def _leap(solver: _Solver, residual: Array, extinct: Array, unit: Array) -> tuple[Array, Array]:
    """The shares that skip as many rounds as keep their direction and pace, and if that pays."""
    within = apply(solver.basis, residual)
    across = solver.model.across(within)
    bend = solver.vector(apply(solver.model.matrix, across) - across)
    bend = _norm(bend, extinct) + _norm(residual - solver.vector(within), extinct)
    pace = _norm(solver.vector(across), extinct)
    rounds = _LEAP * jnp.minimum(pace / bend, unit / _norm(residual, extinct))
    return rounds * within, (rounds >= _LEAST_LEAP) & (pace > 100 * _ROUNDING)


def _is_small(step: Array, gap: Array, unit: Array) -> Array:
    """Where the orbit attracts very weakly, errors in the gap keep the step from vanishing."""
    is_closed = gap <= _CLOSED * unit + _ROUNDING
    return is_closed & (step <= _ROUGHLY_SOLVED * unit) | (jnp.maximum(step, gap) <= _SOLVED * unit)


def _norm(vector: Array, ignored: Array) -> Array:
    return greatest(jnp.where(ignored, 0, jnp.abs(vector)))
