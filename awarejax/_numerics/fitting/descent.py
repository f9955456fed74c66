"""Levenberg-Marquardt steps within the unit box. The caller works out each trial's score."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .. import elimination
from ..lanes import apply, choose, diagonal, greatest, identity, total
from .noise import Score

# Just inside the bounds: a delay of 0, or an event at a row's very time, has no derivative.
EDGE = 1e-10
_FIRST_DAMPING, _LEAST_DAMPING = 3.0, 1e-9  # a step is no longer than 1 / damping
_LONGEST_STEP = 0.3
# With this curvature added, a flat direction promises no more than its slope can give in the box.
_BOX_CURVATURE = 1e-2
_RIDGE = 1e-12  # of the diagonal, to outweigh its rounding
_NEAR = 1.0  # a change of cost within which the cost is about quadratic
_PASSES = 3


class Descent(NamedTuple):
    at: Array  # (parameter, lane)
    score: Score
    # Curvature that steps have met and the score's lacks: of large residuals, or of a kink.
    extra: Array
    damping: Array  # (lane,), against the length of the gradient

    @property
    def curvature(self) -> Array:
        return self.score.curvature + self.extra

    @property
    def is_pinned(self) -> Array:
        """`(parameter, lane)`: on a bound, with the way down leading out."""
        return jnp.where(self.score.gradient > 0, *on_bounds(self.at))

    @property
    def steepness(self) -> Array:
        return jnp.sqrt(total(jnp.where(self.is_pinned, 0, self.score.gradient) ** 2))


def begun(at: Array, score: Score) -> Descent:
    damping = jnp.full_like(score.cost, _FIRST_DAMPING)
    return Descent(at, score, jnp.zeros_like(score.curvature), damping)


def inside(at: Array) -> Array:
    return jnp.clip(at, EDGE, 1 - EDGE)


def on_bounds(at: Array) -> tuple[Array, Array]:
    """Whether each parameter is on its lower bound, and on its upper."""
    return at <= 2 * EDGE, at >= 1 - 2 * EDGE


def after_trial(descent: Descent, trial: Array, score: Score) -> Descent:
    """Move to `trial` if it is lower, and learn from how well its cost was foreseen."""
    step = trial - descent.at
    turn = apply(descent.curvature, step)
    fall = descent.score.cost - score.cost
    foreseen = -total(step * (descent.score.gradient + turn / 2))
    ratio = jnp.where(foreseen > 0, fall / foreseen, 0)

    surprise = score.gradient - descent.score.gradient - turn
    bend = total(surprise * step)
    learns = (jnp.abs(fall) < _NEAR) & (ratio < 0.75) & (bend > 0.1 * total(turn * step))
    kept = jnp.where(fall > _NEAR, 0, jnp.where(ratio > 1.25, 0.25, 1))
    extra = kept * descent.extra + jnp.where(learns, surprise * surprise[:, None] / bend, 0)

    eased = descent.damping * jnp.where(ratio > 0.6, 0.25, jnp.where(ratio < 0.25, 2, 1))
    # Damping as great as the curvature along the step halves it.
    halving = total(turn * step) / (total(step**2) * descent.steepness)
    damping = jnp.where(fall > 0, eased, jnp.fmax(4 * descent.damping, halving / 2))
    at, score = choose(fall > 0, (trial, score), (descent.at, descent.score))
    return Descent(at, score, extra, jnp.maximum(damping, _LEAST_DAMPING))


def next_trial(descent: Descent) -> Array:
    """A parameter that the step would take out of the box stops at its bound, and the rest adapt."""
    damping = descent.damping * descent.steepness + _LEAST_DAMPING

    def refined(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        step = _step(descent, damping, *state)
        step *= jnp.minimum(1, _LONGEST_STEP / greatest(jnp.abs(step)))
        trial = inside(descent.at + step)
        return state[0] | (trial != descent.at + step), trial - descent.at

    start = (descent.is_pinned, jnp.zeros_like(descent.at))
    return inside(descent.at + lax.fori_loop(0, _PASSES, refined, start)[1])


def promise(descent: Descent) -> Array:
    """`(lane,)`: how much further the cost should fall."""
    damping = jnp.full_like(descent.damping, _BOX_CURVATURE)
    step = _step(descent, damping, descent.is_pinned, jnp.zeros_like(descent.at))
    return -total(descent.score.gradient * step) / 2


def solved(matrix: Array, right: Array) -> Array:
    """For a positive definite `matrix` whose unknowns differ greatly in size."""
    return elimination.solve(matrix, right, lax.rsqrt(diagonal(matrix))).x


def _step(descent: Descent, damping: Array, fixed: Array, given: Array) -> Array:
    """Newton's step, in which the `fixed` parameters move as `given`."""
    eye, given = identity(len(fixed)), jnp.where(fixed, given, 0)
    matrix = descent.curvature * (1 + _RIDGE * eye) + damping * eye
    right = jnp.where(fixed, given, -descent.score.gradient - apply(matrix, given))
    return solved(jnp.where(fixed | fixed[:, None], eye, matrix), right[:, None])[:, 0]
