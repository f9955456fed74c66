"""Firing events between two steps: first deciding which, and then changing the state.

A step ends on each timed event, which is a stop, and wherever a test of `when` changes, which is
watched like one in the rates. That end moves with the parameters, and the change is made at it.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model import Parameters
from ..derivatives import unless_still
from ..lanes import choose, greatest, some, total
from . import schedule
from .batching import any_lane
from .problem import Problem
from .stops import just_after

# An event that returns within this share of the time is closing in on a time that it never passes.
_ENDLESS = 1e-9


class Ledger(NamedTuple):
    """What the events have done. In floats, so that `jvp` can carry them."""

    counts: Array  # (event, lane), like the next three
    first: Array  # time
    last: Array  # time, or `NEVER`
    upcoming: Array  # time, or `NEVER`
    truth: Array  # (event with a test, lane)
    # (threshold, lane): the answers behind `truth`. The next step holds these very ones, so that
    # rounding cannot hide a change between the two. NaN for the thresholds of the rates.
    answers: Array
    edge: Array  # (lane,): zero, without a derivative if an event moves across the tail's start


class Firing(NamedTuple):
    """The decisions at the end of a step."""

    turns: Array  # (event, lane): the round in which each fires, from 1; or 0
    truth: Array  # afterwards, like the next
    answers: Array
    endless: Array  # (lane,)

    @property
    def any(self) -> Array:
        return some(self.turns > 0)


def blank_firing(problem: Problem, lanes: int) -> Firing:
    rules = problem.system.model.events.values()
    tested = sum(not rule.is_timed for rule in rules)
    thresholds = problem.branches.thresholds if tested and problem.branches else 0
    return Firing(
        jnp.zeros((len(rules), lanes), jnp.int32),
        jnp.zeros((tested, lanes), bool),
        jnp.full((thresholds, lanes), jnp.nan, jnp.float32),
        jnp.zeros(lanes, bool),
    )


def at_start(problem: Problem, p: Parameters) -> tuple[Array, Ledger, Firing, Array]:
    """The state after the events at time 0, and a zero with no derivative if they move."""
    blank, t, y = blank_firing(problem, p.lanes), jnp.zeros(p.lanes), problem.system.initial(p)
    zero, upcoming = jnp.zeros(blank.turns.shape), schedule.next_times(problem.system, p, None)
    held = [
        rule.initial_value for rule in problem.system.model.events.values() if not rule.is_timed
    ]
    if any(held):
        truth = problem.system.event_tests(t, *lax.stop_gradient((y, p)))
        blank = blank._replace(truth=truth & np.array(held)[:, None])
    before = Ledger(zero, zero, zero + schedule.NEVER, upcoming, *_carried(blank), t)
    firing = decided(problem, p, before, t, y, jnp.ones(p.lanes, bool))
    moves = total(unless_still(upcoming, firing.turns > 0))
    return *fired(problem, p, before, t, y, firing), firing, moves


def decided(
    problem: Problem, p: Parameters, ledger: Ledger, t: Array, y: Array, wanted: Array
) -> Firing:
    """For the `wanted` lanes, which have reached `y` at `t`.

    Those that are due make the first round. Each further round holds those whose tests the last
    one turned true.
    """
    p, ledger, t, y = lax.stop_gradient((p, ledger, t, y))
    system, later = problem.system, just_after(t, problem.t_end)
    is_open = wanted & schedule.is_open(system, p, t, ledger.counts)
    on_time = is_open & (ledger.upcoming >= 0) & (ledger.upcoming <= later)
    blank = blank_firing(problem, p.lanes)
    if not len(ledger.truth):
        return blank._replace(turns=on_time.astype(jnp.int32))
    is_recent = (ledger.counts > 0) & (t - ledger.last <= _ENDLESS * later)
    places = np.cumsum([not rule.is_timed for rule in system.model.events.values()]) - 1

    def next_round(carry: tuple[Array, Array, Array, Firing]) -> tuple[Array, Array, Array, Firing]:
        number, going, y, firing = carry
        truth, answers = _tested(problem, p, later, y)
        rows = zip(system.model.events.values(), places, on_time & (number == 1), strict=True)
        due = [row if rule.is_timed else truth[k] & ~firing.truth[k] for rule, k, row in rows]
        now = going & is_open & jnp.stack(due)
        endless = some(now & ((firing.turns > 0) | (is_recent & ~on_time)))
        change = functools.partial(_in_turn, problem, p, t, y, now, may_drop=True)
        y, now = lax.cond(any_lane(now), change, lambda: (y, now))
        after = Firing(jnp.where(now, number, firing.turns), truth, answers, endless)
        return number + 1, some(now) & ~endless, y, choose(going, after, firing)

    held = blank._replace(truth=ledger.truth > 0, answers=ledger.answers.astype(jnp.float32))
    first = (jnp.int32(1), wanted, y, held)
    return lax.while_loop(lambda carry: any_lane(carry[1]), next_round, first)[-1]


def fired(
    problem: Problem, p: Parameters, ledger: Ledger, t: Array, y: Array, firing: Firing
) -> tuple[Array, Ledger]:
    """The state and the ledger after `firing`."""
    now = firing.turns > 0

    def in_round(y: Array, number: Array) -> tuple[Array, None]:
        change = functools.partial(_changed, problem, p, t, y, firing.turns == number)
        return lax.cond(any_lane(greatest(firing.turns) >= number), change, lambda: y), None

    def fire() -> tuple[Array, Ledger]:
        if len(ledger.truth):
            # No event fires twice at one time, so there are no more rounds than events.
            after = lax.scan(in_round, y, jnp.arange(1, len(now) + 1))[0]
        else:
            after = _changed(problem, p, t, y, now)
        count, later = ledger.counts + now, lax.stop_gradient(just_after(t, problem.t_end))
        upcoming = schedule.next_times(problem.system, p, later)
        is_open = schedule.is_open(problem.system, p, t, count)
        return after, ledger._replace(
            counts=count,
            first=jnp.where(now & (ledger.counts == 0), t, ledger.first),
            last=jnp.where(now, lax.stop_gradient(t), ledger.last),
            upcoming=jnp.where(now, jnp.where(is_open, upcoming, schedule.NEVER), ledger.upcoming),
        )

    y, ledger = lax.cond(any_lane(now), fire, lambda: (y, ledger))
    truth, answers = _carried(firing)
    return y, ledger._replace(truth=truth, answers=answers)


def just_fired(problem: Problem, ledger: Ledger, t: Array) -> tuple[Array, Array]:
    """`(lane,)`: whether any event fired at `t`, and whether one that changes a delayed state."""
    system, now = problem.system, ledger.last == t
    delayed = [bool(states & system.delayed.shapes.keys()) for states in system.changed]
    return some(now), some(now & np.array(delayed)[:, None])


def _carried(firing: Firing) -> tuple[Array, Array]:
    return firing.truth.astype(float), firing.answers.astype(float)


def _tested(problem: Problem, p: Parameters, t: Array, y: Array) -> tuple[Array, Array]:
    if problem.branches is None:  # the tests read only parameters, or compare for equality
        return problem.system.event_tests(t, y, p), jnp.zeros((0, p.lanes), jnp.float32)
    truth, answers = problem.branches.event_tests(t, y, p)
    return truth, answers.astype(jnp.float32)


def _changed(problem: Problem, p: Parameters, t: Array, y: Array, now: Array) -> Array:
    """`y` after the events that fire `now`, one after another."""
    return _in_turn(problem, p, t, y, now)[0]


def _in_turn(
    problem: Problem, p: Parameters, t: Array, y: Array, now: Array, may_drop: bool = False
) -> tuple[Array, Array]:
    """As `_changed`, and `now` without the events that were not persistent enough to fire."""
    system, first, rows = problem.system, y, list(now)
    # A step ends just short of a test of the time, and the change must see that test as passed.
    later = t + lax.stop_gradient(just_after(t, problem.t_end) - t)
    tested = [name for name, rule in system.model.events.items() if not rule.is_timed]
    for k, (name, rule) in enumerate(system.model.events.items()):
        if may_drop and k and not rule.persistent:
            holds = system.event_tests(later, y, p)[tested.index(name)]
            rows[k] &= holds | ~some(jnp.stack(rows[:k]))
        fires, seen = rows[k], first if rule.use_values_from_trigger_time else y
        own = (t if rule.is_timed else later, seen, p.varying)
        # A change that is not made may have a NaN derivative.
        own_t, own_y, varying = choose(fires, own, lax.stop_gradient(own))
        own_p = Parameters(p.shared, varying, p.lanes)
        if rule.use_values_from_trigger_time:
            fires &= np.isin(range(system.size), system.layout.rows(system.changed[k]))[:, None]
        y = jnp.where(fires, system.after_event(name, own_t, own_y, own_p), y)
    return y, jnp.stack(rows)
