"""Follows each lane leg by leg, until it is known what it settles on."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._model import Parameters
from ..integration.batching import any_lane
from ..integration.branches import irregular
from ..integration.driver import Loop
from ..integration.problem import Status
from ..integration.tangents import Directions
from ..lanes import apply, choose, greatest, total
from . import frames, irregular as chaos, planning, recurrence, rounds, sizes, verdicts
from .conditions import Conditions
from .extents import Extent
from .legs import Marks, Plan, leg
from .rounds import Aim, Reading, Round, Start
from .task import Ending, Regime, Task
from .verdicts import Result

_FIRST_STEP = 2.0**-9  # of a leg


@dataclasses.dataclass(frozen=True)
class Setting:
    task: Task
    p: Parameters
    given: Conditions
    directions: Directions  # of the tangents. All but the last are zero.
    levers: Array
    most_legs: Array | int
    lengthening: Array | float = 0.0  # of the forcing period, along the last direction


class Progress(NamedTuple):
    """Within a round. `(lane,)`, unless marked."""

    legs: Array
    lag: Array  # how many it is to have
    aligned: Array  # whether it began on a section like those that it meets
    natural: Array  # how many rounds have passed since the solution was moved
    extents: tuple[Extent, Extent | None]  # as in `Watch`
    leading: Array  # (tangent, lane): the shares of the tangent that grows most
    growth: Array  # its logarithm


class Search(NamedTuple):
    loop: Loop
    marks: Marks
    plan: Plan
    sizes: sizes.Sizes
    start: Start
    progress: Progress
    aim: Aim
    returns: recurrence.Returns
    evidence: chaos.Evidence
    counts: verdicts.Counts
    result: Result


def searched(setting: Setting, search: Search) -> Search:
    def is_wanted(s: Search) -> Array:
        is_open = (s.result.regime == Regime.PENDING) | verdicts.is_sampling(setting.task, s.result)
        return is_open & (s.loop.control.status == Status.OK)

    def turn(s: Search) -> Search:
        return _turn(setting, s, is_wanted(s))

    return lax.while_loop(lambda s: any_lane(is_wanted(s)), turn, search)


def _turn(setting: Setting, s: Search, wanted: Array) -> Search:
    task, p, given = setting.task, setting.p, setting.given
    began, moving = s.loop.motion.value.t, (setting.directions, setting.levers)
    loop, marks = leg(task, p, given, moving, s.plan, wanted, _cleared(s.loop), s.marks)
    wanted &= loop.control.status == Status.OK
    result = verdicts.sampled(task, s.result, marks, wanted)
    wanted &= result.regime == Regime.PENDING
    progress = s.progress._replace(legs=s.progress.legs + 1, extents=_joined(s.progress, loop))
    measured = sizes.updated(s.sizes, loop, chaos.is_watching(s.evidence))
    s = s._replace(loop=loop, marks=marks, result=result, progress=progress, sizes=measured)
    end = frames.section(task, p, loop.motion, loop.watched.last)
    now = _round(setting, s, end)
    is_over = ~marks.reached | ~progress.aligned | (progress.legs >= progress.lag)
    is_over |= s.start.time < given.begins
    counts = is_over & (s.start.time >= given.begins) & (s.start.time > 0)
    counts &= progress.aligned | ~marks.reached
    reading = rounds.read(now, s.aim)
    scale, is_own = sizes.scale_of(task, s.sizes, progress.extents[0], end.state)
    lag = recurrence.best_lag(
        s.returns, end.state, scale + sizes.faded(task, s.sizes), reading.unit
    )
    s, leading = _with_evidence(setting, s, end, scale, loop.motion.value.t - began, wanted)
    s = verdicts.judged(setting, s, now, reading, lag, wanted & counts, wanted)
    wanted &= s.result.regime == Regime.PENDING
    is_over &= wanted
    move = planning.move(s, now, reading, counts & wanted)
    plan = planning.planned(setting, s, now, reading, move, counts, is_over)
    aim = reading.aim._replace(exponent=jnp.where(counts, reading.aim.exponent, jnp.nan))
    aligned = marks.reached & (given.forced | (plan.lead == s.plan.lead))
    s = s._replace(plan=plan, aim=choose(is_over, aim, s.aim))
    return _next_round(setting, s, move, (scale, is_own, leading), lag, aligned, is_over)


def _cleared(loop: Loop) -> Loop:
    watch = loop.watched
    moved = jax.tree.map(jnp.zeros_like, watch.moved)
    extent, steps = Extent.blank(watch.extent.low), 0 * watch.steps
    return loop._replace(watched=watch._replace(extent=extent, moved=moved, steps=steps))


def _joined(progress: Progress, loop: Loop) -> tuple[Extent, Extent | None]:
    (extent, moved), watch = progress.extents, loop.watched
    if moved is None:
        return extent.joined(watch.extent), None
    return jax.jvp(Extent.joined, (extent, watch.extent), (moved, watch.moved))


def _round(setting: Setting, s: Search, end: frames.Section) -> Round:
    task, forced, extent = setting.task, setting.given.forced, s.progress.extents[0]
    return Round(
        s.start,
        end,
        length=s.loop.motion.value.t - s.start.time,
        rtol=s.plan.rtol,
        shifts=s.marks.reached & ~forced,
        lengthening=jnp.where(forced, s.progress.legs * setting.lengthening, 0),
        swings=sizes.swings(task, s.sizes, extent),
        negligible=sizes.is_negligible(task, s.sizes, extent),
    )


def _with_evidence(
    setting: Setting, s: Search, end: frames.Section, scale: Array, time: Array, wanted: Array
) -> tuple[Search, Array]:
    """Also gives the leading tangent over `scale`, of length 1."""
    task, extent = setting.task, s.loop.watched.extent
    leading = total(s.progress.leading[:, None] * end.tangents[: task.tangents]) / scale
    largest = greatest(jnp.abs(leading)) + 1e-300
    norm = largest * jnp.sqrt(total((leading / largest) ** 2) + 1e-300)
    growth = jnp.log(norm + 1e-300)
    state = sizes.relative(task, s.sizes, s.loop.motion.value.y)
    fading = (jnp.abs(end.state) <= sizes.faded(task, s.sizes))[: len(state)]
    counts = s.marks.reached & (s.start.time > setting.given.begins)
    rise = growth - s.progress.growth
    evidence, finding = chaos.gathered(s.evidence, state, fading, rise, time, extent)
    s = s._replace(
        evidence=choose(counts, evidence, s.evidence),
        progress=s.progress._replace(growth=growth),
        result=verdicts.if_irregular(s.result, finding, wanted & counts),
    )
    return s, leading / (norm + 1e-300)


def _next_round(
    setting: Setting,
    s: Search,
    move: planning.Move,
    measures: tuple[Array, Array, Array],
    lag: Array,
    aligned: Array,
    is_over: Array,
) -> Search:
    """Where a round `is_over`: move the solution, and begin the next."""
    task, p, loop, (scale, is_own, leading) = setting.task, setting.p, s.loop, measures
    motion = frames.corrected(task, loop.motion, move.shares, move.further)
    now, t = frames.section(task, p, motion, loop.watched.last), motion.value.t
    scale = jnp.where(is_own & move.made, sizes.own_scale(task, s.sizes, now.state), scale)
    is_seeded = is_over & (t >= setting.given.begins)
    motion, basis = frames.rebased(task, p, motion, now, scale, setting.given.totals, is_seeded)
    motion = frames.with_slope(task, p, setting.directions, motion, is_over)
    moved = None if s.start.moved is None else now.tangents[-1]
    start = Start(t, now.state, now.flow, scale, is_own, moved, basis)
    leading = apply(basis, leading) + 1e-8 * irregular(task.tangents)[:, None]
    extents = (
        Extent.blank(s.progress.extents[0].low),
        jax.tree.map(jnp.zeros_like, loop.watched.moved),
    )
    natural = jnp.where(move.made, 0, s.progress.natural + 1)
    lag = jnp.where(aligned, lag, 1)
    progress = Progress(0 * lag, lag, aligned, natural, extents, leading, jnp.zeros_like(t))
    # Each round takes the same steps, so that the map that Newton's method sees is smooth.
    pace = jnp.where(s.marks.reached, s.marks.gap, s.plan.horizon)
    control = loop.control._replace(h=_FIRST_STEP * pace, last_error=0 * loop.control.last_error)
    turn = jnp.where(move.made | ~aligned, planning.lead_of(s.plan, now.state), loop.watched.turn)
    loop = loop._replace(
        motion=motion,
        control=choose(is_over, control, loop.control),
        largest=jnp.where(is_over, 0, loop.largest),
        watched=loop.watched._replace(turn=jnp.where(is_over, turn, loop.watched.turn)),
    )
    blank = chaos.new_evidence(s.evidence.window.anchor, extents[0].low)
    return s._replace(
        loop=loop,
        start=choose(is_over, start, s.start),
        progress=choose(is_over, progress, s.progress),
        returns=s.returns.after(now.state, aligned & ~move.made),
        evidence=choose(move.made, blank, s.evidence),
        counts=s.counts._replace(moves=s.counts.moves + move.made),
    )
