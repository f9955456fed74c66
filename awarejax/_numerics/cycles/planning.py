"""What is done after a round: whether the solution is moved, and how the next legs are taken."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..lanes import choose, greatest, pick, place_of_greatest
from . import irregular, sizes
from .extents import FAR
from .legs import Plan
from .rounds import Reading, Round
from .task import LOOSE, TIGHT, Regime

if TYPE_CHECKING:
    from .search import Search, Setting

_MOST_MOVES = 400  # after which the solution leaps no more
_ERROR_SHARE = 1e-4  # of the gap that the next round is expected to leave
# Below this amplitude crests are no longer sought, and the solution is taken to be near rest.
_RESTING = 1e-6
_NEAR_REST = 1e-3
_PATIENCE = 4.3  # gaps between crests. Not a whole number, at which a spiral would seem to stand.
_FAINT = 1e-3  # a state that swings by less than this share of the widest swing does not lead
# Near rest, the horizon is set so that a disturbance shrinks by a factor between these.
LEAST_DECAY, _USUAL_DECAY, _MOST_DECAY = 1e-4, 0.05, 0.9
_FEW_STEPS = 200


class Move(NamedTuple):
    made: Array  # (lane,), like the next
    is_step: Array
    shares: Array  # (tangent, lane), like the next
    further: Array | None


def move(s: "Search", now: Round, reading: Reading, counts: Array) -> Move:
    steps = counts & reading.may_step
    # The sections after a move are placed by the gaps before it, so they show a false pace.
    leaps = counts & ~steps & reading.may_leap & s.marks.reached & (s.progress.natural >= 2)
    leaps &= s.counts.moves < _MOST_MOVES
    shares = jnp.where(steps, reading.step, jnp.where(leaps, reading.leap, 0))
    further = None if reading.further is None else jnp.where(steps, reading.further, 0)
    return Move(steps | leaps, steps, shares, further)


def lead_of(plan: Plan, state: Array) -> Array:
    return pick(state, plan.lead)


def planned(
    setting: "Setting",
    s: "Search",
    now: Round,
    reading: Reading,
    made: Move,
    counts: Array,
    is_over: Array,
) -> Plan:
    task, plan = setting.task, s.plan
    expected = jnp.where(made.is_step, jnp.minimum(reading.gap, reading.distance**2), reading.gap)
    rtol = jnp.where(
        counts & (expected < 1), jnp.clip(_ERROR_SHARE * expected, TIGHT, LOOSE), LOOSE
    )
    extent, count = s.progress.extents[0], len(now.swings)
    turns = sizes.swings(task, s.sizes, extent, (now.end.state - now.start.state)[:count])
    turns = jnp.where(now.negligible[:count], 0, turns)
    is_fit = turns > jnp.maximum(_FAINT * greatest(turns), _RESTING / 10)
    lead = place_of_greatest(jnp.where(is_fit, task.preference, 0))
    lead = jnp.where(greatest(is_fit * 1.0) > 0, lead, plan.lead)
    amplitude = jnp.where(counts, reading.amplitude, greatest(now.swings))
    following = plan._replace(
        rtol=rtol,
        horizon=_horizon(s, reading, counts),
        lead=lead,
        size=pick(jnp.where(now.start.is_own, 0, now.start.scale), lead),
        seeks_crest=amplitude > _RESTING,
    )
    plan = choose(is_over, following, plan)
    window, is_tight = s.evidence.window.extent, plan.rtol <= TIGHT
    bar = choose(irregular.is_measuring(s.evidence), (window.low, window.high), (-FAR, FAR))
    return plan._replace(
        bar=choose(is_tight, (FAR, -FAR), bar), stops_at_mark=s.result.regime != Regime.PENDING
    )


def _horizon(s: "Search", reading: Reading, counts: Array) -> Array:
    horizon, decay = s.plan.horizon, reading.found.largest
    is_slow = (
        (decay > _MOST_DECAY) & (decay < 1 / _USUAL_DECAY) & (s.loop.watched.steps < _FEW_STEPS)
    )
    shrink = jnp.log(_USUAL_DECAY) / jnp.log(jnp.clip(decay, 1e-30, _USUAL_DECAY))
    is_fast = (decay < 10 * LEAST_DECAY) & (reading.free > 0)
    at_rest = jnp.where(is_slow, 2, jnp.where(is_fast, shrink, 1))
    factor = jnp.where(counts & (reading.lasting < _NEAR_REST), at_rest, 2)
    return jnp.where(
        s.marks.reached, jnp.maximum(horizon, _PATIENCE * s.marks.gap), horizon * factor
    )
