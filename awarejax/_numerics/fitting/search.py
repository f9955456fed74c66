"""Descents from many starts, as turns of one loop, so that the solver is compiled once.

Each lane goes through its own starts at its own pace. Every second start fits the early rows
first, and then twice as many at a time, so that it does not lock onto the wrong wave of a cycle.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..lanes import choose, indices, total
from .descent import Descent, after_trial, begun, correction, inside, promise, stepped
from .noise import Curve, Score, best_spread, scored

_CANDIDATES = 4  # a start is the best of this many points
_MOST_TURNS = 300  # of one start
_ENOUGH_HITS = 3
# In log-likelihood: what may be left at a maximum; or if no step gains, or another start was here.
_CONVERGED, _NEARLY = 1e-9, 1e-3
_SAME = 0.01  # maxima that differ by less are one, as far as any inference goes
_HOPELESS = 1e-3  # a descent ends if it promises only this share of its distance from the best
_LEAST_STEP = 1e-12
# The early rows: a share of all, but some for each parameter; and how well they are fitted.
_EARLY_SHARE, _EARLY_ROWS, _ROUGHLY, _MOST_EARLY_TURNS = 8, 3, 0.5, 30

# From `(parameter, lane)` in the unit box, the curve and the solver's failure, or 0.
Solve = Callable[[Array], tuple[Curve, Array]]


class Best(NamedTuple):
    at: Array  # (parameter, lane)
    cost: Array  # infinite until a start has been solved
    converged: Array
    obstacle: Array  # the solver's failure that ended its descent, or 0
    hits: Array  # how many starts reached this cost
    least: Array  # (parameter, lane): over the places where they did
    greatest: Array
    rival: Array  # (parameter, lane): where the best of the other starts ended
    rival_cost: Array


class State(NamedTuple):
    trial: Array
    descent: Descent
    rows: Array  # how many it is fitted to
    turns: Array  # with those rows. The first few only try candidates.
    obstacle: Array  # the solver's last failure since this descent had a free step
    starts: Array  # finished
    lost: Array  # of those, how many ended at a failure that another solver may mend
    lost_to: Array
    best: Best
    closing: Array  # the trial is the best point again, for the sake of its curve


class Loop(NamedTuple):
    state: State
    done: Array
    curve: Curve  # of the last trial
    spread: Array


@dataclass(frozen=True)
class Search:
    solve: Solve
    noise: str
    data: Array  # (observation, series, 1)
    rtol: float
    mendable: tuple[int, ...]
    least_starts: Array
    most_starts: Array  # it goes on to these until several have reached the best value

    def run(self, guess: Array) -> Loop:
        """`guess`, which is `(parameter, lane)`, is the first start."""
        (size, lanes), (rows, series, _) = guess.shape, self.data.shape
        zero, no, count = (jnp.zeros(lanes, kind) for kind in (float, bool, int))
        vector, cells = jnp.zeros((size, lanes)), jnp.zeros((rows, series, lanes))
        score = Score(zero + np.inf, vector, jnp.zeros((size, size, lanes)), zero)
        state = State(
            trial=inside(guess),
            descent=begun(vector, score),
            rows=count + rows,
            turns=count + _CANDIDATES - 1,
            obstacle=count,
            starts=count,
            lost=count,
            lost_to=count,
            best=Best(
                inside(guess), score.cost, no, count, count, vector, vector, vector, score.cost
            ),
            closing=no,
        )
        curve = Curve(cells, jnp.zeros((rows, size, series, lanes)), cells)
        loop = Loop(state, no, curve, cells[0])
        return lax.while_loop(lambda loop: ~loop.done.all(), self._turn, loop)

    def _turn(self, loop: Loop) -> Loop:
        state = loop.state
        curve, failure = self.solve(state.trial)
        data = jnp.where(indices(len(self.data), 3) < state.rows, self.data, jnp.nan)
        spread = best_spread(self.noise, data, curve)
        score = scored(self.noise, data, curve, spread)
        is_sound = (failure == 0) & jnp.isfinite(score.cost + total(total(score.curvature)))
        score = score._replace(cost=jnp.where(is_sound, score.cost, jnp.inf))
        moved = choose(state.closing, state, self._advanced(state, score, failure))
        return Loop(moved, state.closing, curve, spread)

    def _advanced(self, state: State, score: Score, failure: Array) -> State:
        fell = score.cost < state.descent.score.cost
        state = _descended(state, score, failure)
        is_early = (state.rows < len(self.data)) & jnp.isfinite(state.descent.score.cost)
        ended, converged = self._verdict(state, fell, is_early)
        widened = _afresh(state, state.descent.at, 2 * state.rows, _CANDIDATES - 1)
        following = choose(is_early, widened, self._next_start(state, converged))
        return choose(ended & (state.turns >= _CANDIDATES), following, state)

    def _verdict(self, state: State, fell: Array, is_early: Array) -> tuple[Array, Array]:
        """Whether the descent is over, and whether it is at a minimum."""
        descent, best = state.descent, state.best
        left, blur = promise(descent), self.rtol * descent.score.leverage
        behind = descent.score.cost - best.cost
        is_lost = jnp.isinf(descent.score.cost)
        is_there = left < jnp.where(fell, _CONVERGED, _CONVERGED + blur)
        is_stuck = ~(total(jnp.abs(descent.step)) > _LEAST_STEP) | (state.turns > _MOST_TURNS)
        is_repeat = best.converged & (jnp.abs(behind) < _NEARLY) & (left < _NEARLY)
        ended = is_there | is_repeat | (left < _HOPELESS * behind)
        ended = jnp.where(is_early, (left < _ROUGHLY) | (state.turns > _MOST_EARLY_TURNS), ended)
        return ended | is_lost | is_stuck, ~is_lost & (left < _NEARLY + blur)

    def _next_start(self, state: State, converged: Array) -> State:
        starts, size, rows = state.starts + 1, len(state.trial), len(self.data)
        obstacle = jnp.where(converged, 0, state.obstacle)
        best = _with_end(state.best, state.descent, converged, obstacle, self.rtol)
        is_lost = jnp.any(obstacle == np.array([-1, *self.mendable])[:, None], axis=0)
        lost = state.lost + is_lost
        is_sure = (best.hits >= _ENOUGH_HITS) & best.converged
        is_over = is_sure | (2 * lost > starts) | (starts >= self.most_starts)
        closing = is_over & (starts >= self.least_starts)
        early = max(rows // _EARLY_SHARE, _EARLY_ROWS * size) + 1
        is_staged = ~closing & (starts & 1 == 1) & (2 * early < rows)
        trial = jnp.where(closing, best.at, _spread_out(starts * _CANDIDATES, size))
        return _afresh(state, trial, jnp.where(is_staged, early, rows), 0)._replace(
            starts=starts,
            lost=lost,
            lost_to=jnp.where(is_lost, obstacle, state.lost_to),
            best=best,
            closing=closing,
        )


def _afresh(state: State, trial: Array, rows: Array, turns: int) -> State:
    zero = jnp.zeros_like(state.turns)
    descent = state.descent._replace(
        score=state.descent.score._replace(cost=jnp.full(zero.shape, np.inf, float))
    )
    return state._replace(
        trial=trial, descent=descent, rows=rows, turns=zero + turns, obstacle=zero
    )


def _descended(state: State, score: Score, failure: Array) -> State:
    """After a trial with that `score`, and with the next trial."""
    old, turns = state.descent, state.turns + 1
    fall, is_under_way = old.score.cost - score.cost, turns > _CANDIDATES
    chosen = choose(fall > 0, begun(state.trial, score), old)
    descent = stepped(choose(is_under_way, after_trial(old, state.trial, score), chosen))
    back, goes_back = correction(old, state.trial, score)
    descent, trial = choose(
        is_under_way & goes_back,
        (old._replace(is_corrected=goes_back), back),
        (descent, inside(descent.at + descent.step)),
    )
    candidate = _spread_out(state.starts * _CANDIDATES + turns, len(trial))
    return state._replace(
        trial=jnp.where(turns < _CANDIDATES, candidate, trial),
        descent=descent,
        turns=turns,
        obstacle=jnp.where(failure > 0, failure, jnp.where(fall > _SAME, 0, state.obstacle)),
    )


def _with_end(best: Best, end: Descent, converged: Array, obstacle: Array, rtol: float) -> Best:
    at, cost = end.at, end.score.cost
    is_same = jnp.abs(cost - best.cost) < _SAME + jnp.nan_to_num(rtol * end.score.leverage)
    is_same &= jnp.isfinite(cost)
    is_better = jnp.where(is_same, converged & ~best.converged, cost <= best.cost)
    is_better |= is_same & (converged == best.converged) & (cost < best.cost - _NEARLY)
    loser = choose(is_better, (best.at, best.cost), (at, cost))
    rival = choose(~is_same & (loser[1] < best.rival_cost), loser, (best.rival, best.rival_cost))
    found = choose(
        is_better, Best(at, cost, converged, obstacle, best.hits**0, at, at, *rival), best
    )
    found = found._replace(rival=rival[0], rival_cost=rival[1])
    again = found._replace(
        hits=best.hits + 1,
        least=jnp.minimum(best.least, at),
        greatest=jnp.maximum(best.greatest, at),
    )
    return choose(is_same, again, found)


def _spread_out(number: Array, size: int) -> Array:
    """That point of Richtmyer's sequence, which fills the box evenly however soon it is cut."""
    primes = (n for n in itertools.count(2) if all(n % d for d in range(2, n)))
    multiples = number * np.sqrt(list(itertools.islice(primes, size)))[:, None]
    return inside(multiples - jnp.floor(multiples))
