"""A sweep of an SBML epidemic model, against a libRoadRunner loop over the same file.

For another file, set AWAREJAX_BENCH_SBML to "path t_end first second", where the last two are
parameters. Each is swept from half of its value to twice that.
"""

import functools
import os
import shlex

import numpy as np
from harness import ROOT, Benchmark, Contender, even_sample

_SETTING = shlex.split(os.environ.get("AWAREJAX_BENCH_SBML", ""))
PATH, _END, *AXES = _SETTING or (str(ROOT / "tests/sbml/seirs.xml"), "730", "beta", "gamma")
T_END, SIDE = float(_END), 100
_FACTORS = np.linspace(0.5, 2, SIDE)


def _species_and_values():
    """The species that reactions move, in the file's order, and the value of each axis."""
    import libsbml

    document = libsbml.readSBMLFromFile(PATH)
    model = document.getModel()
    moved = [s.getId() for s in model.getListOfSpecies() if not s.getBoundaryCondition()]
    return moved, [model.getParameter(name).getValue() for name in AXES]


def with_awarejax(tolerance):
    import awarejax as aj

    model, (species, values) = aj.from_sbml(PATH), _species_and_values()
    names = [f"init_{name}" if name in model.states else name for name in AXES]
    grid = {name: value * _FACTORS for name, value in zip(names, values, strict=True)}
    analysis = aj.Simulate(T_END, rtol=tolerance, outputs=["final"])
    return lambda: (
        aj.sweep(model, analysis, grid=grid, progress=False).final.sel(state=species).values
    )


def with_roadrunner(every, tolerance, stiff):
    """One compiled model, reset for each point. Adams is CVODE's method if not `stiff`."""
    import roadrunner

    runner, (species, values) = roadrunner.RoadRunner(PATH), _species_and_values()
    solver, compiled = runner.getIntegrator(), runner.getModel()
    solver.stiff, solver.maximum_num_steps = stiff, 10**6
    solver.relative_tolerance, solver.absolute_tolerance = tolerance, tolerance
    runner.timeCourseSelections = species
    firsts, seconds = (value * _FACTORS[even_sample(every)] for value in values)

    def solve():
        finals = np.empty((len(firsts), len(seconds), len(species)))
        for i, first in enumerate(firsts):
            for j, second in enumerate(seconds):
                runner.reset()
                compiled[AXES[0]], compiled[AXES[1]] = first, second
                finals[i, j] = runner.simulate(0, T_END, 2)[-1]
        return finals

    return solve


def error(result, exact):
    """The greatest, as a share of each species' largest final amount."""
    sample = even_sample(SIDE // len(result))
    size = np.abs(exact).max(axis=(0, 1))
    return (np.abs(result - exact[sample, sample]) / np.where(size > 0, size, 1)).max()


BENCHMARKS = [
    Benchmark(
        "sbml",
        f"`final` alone: {os.path.basename(PATH)}, {SIDE} x {SIDE}, to t = {T_END:g}, one core",
        [
            Contender("awarejax", with_awarejax, SIDE**2),
            Contender(
                "libRoadRunner loop",
                functools.partial(with_roadrunner, 4),
                SIDE**2 // 4**2,
                [{"stiff": False}, {"stiff": True}],
                ["roadrunner"],
            ),
        ],
        [1e-6],
        lambda: with_awarejax(1e-13)(),
        error,
    )
]
