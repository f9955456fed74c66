"""When a lane is finished, and what is kept of it."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..integration.problem import Status
from ..lanes import choose
from .extents import Extent
from .irregular import Finding
from .legs import Marks
from .planning import LEAST_DECAY
from .rounds import Reading, Round
from .task import Ending, Regime, Task

if TYPE_CHECKING:
    from .search import Search, Setting

_STILL = 1e-8  # an amplitude that the integrator's errors could make
_ESCAPE = 50  # the logarithm of a growth that would bring even rounding to light
_MOST_HORIZONS = 300  # legs without a crest, of which each may be twice as long as the last


class Summary(NamedTuple):
    period: Array  # (lane,)
    low: Array  # (row, lane), like the next two
    high: Array
    mean: Array


class Result(NamedTuple):
    """`(lane,)`, unless marked."""

    regime: Array
    summary: Summary
    moved: Summary | None  # its tangent along a direction of the parameters
    multiple: Array
    exponent: Array
    multiplier: Array  # over the last round
    neutral: Array  # multipliers at 1 that no known total explains
    extinct: Array  # (live state, lane)
    strobe: Array  # (sample, row, lane)
    samples: Array


class Counts(NamedTuple):
    """All `(lane,)`."""

    legs: Array
    horizons: Array
    moves: Array
    growth: Array  # of a disturbance, as a logarithm, since the solution began to repeat


def new_result(task: Task, rows: Array, moves: bool) -> Result:
    zero, blank = jnp.zeros(rows.shape[-1]), jnp.zeros_like(rows)
    summary, whole = Summary(zero, blank, blank, blank), zero.astype(int)
    return Result(
        whole + Regime.PENDING,
        summary,
        summary if moves else None,
        whole,
        zero,
        zero,
        whole,
        jnp.zeros((len(task.live), len(zero)), bool),
        jnp.zeros((task.samples, *rows.shape)),
        whole,
    )


def is_sampling(task: Task, result: Result) -> Array:
    is_moving = (result.regime == Regime.PERIODIC) | (result.regime == Regime.IRREGULAR)
    return is_moving & (result.samples < task.samples)


def sampled(task: Task, result: Result, marks: Marks, wanted: Array) -> Result:
    if not task.samples:
        return result
    takes = wanted & marks.reached & is_sampling(task, result)
    place, lanes = jnp.where(takes, result.samples, task.samples), jnp.arange(len(takes))
    strobe = result.strobe.at[place, :, lanes].set(marks.state.T, mode="drop", unique_indices=True)
    return result._replace(strobe=strobe, samples=result.samples + takes)


def if_irregular(result: Result, finding: Finding, wanted: Array) -> Result:
    found, (low, high, integral) = wanted & finding.found, finding.extent
    return result._replace(
        regime=jnp.where(found, Regime.IRREGULAR, result.regime),
        summary=choose(
            found, Summary(finding.time, low, high, integral / finding.time), result.summary
        ),
        exponent=jnp.where(found, finding.exponent, result.exponent),
    )


def judged(
    setting: "Setting",
    s: "Search",
    now: Round,
    reading: Reading,
    lag: Array,
    counts: Array,
    wanted: Array,
) -> "Search":
    """After a leg of the `wanted` lanes. Where it `counts`, it has ended a round."""
    reached, largest = s.marks.reached, reading.found.largest
    is_still = (reading.amplitude < _STILL) & ~now.shifts
    is_timed = (largest > LEAST_DECAY) | (reading.free <= 0)
    is_solved = counts & reading.is_solved & (s.result.regime == Regime.PENDING)
    is_solved &= jnp.where(reached, lag == s.progress.legs, is_still & is_timed)
    found = _solved(s, now, reading, is_still)._replace(strobe=None)
    result = choose(is_solved, found, s.result._replace(strobe=None))._replace(
        strobe=s.result.strobe
    )
    repels = reading.is_closed & (largest > 1) & (reached | is_still)
    growth = jnp.where(repels, s.counts.growth + jnp.log(largest), 0)
    tally = s.counts._replace(
        legs=s.counts.legs + (wanted & (now.start.time >= setting.given.begins)),
        horizons=s.counts.horizons + (wanted & ~reached),
        growth=jnp.where(counts, growth, s.counts.growth),
    )
    is_spent = (tally.legs > setting.most_legs) | (tally.horizons > _MOST_HORIZONS)
    status = jnp.where(is_spent, Ending.UNSETTLED, Status.OK)
    status = jnp.where(tally.growth > _ESCAPE, Ending.UNSTABLE, status)
    status = jnp.where(wanted & (result.regime == Regime.PENDING), status, s.loop.control.status)
    loop = s.loop._replace(control=s.loop.control._replace(status=status))
    return s._replace(loop=loop, result=result, counts=tally)


def _solved(s: "Search", now: Round, reading: Reading, is_still: Array) -> Result:
    (extent, moved), last = s.progress.extents, sum(s.loop.watched.last.coefficients)
    period = now.length - reading.lateness
    mean = (extent.integral - last * reading.lateness) / period
    slopes = None
    if moved is not None and reading.lengthening is not None:
        rise = (moved.integral + (last - mean) * reading.lengthening) / period
        slopes = _summary(
            reading.lengthening,
            moved,
            rise,
            is_still & (extent.high - extent.low <= 2 * _STILL * jnp.abs(mean)),
        )
    # With nothing else to show, as in Lotka and Volterra's model, the neutral multiplier is given.
    is_neutral = (reading.free <= 0) & (reading.found.neutral > 0)
    return s.result._replace(
        regime=jnp.where(is_still, Regime.STEADY, Regime.PERIODIC),
        summary=_summary(
            period,
            extent,
            mean,
            is_still & (extent.high - extent.low <= 2 * _STILL * jnp.abs(mean)),
        ),
        moved=slopes,
        multiple=s.progress.legs,
        exponent=jnp.where(is_neutral, 0, reading.aim.exponent),
        multiplier=jnp.where(is_neutral, 1, reading.found.largest),
        neutral=reading.found.neutral,
        extinct=reading.extinct[: len(now.swings)],
    )


def _summary(period: Array, extent: Extent, mean: Array, is_level: Array) -> Summary:
    return Summary(period, *choose(is_level, (mean, mean), (extent.low, extent.high)), mean)
