"""The sweep that a target stands for, and the axes with which it opens."""

import os
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .. import InputError, Model, Simulate, Stability, models
from .._inputs.model_files import load_model
from .._inputs.sweep_files import SweepFile, read_sweep
from .._inputs.text import located
from .._inputs.toml import read_toml
from .._sweep import make_plan
from .saving import Document
from .views import Axis, Parameter

# For a built-in model, the parameters across and upward that show most of its phases.
_TELLING = {
    "sir_media": ("q", "beta"),
    "sirs_awareness": ("alpha", "beta"),
    "sis_awareness": ("alpha_1", "beta"),
    "vaccination_delay": ("tau", "beta"),
}
_TELLING_RANGES = {"sir_media": Axis("q", 1e-4, 1.0, log=True)}
_DURATION = 100
_OFF_ZERO = 0.01  # of a range that nobody chose, since many models are degenerate at zero


def read(target: str) -> tuple[SweepFile, Document]:
    """A sweep file; or a model alone, with the analysis that suits it."""
    path = Path(target).expanduser()
    if target not in models.__all__ and (path.suffix == ".toml" or _is_other_file(path)):
        return read_sweep(path), _document(read_toml(path), path.parent)
    model = load_model(target, Path())
    tables: dict[str, Any]
    if _has_equilibria(model):
        file, tables = SweepFile(model, [Stability()], {}), {"stability": {}}
    else:
        file = SweepFile(model, [Simulate(_DURATION)], {})
        tables = {"simulate": {"t_end": _DURATION}}
    return file, _document({"model": target, **tables}, Path())


def _is_other_file(path: Path) -> bool:
    return path.is_file() and path.suffix.lower() not in (".py", ".xml", ".sbml")


def _has_equilibria(model: Model) -> bool:
    try:
        make_plan(model, [Stability()])
    except InputError:
        return False
    return True


def _document(tables: dict[str, Any], folder: Path) -> Document:
    """The file's tables but its points, with whole paths so that a copy works in any folder."""
    needs: list[str] = []

    def anchored(value: Any) -> Any:
        if isinstance(value, dict):
            return {unicodedata.normalize("NFKC", k).strip(): anchored(v) for k, v in value.items()}
        if isinstance(value, str):
            # After a colon may come the name of a model or a sheet.
            for file in (value.strip(), value.rpartition(":")[0].strip()):
                if Path(file).suffix and os.path.isfile(path := located(file, folder)):
                    needs.append(os.path.abspath(path))
                    return value.strip().replace(file, needs[-1], 1)
        return value

    kept = anchored({k: v for k, v in tables.items() if k not in ("grid", "cases")})
    return Document(kept, list(dict.fromkeys(needs)))


def first_axes(
    model: str, swept: Mapping[str, tuple[str, np.ndarray]], parameters: Mapping[str, Parameter]
) -> tuple[Axis, Axis | None]:
    """The two longest axes of the file, placed as in a figure; then any other parameters."""
    axes = {name: p.axis for name, p in parameters.items() if p.axis}
    if not axes:
        raise InputError("There is nothing to explore: no parameter is a single, constant number.")
    counts = {name: len(np.unique(values)) for name, (_, values) in swept.items()}
    varying = [name for name, count in counts.items() if count > 1]
    longest = sorted(varying, key=lambda name: (swept[name][0] != name, -counts[name]))[:2]
    own = [name for name in reversed(varying) if name in longest]
    free = [name for name in axes if not parameters[name].formula]
    telling = [name for name in _TELLING.get(model, ()) if name in free]
    x, y, *_ = *dict.fromkeys([*own, *telling, *free, *axes]), None

    def placed(name: str) -> Axis:
        axis, known = axes[name], _TELLING_RANGES.get(model)
        if known and known.name == name and name not in own:
            return known
        is_ours = name not in own and axis.low == 0
        return Axis(name, _OFF_ZERO * axis.high, axis.high) if is_ours else axis

    return placed(str(x)), placed(y) if y else None
