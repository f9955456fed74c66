"""From a finished search to the outputs, with NaN for each value that does not exist."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..integration.problem import Status
from .conditions import Conditions
from .search import Search
from .task import Regime, Task, accumulators
from .verdicts import Summary

_LEAST_MULTIPLIER = 1e-11  # a smaller one is lost in the rounding of the others


class Outcome(NamedTuple):
    real: dict[str, Array]  # those that have derivatives, each (..., lane)
    other: dict[str, Array]  # in floats, so that `jvp` can carry them


def outcome(task: Task, search: Search, given: Conditions, has_period: bool) -> Outcome:
    result, status = search.result, search.loop.control.status
    regime = jnp.where(status == Status.OK, result.regime, Regime.FAILED)
    is_steady, is_periodic = regime == Regime.STEADY, regime == Regime.PERIODIC
    is_lost = (result.multiplier < _LEAST_MULTIPLIER) & (is_steady | is_periodic)
    extinct = jnp.zeros(result.summary.mean.shape, bool).at[np.array(task.live)].set(result.extinct)
    period = jnp.where(given.forced, result.multiple * given.period, result.summary.period)
    summary = Summary(period, *(jnp.where(extinct, 0, x) for x in result.summary[1:]))
    real = named(summary) | {"multiplier": multiplier(search, given)}
    strobe = jnp.where(is_steady, summary.mean, jnp.where(extinct, 0, result.strobe))
    other = {"cycle_multiple": result.multiple * 1.0, "lyapunov": result.exponent, "strobe": strobe}
    is_known = (regime != Regime.FAILED) & ~_accumulating(task)[:, None]
    exists = dict.fromkeys(("cycle_min", "cycle_max", "cycle_mean", "strobe"), is_known) | {
        "cycle_period": is_periodic,
        "cycle_multiple": is_periodic & given.forced,
        "multiplier": is_periodic | (is_steady & has_period),
        "lyapunov": (regime != Regime.FAILED) & ~is_lost,
    }
    real, other = (
        {k: jnp.where(exists[k], x, jnp.nan) for k, x in d.items()} for d in (real, other)
    )
    return Outcome(real, other | {"regime": regime * 1.0, "status": status * 1.0})


def named(summary: Summary) -> dict[str, Array]:
    return dict(zip(("cycle_period", "cycle_min", "cycle_max", "cycle_mean"), summary, strict=True))


def multiplier(search: Search, given: Conditions) -> Array:
    """A steady state's is over one forcing period."""
    result = search.result
    is_steady = result.regime == Regime.STEADY
    return jnp.where(is_steady, jnp.exp(result.exponent * given.period), result.multiplier)


def _accumulating(task: Task) -> np.ndarray:
    """`(row,)`: the states that only accumulate, and the observables that read them."""
    system, names = task.system, set(accumulators(task.system))
    for name, formula in system.model.observables.items():
        if formula.names & names:
            names.add(name)
    return np.isin(range(system.observed.size), system.observed.rows(names))
