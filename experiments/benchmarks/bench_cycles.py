"""Seasonal measles: its cycles against a SciPy loop, and the map of its regimes."""

import math
import tomllib
from functools import partial

import numpy as np
from harness import ROOT, Benchmark, Contender, even_sample

_SWEEP = ROOT / "sweeps" / "measles" / "regimes.toml"
_MU, _SIGMA, _GAMMA = 0.02, 35.84, 100.0
# Annual and biennial epidemics. With stronger seasons, rounding can decide between attractors.
_GRID = {"b0": np.linspace(1400, 2000, 32), "b1": np.linspace(0.01, 0.15, 32)}
_EVERY = 8
_LONGEST = 8  # years


def with_awarejax():
    import awarejax as aj

    def solve():
        ds = aj.run(_SWEEP, grid=_GRID, progress=False)
        return ds.cycle_mean.values[even_sample(_EVERY), even_sample(_EVERY)]

    return solve


def settled_mean(b0, b1, method, rtol, closeness):
    """Integrate year by year until the state repeats. Three further states hold the integrals."""
    from scipy.integrate import ode

    def rates(t, y):
        s, e, i = y[:3].tolist()
        infections = b0 * (1 + b1 * math.cos(2 * math.pi * t)) * s * i
        onsets = _SIGMA * e
        births = _MU * (1 - s)
        return (
            births - infections,
            infections - onsets - _MU * e,
            onsets - (_MU + _GAMMA) * i,
            s,
            e,
            i,
        )

    solver = ode(rates).set_integrator(method, rtol=rtol, atol=1e-9 * rtol, nsteps=10**6)
    years = [np.array([_GAMMA / b0, _MU / _SIGMA, _MU / _GAMMA, 0, 0, 0])]
    solver.set_initial_value(years[0], 0)
    while True:
        years.append(solver.integrate(len(years)).copy())
        for lag in range(1, min(len(years), _LONGEST + 1)):
            now, then = years[-1], years[-1 - lag]
            if np.abs(now[:3] / then[:3] - 1).max() < closeness:
                return (now - then)[3:] / lag


def with_scipy(method, rtol=1e-10, closeness=1e-7):
    b0s, b1s = (axis[even_sample(_EVERY)].tolist() for axis in _GRID.values())
    return lambda: np.array(
        [[settled_mean(b0, b1, method, rtol, closeness) for b1 in b1s] for b0 in b0s]
    )


def rows_of_the_map():
    import awarejax as aj

    b0 = np.linspace(**tomllib.loads(_SWEEP.read_text())["grid"]["b0"])[even_sample(_EVERY)]
    return lambda: aj.run(_SWEEP, grid={"b0": b0}, progress=False)


BENCHMARKS = [
    Benchmark(
        "cycles",
        "The means over annual and biennial cycles of measles, 32 x 32, one core",
        [
            Contender("awarejax", with_awarejax, 32**2),
            *(
                Contender(
                    f"SciPy, year by year, until it repeats to {closeness:g}",
                    partial(with_scipy, rtol=rtol, closeness=closeness),
                    (32 // _EVERY) ** 2,
                    [{"method": method} for method in ("lsoda", "dop853")],
                )
                for rtol, closeness in [(1e-12, 1e-9), (1e-10, 1e-7)]
            ),
        ],
        reference=lambda: with_scipy("dop853", 1e-13, 1e-10)(),
        error=lambda means, exact: np.abs(means / exact - 1).max(),
    ),
    Benchmark(
        "regimes",
        f"The map of measles with its chaos: every {_EVERY}th row of 128 x 128, one core",
        [Contender("awarejax", rows_of_the_map, 128**2 // _EVERY)],
    ),
]
