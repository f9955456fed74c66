"""Agaba, Kyrychko and Blyuss: vaccination with a delayed response to awareness. Figs. 1 to 4."""

import numpy as np
from matplotlib.colors import TwoSlopeNorm

import awarejax as aj

from .printed import vaccination_delay as paper
from .study import equilibrium, panels, parameters, roots, where

RANGES = {
    "beta": (0.4, 3),
    "omega_o": (0, 3.5),
    "alpha": (0, 8),
    "alpha_o": (0, 1),
    "v_i": (0, 0.35),
    "v_s": (0, 1),
}
RATES = [0.04, 0.06, 0.08]


def reproduce(study):
    growth_rates(study)
    hopf_surface(study)
    cycles(study)
    time_series(study)


def growth_rates(study):
    figure, axes = panels(2, 3)
    scale = TwoSlopeNorm(0, -0.1, 0.04)
    for ax, (name, ends) in zip(axes, RANGES.items(), strict=True):
        ds = study.run("roots", f"fig1_{name}", {"beta": [1.2], name: study.axis(*ends, 128)})
        aj.plot.heatmap(ds.sel(equilibrium="disease"), "growth_rate", norm=scale, ax=ax)
        compare_theory(study, f"Fig. 1, {name}", ds)
    meshes = [next(mesh for mesh in ax.collections if mesh.colorbar) for ax in axes]
    for mesh in meshes:
        mesh.colorbar.remove()
    ticks, label = [-0.1, -0.05, 0, 0.02, 0.04], "growth rate at the endemic state"
    figure.colorbar(meshes[0], ax=axes, ticks=ticks, extend="min", aspect=40, label=label)
    study.save("fig1", figure)


def compare_theory(study, place, ds):
    p, growth = parameters(ds), ds.growth_rate.sel(equilibrium="disease", drop=True)
    study.compare(place, "R0, eq. 8", paper.reproduction_number(p), ds.R0)
    holds = (
        ((aj.labels(ds.phase) == "free") == (ds.R0 < 1))
        & (growth.notnull() == (ds.R0 > 1))
        & ~(growth.sel(tau=0, drop=True) >= 0)
    )
    study.compare(place, "Theorem 2, and the remark after Lemma 1", True, holds)
    c = paper.coefficients(p, equilibrium(ds, "disease"))
    left, right = paper.characteristic_sides(c, roots(ds, "disease").isel(root=0), ds.tau)
    solves = where(growth.notnull(), abs(left - right) < 1e-6 * c.P4)
    study.compare(place, "the rightmost root solves eq. 26", True, solves)


def hopf_surface(study):
    ds = study.run("hopf", "fig2")
    figure, (left, right) = panels(1, 2, three_dimensional=[0])
    aj.plot.critical(ds, x="omega_o", ax=left)
    aj.plot.critical(ds, x="omega_o", select={"v_i": RATES}, ax=right)
    study.save("fig2", figure)
    rises = (ds.critical_value.diff("v_i") > 0) & (ds.critical_value.diff("omega_o") > 0)
    study.compare("Fig. 2", "vaccination and campaigns both put off the Hopf point", True, rises)

    corners = {"v_i": [0, 0.08], "omega_o": [0, 1.2]}
    states = study.run("roots", "eq29", corners | {"beta": [1.2], "tau": [0]})
    for v_i, omega_o in ((0, 0), (0.08, 1.2)):
        at = {"v_i": v_i, "omega_o": omega_o}
        c = paper.coefficients(parameters(states.sel(at)), equilibrium(states.sel(at), "disease"))
        (delay, frequency), found = paper.hopf_point(c, least_n=0), ds.sel(at)
        point = f"at v_i = {v_i}, ω_o = {omega_o}"
        study.compare("eq. 28", f"Hopf frequency {point}", frequency, found.critical_frequency)
        printed, note = paper.hopf_point(c, least_n=1)[0], "The minimum runs over n ≥ 0."
        study.compare("eq. 30", f"τ_0 {point}", printed, found.critical_value, delay, note)

    # At τ = 0, a root and the other coefficients of eq. 18 give its constant term.
    k = roots(states.sel(at), "disease").isel(root=0)
    constant = -(k**4 + c.P1 * k**3 + (c.P2 - c.x7) * k**2 + (c.P3 + c.Q3) * k).real
    what, note = "constant term of eq. 18, expanded", "The expansion lacks λ_o a_3 r (a_6 - δ)."
    study.compare("after eq. 23", what, c.expanded, constant, c.expanded + c.left_out, note)


def cycles(study):
    ds = study.run("cycles", "fig3")
    ds["amplitude"] = (ds.cycle_max - ds.cycle_min).sel(state="I").where(ds.cycle_period > 0)
    runs = study.run("orbits", "fig3_orbits")
    figure, (orbits, middle, right) = panels(1, 3, three_dimensional=[0])
    aj.plot.curves(ds, "amplitude", ax=middle).axes[1].set_ylabel(
        "amplitude of $I$, peak to trough"
    )
    aj.plot.curves(ds, "cycle_period", ax=right)
    right.set_ylabel("period")
    for v_i, line in zip(RATES, middle.get_legend().get_lines(), strict=True):
        lap = runs.time <= runs.time[1] + ds.cycle_period.sel(v_i=v_i, tau=16)
        orbit = runs.trajectory.sel(v_i=v_i, state=["S_n", "S_a", "I"], time=lap.values)
        orbits.plot(*orbit.values.T, color=line.get_color(), linestyle=line.get_linestyle())
    orbits.set(xlabel="$S_n$", ylabel="$S_a$", zlabel="$I$")
    orbits.set_title(r"(a) $\tau$ = 16", loc="left", fontsize="medium")
    orbits.view_init(elev=25, azim=35)
    orbits.set_box_aspect(None, zoom=0.95)
    study.save("fig3", figure)

    past_hopf = ds.sel(tau=slice(12, None))
    for name, dim, sign, claim in (
        ("amplitude", "tau", 1, "amplitude rises with τ"),
        ("cycle_period", "tau", 1, "period rises with τ"),
        ("amplitude", "v_i", -1, "amplitude falls with v_i"),
        ("cycle_period", "v_i", 1, "period rises with v_i"),
    ):
        study.compare("Fig. 3", f"{claim}, for τ ≥ 12", True, sign * past_hopf[name].diff(dim) > 0)

    stability = study.run("roots", "bifurcation", {"beta": [1.2], "tau": ds.tau.values})
    found = ds.sel(v_i=0.04)
    oscillates = aj.labels(stability.phase) == "oscillatory"
    agree = (aj.labels(found.regime) == "periodic") == oscillates
    study.compare(
        "Fig. 3", "a stable cycle follows wherever the endemic state is unstable", True, agree
    )
    band = found[["regime", "cycle_min", "cycle_max"]]
    study.save("bifurcation", aj.plot.bifurcation(stability.assign(band)))


def time_series(study):
    figure = aj.plot.trajectories(study.run("time_series", "fig4"), ["S_n", "S_a", "I"])
    for ax in figure.axes[::3]:
        ax.set_ylabel("people")
    study.save("fig4", figure)
    ds = study.run("roots", "fig4_stability", {"beta": [0.6, 1.2], "tau": [0, 4, 8, 10, 16]})
    phase = aj.labels(ds.phase)
    study.compare("Fig. 4a", "R0", "0.8977", ds.R0.sel(beta=0.6, tau=0))
    study.compare("Fig. 4b-f", "R0", "1.7955", ds.R0.sel(beta=1.2, tau=0))
    study.compare("Fig. 4a", "phase", "free", phase.sel(beta=0.6, tau=0))
    study.compare("Fig. 4b", "phase", "disease", phase.sel(beta=1.2, tau=0))
    study.compare("Fig. 4f", "phase", "oscillatory", phase.sel(beta=1.2, tau=16))
    growth = ds.growth_rate.sel(beta=1.2, equilibrium="disease")
    study.compare("Fig. 4b-f", "damping weakens as τ grows", True, np.diff(growth) > 0)
