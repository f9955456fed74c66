"""The attractor as a function that JAX can differentiate, in either mode.

For each parameter that moves, the search runs again from the orbit with one more tangent, which
Newton's method makes periodic too. That is the implicit function theorem. The multiplier would need
second derivatives across jumps, so it takes a central difference between two solved orbits.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..._model import Parameters
from ..derivatives import undefined_derivative, unless_still
from ..elimination import solve
from ..equilibria.field import rows_of
from ..integration.problem import Status
from ..integration.tangents import Directions, Dual, lanewise, replaced
from ..lanes import apply, every, identity, some, total
from . import frames
from .conditions import PERIOD, Conditions, period_of, weights_of_totals
from .results import Outcome, multiplier, named, outcome
from .search import Search, Setting, searched
from .starts import begun, settled
from .task import Ending, Regime, Task

_DIFFERENCE = 1e-4  # of the parameter
# The second difference must be below this share of the first, or else below the noise.
_SMOOTH, _NOISE = 0.02, 1e-7
_MOST_ROUNDS = 60
_SAME_TOTAL = 1e-8


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def attractor(task: Task, p: Parameters) -> Outcome:
    return outcome(task, *settled(task, p), PERIOD in p.varying)


@functools.partial(attractor.defjvp, symbolic_zeros=True)
def _attractor_jvp(
    task: Task, primals: tuple[Parameters], tangents: tuple[Parameters]
) -> tuple[Outcome, Outcome]:
    p, (dp,) = lax.stop_gradient(primals[0]), tangents
    names = [k for k, v in (dp.shared | dp.varying).items() if not isinstance(v, SymbolicZero)]
    search, given = settled(task, p)
    found = outcome(task, search, given, PERIOD in p.varying)
    units, sizes = _units(task, p, names)
    slopes = lax.map(functools.partial(_slopes, task, p, search, given), units)
    change = jnp.concatenate([lanewise(dp, k).reshape(-1, p.lanes) for k in names]) / sizes

    def tangent(slope: Array) -> Array:
        by = jnp.expand_dims(change, range(1, slope.ndim - 1))
        is_known = jnp.isfinite(slope)
        return total(jnp.where(is_known, slope, 0) * by + _nan_along(by, ~is_known))

    real = {k: tangent(jnp.where(jnp.isnan(x), x, slopes[k])) for k, x in found.real.items()}
    other = {k: _nan_along(total(change) + jnp.zeros_like(x), None) for k, x in found.other.items()}
    return found, Outcome(real, other)


def _nan_along(change: Array, where: Array | None) -> Array:
    """Zero, but NaN at `where` if `change` is not; or everywhere, with no `where`."""
    if where is None:
        return jax.jvp(
            lambda x: undefined_derivative(x, True), (jnp.zeros(change.shape),), (change,)
        )[1]
    return jax.jvp(lambda x: unless_still(x, where), (jnp.zeros(change.shape),), (change,))[1]


def _units(task: Task, p: Parameters, names: list[str]) -> tuple[Directions, Array]:
    """A direction for each element of the `names`, and its length, which is about the element."""
    states = jnp.abs(task.system.initial(p)).max(axis=0)
    sizes = {}
    for name in names:
        instead = jnp.where(states > 0, states, 1) if name.startswith("init_") else 1
        sizes[name] = jnp.where(lanewise(p, name) == 0, instead, jnp.abs(lanewise(p, name)))
    counts = [math.prod(x.shape[:-1]) for x in sizes.values()]
    parts = np.split(np.eye(sum(counts)), np.cumsum(counts)[:-1], axis=1)
    units = {
        name: x * part.reshape(-1, *x.shape[:-1], 1)
        for (name, x), part in zip(sizes.items(), parts, strict=True)
    }
    return units, jnp.concatenate([x.reshape(-1, p.lanes) for x in sizes.values()])


def _slopes(
    task: Task, p: Parameters, search: Search, given: Conditions, direction: Directions
) -> dict[str, Array]:
    """Of each real output along one `direction`."""
    result = search.result
    shift, is_known = _shift_of_totals(task, p, search, given, direction)
    is_known &= (search.loop.control.status == Status.OK) & (result.neutral == 0)
    is_known &= (result.regime == Regime.STEADY) | (result.regime == Regime.PERIODIC)

    def run(step: Array) -> tuple[dict[str, Array], Array]:
        again = _again(task, p, search, given, direction, shift, step, is_known)
        is_same = (again.loop.control.status == Status.OK) & (again.result.regime == result.regime)
        is_same &= (again.result.multiple == result.multiple) & (again.result.neutral == 0)
        tangle = again.loop.motion.tangents.records.tangle[-1]
        slopes = {
            k: jnp.where(is_same, x + tangle, jnp.nan) for k, x in named(again.result.moved).items()
        }
        period = given.period + step * direction.get(PERIOD, 0)
        return slopes, jnp.where(is_same, multiplier(again, given._replace(period=period)), jnp.nan)

    steps = jnp.array([0, _DIFFERENCE, -_DIFFERENCE] if task.has_multiplier else [0.0])
    slopes, (middle, *ends) = lax.map(run, steps)
    above, below = ends or (middle, middle)
    is_smooth = (
        jnp.abs(above - 2 * middle + below)
        < _SMOOTH * jnp.abs(above - below) + _NOISE * middle + 1e-9
    )
    slope = jnp.where(is_smooth, (above - below) / (2 * _DIFFERENCE), jnp.nan)
    return {name: x[0] for name, x in slopes.items()} | {"multiplier": slope}


def _again(
    task: Task,
    p: Parameters,
    search: Search,
    given: Conditions,
    direction: Directions,
    shift: Array,
    step: Array,
    wanted: Array,
) -> Search:
    """The search from the orbit, with the parameters moved by `step` along the `direction`."""
    p = replaced(p, {name: lanewise(p, name) + step * x for name, x in direction.items()})
    task = task.without_samples()
    rows = ((task.tangents, 0),)
    directions = {k: jnp.pad(x[None], rows + ((0, 0),) * x.ndim) for k, x in direction.items()}
    totals = jnp.where(some(given.totals != 0, axis=1)[:, None], weights_of_totals(task, p), 0)
    given = given._replace(period=period_of(p), totals=totals)
    most = _MOST_ROUNDS * (search.result.multiple + 1)
    levers = jnp.ones((task.tangents + 1, p.lanes))
    setting = Setting(task, p, given, directions, levers, most, direction.get(PERIOD, 0.0))
    loop, motion = search.loop, search.loop.motion.value
    status = jnp.where(wanted & task.system.valid(p), Status.OK, Ending.UNSETTLED)
    loop = loop._replace(
        motion=Dual(motion._replace(y=motion.y + step * shift), None),
        control=loop.control._replace(status=status),
    )
    fresh = begun(setting, loop, search.plan.horizon)
    value, tangents = fresh.loop.motion
    moved = Dual(value, tangents._replace(y=tangents.y.at[-1].set(shift)))
    watch = fresh.loop.watched._replace(turn=loop.watched.turn, rising=loop.watched.rising)
    moved = frames.with_slope(task, p, directions, moved, wanted)
    return searched(
        setting,
        fresh._replace(
            loop=fresh.loop._replace(motion=moved, watched=watch),
            marks=search.marks,
            plan=search.plan._replace(stops_at_mark=fresh.plan.stops_at_mark),
            sizes=search.sizes,
        ),
    )


def _shift_of_totals(
    task: Task, p: Parameters, search: Search, given: Conditions, direction: Directions
) -> tuple[Array, Array]:
    """The least change of the state that keeps the totals at their initial values.

    Also whether they have those values, which an event or a lone change could have ended.
    """
    y, scale = rows_of(search.loop.motion.value.y, task.live), search.start.scale[: len(task.live)]
    is_total = some(given.totals != 0, axis=1)

    def gaps(moving: Directions) -> Array:
        moved = replaced(p, moving)
        initial = rows_of(task.system.initial(moved), task.live)
        return jnp.where(is_total, apply(weights_of_totals(task, moved), initial - y), 0)

    gap, change = jax.jvp(gaps, ({k: lanewise(p, k) for k in direction},), (dict(direction),))
    weights = given.totals * scale
    gram = total(weights[:, None] * weights, axis=2) + identity(len(y)) * ~is_total
    shares = solve(gram, change[:, None], jnp.ones_like(y)).x
    shift = frames.whole(task, (scale * total(shares * weights))[None])[0]
    return shift, every(jnp.abs(gap) <= _SAME_TOTAL * apply(jnp.abs(given.totals), scale))
