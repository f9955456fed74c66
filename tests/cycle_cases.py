"""Models with known attractors, shared by the tests of `Cycle`."""

import jax.numpy as jnp

import awarejax as aj


def _planar(t, y, p):
    """Van der Pol's oscillator, plus a spiral whose radius r has r' = r (e + a r² - b r⁴)."""
    square = y.x**2 + y.v**2
    growth = p.e + p.a * square - p.b * square**2
    forcing = p.force * jnp.cos(p.omega * t)
    return {
        "x": y.v + growth * y.x,
        "v": p.mu * (1 - y.x**2) * y.v - y.x + growth * y.v + forcing,
    }


PLANAR = aj.Model(
    _planar,
    {"x": 1, "v": 0},
    {"mu": 0, "e": 0, "a": 0, "b": 0, "force": 0, "omega": 1.7},
    nonnegative=False,
    observables={"square": "x**2"},
)


def _pulsed(t, y, p):
    infections = p.beta * y.S * y.I / p.N
    return {
        "S": p.m * (y.I + y.R) - infections,
        "I": infections - (p.m + p.gamma) * y.I,
        "R": p.gamma * y.I - p.m * y.R,
        "cases": infections,
    }


PULSED = aj.Model(
    _pulsed,
    {"S": "0.03 * N", "I": 100, "R": "0.97 * N - 100", "cases": 0},
    {"beta": 1800, "m": 0.02, "gamma": 100, "q": 0.5, "T": 1, "N": 1e7},
    events={"pulse": aj.Event({"S": "(1 - q) * S", "R": "R + q * S"}, every="T")},
)


def lockdowns():
    """I grows at the rate r up to `high`, and then falls at the rate s down to `low`."""

    def rates(t, y, p):
        return {"I": (p.r - (p.r + p.s) * y.locked) * y.I, "locked": 0}

    events = {
        "close": aj.Event({"locked": 1}, when="I > high"),
        "open": aj.Event({"locked": 0}, when="I < low"),
    }
    params = {"r": 0.2, "s": 0.1, "low": 50, "high": 900}
    return aj.Model(rates, {"I": 100, "locked": 0}, params, events=events)


def statuses(ds):
    """Each point's regime or, if it failed, its status."""
    status = aj.labels(ds.cycle_status)
    return aj.labels(ds.regime).where(status == "ok", status).values.tolist()
