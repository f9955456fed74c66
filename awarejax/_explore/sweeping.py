"""Sweeps of one model that share their kernels, and can be dropped half way."""

import contextlib
import json
from collections.abc import Mapping
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from .._errors import InputError
from .._sweep import execute, make_plan
from .._sweep.running import doubts
from .._sweep.scouting import build_ahead
from .settings import Settings
from .views import CASE

if TYPE_CHECKING:
    from .._analyses.base import Analysis
    from .._inputs.sweep_files import SweepFile
    from .._sweep.planning.plan import Plan


class Sweeper:
    """It gives what `sweep` would, with the warnings as notes."""

    def __init__(self, file: "SweepFile", settings: Settings) -> None:
        self._file, self._settings = file, settings
        self._backend = file.options.get("backend", "auto")
        self._plans: dict[Analysis, tuple[dict[str, Any], Plan]] = {}  # the last, by its params
        self._built: set[Analysis] = set()
        self.compiling: list[Analysis] = []

    def build(self, analysis: "Analysis", retries: bool = False) -> None:
        """`retries` are the kernels that only a failed point needs."""
        if analysis in self._built and not retries:
            return
        self.compiling.append(analysis)
        try:
            build_ahead(self._plan(analysis, self._settings.start, {}), self._backend, retries)
            self._built.add(analysis)
        finally:
            self.compiling.remove(analysis)

    def blank(self, analysis: "Analysis") -> xr.Dataset:
        """The variables of one point, not yet computed."""
        plan = self._plan(analysis, self._settings.start, {})
        return plan.dataset(plan.recipe.empty(1)).isel({CASE: 0})

    def sweep(
        self,
        analysis: "Analysis",
        values: Mapping[str, Any],
        grid: Mapping[str, np.ndarray],
        stale: Future | None,
    ) -> tuple[xr.Dataset, list[str]]:
        """The result, whose axes have the names of their columns, and any doubts about it."""
        plan = self._plan(analysis, values, grid)
        self.build(analysis)
        ds = execute(plan, progress=False, backend=self._backend, until=stale).dataset
        missed = [
            f"The search for equilibria missed some at {audit['differed']} of {audit['audited']} "
            "audited points, so it may miss them elsewhere."
            for audit in json.loads(ds.attrs.get("audit", "{}")).values()
            if audit["differed"]
        ]
        return ds.isel({CASE: 0}), [*missed, *doubts(ds, plan)]

    def _plan(
        self, analysis: "Analysis", values: Mapping[str, Any], grid: Mapping[str, np.ndarray]
    ) -> "Plan":
        settings, params = self._settings, self._settings.params(values)
        last, plan = self._plans.get(analysis, ({}, None))
        if plan is None or not _are_same(params, last):
            plan = self._new_plan(analysis, params)
            self._plans[analysis] = params, plan
        axes = {settings.columns[name]: axis for name, axis in grid.items()}
        for name in sorted(axes.keys() - plan.space.values):
            raise InputError(f"{name} has no effect on {type(analysis).__name__}.")
        case = {k: v for k, v in settings.case(values, grid).items() if k in plan.space.values}
        return plan.moved(axes, case)

    def _new_plan(self, analysis: "Analysis", params: Mapping[str, Any]) -> "Plan":
        settings = self._settings
        wrt = self._file.options.get("wrt") if analysis in self._file.analyses else None

        def without(names: set[str]) -> "Plan":
            cases = {k: [v] for k, v in settings.case(settings.start).items() if k not in names}
            kept = {name: value for name, value in params.items() if name not in names}
            return make_plan(self._file.model, [analysis], None, cases or None, kept, wrt)

        # An analysis refuses the names that only another one reads.
        others = settings.unmodelled | {settings.columns.get(k, k) for k in settings.unmodelled}
        if others:
            with contextlib.suppress(InputError):
                return without(set())
        return without(others)


def _are_same(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    return one.keys() == other.keys() and all(
        value is other[name] or np.array_equal(value, other[name]) for name, value in one.items()
    )
