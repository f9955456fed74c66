"""Datasets shaped like a sweep's, from closed forms, so that plots are tested without compiling."""

import json

import numpy as np
import xarray as xr

KINDS = ["free", "disease", "awareness", "disease+awareness"]
PHASES = [*KINDS, "multistable", "oscillatory", "unstable", "marginal", "failed", "pending"]
STATUSES = ["ok", "pending", "diverged"]


def category(codes, meanings):
    flags = {"flag_values": np.arange(len(meanings)), "flag_meanings": " ".join(meanings)}
    return codes.astype("int8").assign_attrs(flags)


def grid(**axes):
    return xr.broadcast(*(xr.DataArray(np.array(v), {k: v}, k) for k, v in axes.items()))


def thresholds(first, second, third=0):
    """Disease persists where `first` exceeds 1, and awareness where `second` does."""
    return xr.Dataset(
        {
            "phase": category((first > 1) + 2 * (second > 1), PHASES),
            "R0": first + 100 * second + 10_000 * third,
            "stability_status": category(0 * first, STATUSES),
        }
    )


def plane(**axes):
    return thresholds(*grid(**axes)[:3])


def interrupted(ds, pending, failed):
    """`ds` with the points in the two masks not computed, and failed."""
    ds = ds.copy()
    ds["R0"] = ds.R0.where(~(pending | failed))
    ds["phase"] = ds.phase.where(~pending, PHASES.index("pending")).where(~failed, 8)
    ds["stability_status"] = ds.stability_status.where(~pending, 1).where(~failed, 2)
    return ds


def cases(count, **texts):
    random = np.random.default_rng(0)
    columns = {"beta": random.uniform(0, 2, count), "alpha": 10 ** random.uniform(-2, 2, count)}
    ds = thresholds(*(xr.DataArray(values, dims="case") for values in columns.values()))
    columns = {name: ("case", values) for name, values in (columns | texts).items()}
    return ds.assign_coords(case=np.arange(count), **columns)


def decays(states=("S", "I"), **axes):
    """State k is (k + 1) exp(-t (1 + the sum of the axes))."""
    *rates, time, state = grid(**axes, time=np.linspace(0, 2, 21), state=list(states))
    size = xr.DataArray(np.arange(len(states)) + 1.0, dims="state")
    trajectory = (size * np.exp(-time * sum(rates, 1))).transpose(*state.dims)
    return xr.Dataset({"trajectory": trajectory, "final": trajectory.isel(time=-1, drop=True)})


def branches(mu):
    """I = 0 is stable below mu = 1. The pair 2 ± sqrt(mu) is born at 0, and the lower one leaves
    through I = 1 at mu = 1. The upper one is stable below mu = 2, and has a cycle above it."""
    mu, _ = grid(mu=mu, unused=[0])
    mu = mu.squeeze("unused", drop=True)
    root = np.sqrt(mu.where(mu > 0))
    slots = xr.DataArray(["free", "disease", "disease_2"], dims="equilibrium")
    infected = xr.concat([0 * mu, 2 + root, (2 - root).where(mu < 1)], slots)
    growth = xr.concat([mu - 1, mu - 2, 1 + 0 * mu], slots).where(infected.notnull())
    states = xr.DataArray(["S", "I"], dims="state")
    swing = np.sqrt((mu - 2).clip(0)) * xr.DataArray([0, 1], {"state": ["S", "I"]})
    variables = {
        "equilibria": xr.concat([10 - infected, infected], states),
        "growth_rate": growth,
        "eigenvalue_real": growth - xr.DataArray([0, 1], {"root": [0, 1]}),
        "eigenvalue_imag": 0 * growth + xr.DataArray([0, 1], {"root": [0, 1]}),
        "phase": category(xr.where(mu > 2, 5, xr.where(mu > 1, 1, 4 * (mu > 0))), PHASES),
        "tail_min": 2 + root - swing,
        "tail_max": 2 + root + swing,
        "period": mu.where(mu > 2),
    }
    description = json.dumps({"groups": [["disease", ["I"]]]})
    return xr.Dataset(variables, attrs={"model_description": description}).transpose("mu", ...)


def tipping(**axes):
    """A Hopf point at the sum of the axes where the first exceeds 1, else a fold 5 higher."""
    first, *others = grid(**axes)
    types = ["none", "transcritical", "fold", "hopf", "pending"]
    variables = {
        "critical_value": sum(others, first) + 5 * (first <= 1),
        "critical_type": category(2 + (first > 1), types),
    }
    return xr.Dataset(variables, attrs={"settings": json.dumps({"critical": {"over": "tau"}})})


def directed(**axes):
    """As `tipping`. The Hopf points are subcritical where the first axis exceeds 1.5."""
    ds, first = tipping(**axes), grid(**axes)[0]
    directions = ["none", "supercritical", "degenerate", "subcritical"]
    codes = (first > 1) * (2 + np.sign(first - 1.5))
    return ds.assign(critical_direction=category(codes, directions))


def cascade(period=365, **axes):
    """The logistic map, with r the sum of the axes: steady below 1, and then its doublings up to
    3.57. Chaos follows, but for a window of period 3. The state I is the map's, and S is 1 - I."""
    first, *others = grid(**axes)
    r = sum(others, first)
    run = [np.full(r.shape, 0.4)]
    for _ in range(1024):
        run.append(r.values * run[-1] * (1 - run[-1]))
    infected = xr.DataArray(run[-32:], r.coords, ("sample", *r.dims)).where(r > 1, 0)
    strobe = xr.concat([1 - infected, infected], xr.DataArray(["S", "I"], dims="state"))
    ends = [1, 3, 3.449, 3.544, 3.564, 3.57, 3.829, 3.841]
    multiples = np.array([np.nan, 1, 2, 4, 8, 16, np.nan, 3, np.nan])
    multiple = r.copy(data=multiples[np.digitize(r, ends)])
    regime = (r >= 1) * (1 + multiple.isnull())
    variables = {
        "regime": category(regime, ["steady", "periodic", "irregular", "failed", "pending"]),
        "cycle_multiple": multiple,
        "cycle_min": strobe.min("sample"),
        "cycle_max": strobe.max("sample"),
        "cycle_mean": strobe.mean("sample"),
        "lyapunov": xr.where(regime == 2, 0.3, -0.1),
        "strobe": strobe,
        "cycle_status": category(0 * regime, STATUSES),
    }
    attrs = {
        "settings": json.dumps({"cycle": {"period": period}}),
        "model_description": json.dumps({"groups": [["disease", ["I"]]]}),
    }
    return xr.Dataset(variables, attrs=attrs).transpose(*axes, "sample", "state")
