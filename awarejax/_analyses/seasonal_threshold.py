"""`seasonal_R0`: the number by which new infections must be divided for an outbreak to hold level.

That is the definition of Bacaër and Guernaoui (2006), as Wang and Zhao (2008) compute it. Each
trial solves for the cycle of an `Outbreak`, whose growth rises with the share of infections kept.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._model import Parameters, Points, System
from .._model.chains import Chained
from .._model.expressions import parse
from .._model.outbreak import GROWTH, LAP, LEVEL, SHARE, SIZE, Outbreak, row_name
from .._numerics.cycles.conditions import weights_of_totals
from .._numerics.cycles.task import PERIOD, Ending, Regime, Task
from .._numerics.derivatives import nan_where, undefined_derivative
from .._numerics.elimination import solve
from .._numerics.integration.problem import Status
from .._numerics.lanes import apply, choose, identity, some, total
from .cycle_function import attractor

_START = "outbreak·start"
_DELAYS_IN_A_LAP = 4  # at least, so that the pace is seldom reset within a delay
_STRIDE = 100  # the most that one trial changes the share by
_MOST_SHARE = 1e12  # an outbreak that fades even so has the number 0
_SOLVED = 1e-7  # a secant step this short leaves a far smaller error
_MOST_TRIALS = 60
_SLIGHT = 1e-9  # the weight of an empty state, when the initial infected are shared out


def seasonal_threshold(task: Task, points: Points) -> tuple[Array, Array]:
    """`(lane,)` twice: the number, and the status of the search. `points` have a period."""
    outbreak = Outbreak(task.system, tuple(task.live))
    points = _with_outbreak(task, outbreak, points)
    problem = dataclasses.replace(task.problem, system=_system(outbreak))
    task = dataclasses.replace(task, problem=problem, samples=0, has_multiplier=False)
    share, status = _level_share(functools.partial(_growth, task, lax.stop_gradient(points)), points)
    number = jnp.where(share < _MOST_SHARE, 1 / _moving(task, points, share), 0)
    return nan_where(status != Status.OK, number), status


@functools.lru_cache(maxsize=64)
def _system(outbreak: Outbreak) -> System:
    return System(outbreak.model())


def _growth(task: Task, points: Points, share: Array) -> tuple[Array, Array]:
    found = attractor(task, points.with_value(SHARE, share))
    status = jnp.where(found["regime"] == Regime.IRREGULAR, Ending.UNSETTLED, found["status"])
    return found["cycle_mean"][task.system.layout.rows([GROWTH])[0]] - LEVEL, status


class _Trials(NamedTuple):
    """All `(lane,)`."""

    share: Array  # to try next
    last: Array
    growth: Array  # at `last`
    fading: Array  # the greatest share at which the outbreak faded
    growing: Array  # the least at which it grew
    status: Array
    number: Array


def _level_share(growth_at: Callable[[Array], tuple[Array, Array]], points: Points) -> tuple:
    """By the secant method, within what is known of the root."""

    def tried(now: _Trials) -> _Trials:
        growth, status = growth_at(now.share)
        fading = jnp.where(growth < 0, now.share, now.fading)
        growing = jnp.where(growth < 0, now.growing, now.share)
        secant = now.share - growth * (now.share - now.last) / (growth - now.growth)
        low = jnp.where(fading > 0, fading, growing / _STRIDE)
        high = jnp.where(jnp.isfinite(growing), growing, fading * _STRIDE)
        share = jnp.where((low <= secant) & (secant <= high), secant, jnp.sqrt(low * high))
        is_solved = (jnp.abs(share - now.share) <= _SOLVED * share) | (fading >= _MOST_SHARE)
        is_lost = (now.number >= _MOST_TRIALS) | (growing < 1 / _MOST_SHARE)
        ending = jnp.where(is_lost, Ending.UNSETTLED, Status.RUNNING)
        status = jnp.where(status == Status.OK, jnp.where(is_solved, status, ending), status)
        after = _Trials(share, now.share, growth, fading, growing, status, now.number + 1)
        return choose(now.status == Status.RUNNING, after, now)

    zero = jnp.zeros(points.lanes)
    first = _Trials(zero + 1, zero, zero + jnp.nan, zero, zero + jnp.inf, zero + Status.RUNNING, zero)
    found = lax.while_loop(lambda now: (now.status == Status.RUNNING).any(), tried, first)
    return found.share, found.status


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _moving(task: Task, points: Points, share: Array) -> Array:
    """The level `share`, as a differentiable function of `points`."""
    return share


@functools.partial(_moving.defjvp, symbolic_zeros=True)
def _moving_jvp(task: Task, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    points, share = primals
    leaves, tree = jax.tree.flatten(points)
    changes = dict(enumerate(jax.tree.leaves(tangents[0])))
    changes = {k: change for k, change in changes.items() if not isinstance(change, SymbolicZero)}

    def growth(moved: dict[int, Array], share: Array) -> Array:
        return _growth(task, tree.unflatten(moved.get(*item) for item in enumerate(leaves)), share)[0]

    # The share moves so as to keep the growth at zero.
    _, change = jax.linearize(growth, still := {k: leaves[k] for k in changes}, share)
    along = change(jax.tree.map(jnp.zeros_like, still), jnp.ones_like(share))
    is_known = jnp.isfinite(1 / along)
    slope = -change(changes, jnp.zeros_like(share)) / jnp.where(is_known, along, 1)
    return jax.jvp(functools.partial(undefined_derivative, where=~is_known), (share,), (slope,))


@dataclasses.dataclass(frozen=True)
class _Start:
    """A formula for the initial state, with the infected moved out in a way that keeps each total."""

    task: Task
    outbreak: Outbreak

    @property
    def names(self) -> frozenset[str]:
        return frozenset(self.task.system.parameter_shapes)

    def __call__(self, values: dict[str, Array]) -> Array:
        system, live = self.task.system, np.array(self.task.live)
        p = Parameters({name: values[name] for name in self.names}, {}, 1)
        if isinstance(system, Chained) and system.chains:
            p = system.started(p, system.level_stages(p))
        initial, is_infected = system.initial(p)[live], np.isin(live, self.outbreak.infected)[:, None]
        weights, free = weights_of_totals(self.task, p), jnp.where(is_infected, 0, initial)
        room = weights * jnp.where(is_infected, 0, abs(initial) + _SLIGHT * total(abs(initial)))
        gram = total(weights[:, None] * room, axis=2)
        gram += identity(len(live)) * ~some(room != 0, axis=1)
        shares = solve(gram, apply(weights, initial - free)[:, None], jnp.ones_like(free)).x
        return jnp.where(is_infected, is_infected.sum() ** -0.5, free + total(shares * room))[:, 0]


def _with_outbreak(task: Task, outbreak: Outbreak, points: Points) -> Points:
    """With the outbreak's initial values, and with its lap for a period."""
    longest = ", ".join(["0", *task.system.model.delays * outbreak.remembers, "0"])
    period = dict(points.formulas)[PERIOD].text
    texts = {
        LAP: f"({period}) * (1 + floor({_DELAYS_IN_A_LAP} * max({longest}) / ({period})))",
        PERIOD: LAP,
        **{f"init_{row_name(row)}": f"{_START}[{k}]" for k, row in enumerate(task.live)},
        **{f"init_{name}": str(LEVEL) for name in (SIZE, GROWTH)},
    }
    formulas: list[Any] = [item for item in points.formulas if item[0] != PERIOD]
    formulas += [(_START, _Start(task, outbreak)), *((k, parse(v, k)) for k, v in texts.items())]
    shapes = dict(points.shapes) | dict.fromkeys([SHARE, *texts], ()) | {_START: (len(task.live),)}
    return dataclasses.replace(points, formulas=tuple(formulas), shapes=tuple(shapes.items()))
