"""Descents from many starts, as turns of one loop, so that the solver is compiled once.

Each lane goes through its own starts at its own pace.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..lanes import choose, total
from .descent import Descent, after_trial, begun, inside, next_trial, promise
from .noise import Curve, Score, best_spread, scored

_CANDIDATES = 4  # a start is the best of this many points
_MOST_TURNS = 300  # of one start
_ENOUGH_HITS = 3
# In log-likelihood: what may be left at a maximum; or if no step gains, or another start was here.
_CONVERGED, _NEARLY = 1e-9, 1e-3
_SAME = 0.01  # maxima that differ by less are one, as far as any inference goes
_HOPELESS = 1e-3  # a descent ends if it promises only this share of its distance from the best
_LEAST_STEP = 1e-12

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


class State(NamedTuple):
    trial: Array
    descent: Descent
    turns: Array  # of this start
    obstacle: Array  # the solver's last failure since this descent had a free step
    starts: Array  # finished
    lost: Array  # of those, how many ended at a failure that another solver may mend
    lost_to: Array
    best: Best
    closing: Array  # the trial is the best point again, for the sake of its curve
    done: Array
    curve: Curve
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

    def run(self, guess: Array) -> State:
        """`guess`, which is `(parameter, lane)`, is the first start."""
        (size, lanes), (rows, series, _) = guess.shape, self.data.shape
        zero, no, count = np.zeros(lanes), np.zeros(lanes, bool), np.zeros(lanes, int)
        vector, cells = np.zeros((size, lanes)), jnp.zeros((rows, series, lanes))
        score = Score(zero + np.inf, vector, np.zeros((size, size, lanes)), zero)
        state = State(
            trial=inside(guess),
            descent=begun(vector, score),
            turns=count + _CANDIDATES - 1,
            obstacle=count,
            starts=count,
            lost=count,
            lost_to=count,
            best=Best(inside(guess), score.cost, no, count, count, vector, vector),
            closing=no,
            done=no,
            curve=Curve(cells, jnp.zeros((rows, size, series, lanes)), cells),
            spread=cells[0],
        )
        return lax.while_loop(lambda state: ~state.done.all(), self._turn, state)

    def _turn(self, state: State) -> State:
        curve, failure = self.solve(state.trial)
        spread = best_spread(self.noise, self.data, curve)
        score = scored(self.noise, self.data, curve, spread)
        is_sound = (failure == 0) & jnp.isfinite(score.cost + total(total(score.curvature)))
        score = score._replace(cost=jnp.where(is_sound, score.cost, jnp.inf))
        moved = self._advanced(state, score, failure)
        bare = (part._replace(curve=None, spread=None) for part in (state, moved))
        return choose(state.closing, *bare)._replace(done=state.closing, curve=curve, spread=spread)

    def _advanced(self, state: State, score: Score, failure: Array) -> State:
        fell, turns = score.cost < state.descent.score.cost, state.turns + 1
        chosen = choose(fell, begun(state.trial, score), state.descent)
        descent = choose(
            turns <= _CANDIDATES, chosen, after_trial(state.descent, state.trial, score)
        )
        is_free = state.descent.score.cost - score.cost > _SAME
        obstacle = jnp.where(failure > 0, failure, jnp.where(is_free, 0, state.obstacle))
        state = state._replace(descent=descent, turns=turns, obstacle=obstacle)

        trial = next_trial(descent)
        ended, converged = self._verdict(state, trial, fell)
        state = choose(
            ended & (turns >= _CANDIDATES),
            self._next_start(state, converged)._replace(curve=None, spread=None),
            state._replace(curve=None, spread=None),
        )
        candidate = _spread_out(state.starts * _CANDIDATES + state.turns, len(trial))
        trial = jnp.where(state.turns < _CANDIDATES, candidate, trial)
        return state._replace(trial=jnp.where(state.closing, state.best.at, trial))

    def _verdict(self, state: State, trial: Array, fell: Array) -> tuple[Array, Array]:
        """Whether the descent is over, and whether it is at a minimum."""
        descent, best = state.descent, state.best
        left, blur = promise(descent), self.rtol * descent.score.leverage
        behind = descent.score.cost - best.cost
        is_lost = jnp.isinf(descent.score.cost)
        is_there = left < jnp.where(fell, _CONVERGED, _CONVERGED + blur)
        is_stuck = ~(total(jnp.abs(trial - descent.at)) > _LEAST_STEP) | (state.turns > _MOST_TURNS)
        is_repeat = best.converged & (jnp.abs(behind) < _NEARLY) & (left < _NEARLY)
        ended = is_lost | is_there | is_stuck | is_repeat | (left < _HOPELESS * behind)
        return ended, ~is_lost & (left < _NEARLY + blur)

    def _next_start(self, state: State, converged: Array) -> State:
        descent, starts = state.descent, state.starts + 1
        obstacle = jnp.where(converged, 0, state.obstacle)
        best = _with_end(state.best, descent, converged, obstacle, self.rtol)
        is_lost = jnp.any(obstacle == np.array(self.mendable)[:, None], axis=0)
        lost = state.lost + is_lost
        is_sure = (best.hits >= _ENOUGH_HITS) & best.converged
        is_over = is_sure | (2 * lost > starts) | (starts >= self.most_starts)
        blank = descent.score._replace(cost=jnp.full_like(best.cost, jnp.inf))
        return state._replace(
            descent=descent._replace(score=blank),
            turns=0 * starts,
            obstacle=0 * starts,
            starts=starts,
            lost=lost,
            lost_to=jnp.where(is_lost, obstacle, state.lost_to),
            best=best,
            closing=is_over & (starts >= self.least_starts),
        )


def _with_end(best: Best, end: Descent, converged: Array, obstacle: Array, rtol: float) -> Best:
    at, cost = end.at, end.score.cost
    is_same = jnp.abs(cost - best.cost) < _SAME + jnp.nan_to_num(rtol * end.score.leverage)
    is_same &= jnp.isfinite(cost)
    is_better = jnp.where(is_same, converged & ~best.converged, cost <= best.cost)
    is_better |= is_same & (converged == best.converged) & (cost < best.cost - _NEARLY)
    found = choose(is_better, Best(at, cost, converged, obstacle, best.hits**0, at, at), best)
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
