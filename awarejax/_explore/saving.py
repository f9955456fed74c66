"""A view as a sweep file, and a picture as a figure."""

import io
import json
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import tomli_w
from matplotlib.figure import Figure
from matplotlib.pyplot import close

from .. import plot
from .views import CASE, Axis, Picture

_DOTS_PER_INCH = 300
_PLAIN = (str, float, np.ndarray)  # any other value, such as a series, stays as it was written
_drawing = threading.Lock()  # matplotlib is not safe on several threads


@dataclass(frozen=True)
class Document:
    """A sweep file's tables, and the other files that they name."""

    tables: dict[str, Any]
    needs: list[str]


def sweep_text(
    document: Document,
    variable: str,
    grid: Mapping[str, tuple[Axis, int]],
    params: Mapping[str, Any],
) -> str:
    """`document` with these axes, each with its size, and with these `params`."""
    ranges = {
        name: {"start": axis.low, "stop": axis.high, "num": size, "log": axis.log}
        for name, (axis, size) in grid.items()
    }
    fixed = {
        name: np.asarray(v).tolist() if isinstance(v, _PLAIN) else document.tables["params"][name]
        for name, v in params.items()
    }
    tables = {"model": None, "grid": ranges, "params": fixed}
    tables |= {key: value for key, value in document.tables.items() if key != "params"}
    lines = [f"# A view of {variable}, saved by awarejax explore."]
    if document.needs:
        lines.append("# It needs these files. On another machine, copy them and change the paths.")
        lines += [f"#   {json.dumps(path, ensure_ascii=False)}" for path in document.needs]
    return "\n".join([*lines, tomli_w.dumps(tables)])


def figure_bytes(picture: Picture, kind: str) -> bytes:
    """The content of a file whose suffix is `kind`."""
    with _drawing:
        figure, file = _figure(picture), io.BytesIO()
        try:
            figure.savefig(file, format=kind, dpi=_DOTS_PER_INCH)
        finally:
            close(figure)
    return file.getvalue()


def _figure(picture: Picture) -> Figure:
    ds, view = picture.whole, picture.view
    select = {dim: ds[dim].values[index].item() for dim, index in view.picks.items()}
    if view.variable == "log_likelihood" and picture.is_grid and CASE not in picture.names:
        return plot.profile(ds.transpose(*reversed(picture.names), ...))
    if view.y is None:
        return plot.overview(ds, view.variable, select)
    x, y = picture.names
    if ds[x].dims != ds[y].dims:  # a figure crosses the cases themselves with an axis
        x, y = (str(ds[name].dims[0]) for name in picture.names)
    elif CASE in (x, y):  # beside a column, it must be a column too
        ds = ds.assign_coords(case_number=ds[CASE].variable.to_base_variable())
        x, y = ("case_number" if name == CASE else name for name in (x, y))
    if view.variable == "phase":
        return plot.phase_diagram(ds, x=x, y=y)
    return plot.heatmap(ds, view.variable, x=x, y=y, select=select)
