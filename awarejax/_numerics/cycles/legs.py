"""One leg of a run: from a section, past a mark, to the next section.

The mark is a whole number of forcing periods, or else a crest of the lead state. Jumps often fall
on it, so the section lies some way beyond. A leg that meets no crest ends at its horizon.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._model import Parameters
from ..equilibria.field import rows_of
from ..integration.branches import branches_of
from ..integration.driver import Loop, continued
from ..integration.locking import Course
from ..integration.polynomials import Segment, derivative, horner, maximum
from ..integration.problem import Status
from ..integration.tangents import Directions, Dual
from ..lanes import choose, pick
from .conditions import Conditions
from .extents import Extent, extended
from .task import Task

# From the mark to the section, as a share of the period or of the gap between crests.
_BEYOND = 0.2360679775
# The longest step, as a share of the forcing period. A state at rest gives no warning of a pulse.
_LONGEST = {Course.LEVEL: 0.2, Course.STRAIGHT: 0.2, Course.WAVY: 0.05, Course.PEAKED: 0.005}
_RIPPLE = 30  # tolerances: a smaller rise makes no crest


class Watch(NamedTuple):
    """What is kept of the steps."""

    last: Segment  # of the observed rows
    extent: Extent
    moved: Extent | None  # its tangent along a direction of the parameters
    steps: Array  # (lane,), like the rest
    turn: Array  # the lead state's least value since its crest or, once rising, its greatest
    rising: Array
    crested: Array  # in the last step


class Plan(NamedTuple):
    """How the next leg is taken. All `(lane,)`, but for `bar`."""

    rtol: Array
    horizon: Array
    lead: Array  # its place among the live states
    size: Array  # of the lead state
    seeks_crest: Array
    stops_at_mark: Array
    bar: tuple[Array, Array]  # (row, lane): only extremes beyond these are found within a step


class Marks(NamedTuple):
    """All `(lane,)`, but for `state`."""

    reached: Array  # by the last leg
    time: Array  # of the latest
    gap: Array  # from the one before it
    state: Array  # (row, lane)


def leg(
    task: Task,
    p: Parameters,
    given: Conditions,
    moving: tuple[Directions, Array],
    plan: Plan,
    wanted: Array,
    loop: Loop,
    marks: Marks,
) -> tuple[Loop, Marks]:
    """Take the `wanted` lanes on. `moving` has the tangents' directions and their leverage."""
    forced, period = given.forced, given.period
    longest = period * _LONGEST[branches_of(task.system).course]
    now = loop.motion.value.t
    mark = jnp.where(forced, (jnp.floor(now / period + _BEYOND) + 1) * period, now + plan.horizon)

    def part(i: Array, carry: tuple[Loop, Marks, Array]) -> tuple[Loop, Marks, Array]:
        loop, marks, end = carry
        is_first = i == 0
        runs = wanted & (loop.control.status == Status.OK) & (end > loop.motion.value.t)
        settings: dict[str, Any] = {"t_end": end, "rtol": plan.rtol}
        settings["max_step"] = jnp.where(forced, longest, jnp.inf)
        status = jnp.where(runs, Status.RUNNING, loop.control.status)
        loop = loop._replace(attempts=jnp.array(0), control=loop.control._replace(status=status))
        watcher = functools.partial(_watched, task, plan, marks, ~forced, is_first)
        loop = continued(dataclasses.replace(task.problem, **settings), p, *moving, loop, watcher)
        found = _marked(task, p, plan, forced, loop, marks)
        beyond = _BEYOND * jnp.where(forced, period, jnp.maximum(found.gap, marks.gap))
        end = jnp.where(found.reached & ~plan.stops_at_mark, found.time + beyond, 0)
        return loop, choose(is_first & runs, found, marks), end

    return lax.fori_loop(0, 2, part, (loop, marks, mark))[:2]


def _marked(
    task: Task, p: Parameters, plan: Plan, forced: Array, loop: Loop, marks: Marks
) -> Marks:
    motion, last = loop.motion.value, loop.watched.last
    lead = [_lead(task, plan, c)[None] for c in last.coefficients]
    crest = maximum(last._replace(coefficients=lead), 0.0, derivative(lead)).time[0]
    at_mark = task.system.observe(motion.y, p, motion.t * (1 + 2.0**-46))
    time, state = choose(forced, (motion.t, at_mark), (crest, last.at(crest)))
    reached = forced | (loop.watched.crested & plan.seeks_crest)
    found = Marks(reached, time, time - marks.time, state)
    return choose(reached, found, marks._replace(reached=reached))


def _lead(task: Task, plan: Plan, rows: Array) -> Array:
    return pick(rows_of(rows, task.live), plan.lead)


def _watched(
    task: Task,
    plan: Plan,
    marks: Marks,
    is_free: Array,
    is_first: Array,
    loop: Loop,
    step: Dual,
    accepted: Array,
) -> Loop:
    watch, segment = loop.watched, step.value
    extend = functools.partial(extended, bar=plan.bar, accepted=accepted)
    if watch.moved is None:
        extent, moved = extend(watch.extent, segment), None
    else:
        change = jax.tree.map(lambda x: x[-1], step.tangents)
        extent, moved = jax.jvp(extend, (watch.extent, segment), (watch.moved, change))
    lead = [_lead(task, plan, c) for c in segment.coefficients]
    found = Watch(segment, None, None, watch.steps + 1, *_turned(watch, plan, lead))  # type: ignore[arg-type]
    watch = choose(accepted, found, watch._replace(extent=None, moved=None))
    control = loop.control
    is_running = control.status == Status.RUNNING
    stops = is_running & accepted & is_first & is_free & plan.seeks_crest & watch.crested
    # The step that holds a crest must end before the section does.
    longest = 0.8 * _BEYOND * jnp.maximum(loop.motion.value.t - marks.time, marks.gap)
    control = control._replace(
        status=jnp.where(stops, Status.OK, control.status),
        h=jnp.where(
            is_free & accepted & (marks.gap > 0), jnp.minimum(control.h, longest), control.h
        ),
    )
    return loop._replace(control=control, watched=watch._replace(extent=extent, moved=moved))


def _turned(watch: Watch, plan: Plan, lead: list[Array]) -> tuple[Array, Array, Array]:
    """`turn`, `rising` and `crested` after a step. A jump counts as a very steep slope."""
    first, last = lead[0], horner(lead, 1.0)
    low, high = jnp.minimum(first, last), jnp.maximum(first, last)
    ripple = _RIPPLE * plan.rtol * (jnp.abs(watch.turn) + plan.size)
    rising = watch.rising | (high > watch.turn + ripple)
    falls = (horner(derivative(lead), 1.0) < 0) | (watch.rising & (high < watch.turn - ripple))
    crested = rising & falls
    turn = jnp.where(rising, jnp.maximum(watch.turn, high), jnp.minimum(watch.turn, low))
    return jnp.where(crested, last, turn), rising & ~crested, crested
