"""Figures of a sweep's Dataset. Each function returns the matplotlib Figure."""

from ._bifurcation import bifurcation
from ._critical import critical
from ._curves import curves, trajectories
from ._elasticities import elasticities
from ._fit import fit, profile
from ._maps import heatmap, phase_diagram
from ._overview import overview
from ._sensitivity import sensitivity

__all__ = [
    "bifurcation",
    "critical",
    "curves",
    "elasticities",
    "fit",
    "heatmap",
    "overview",
    "phase_diagram",
    "profile",
    "sensitivity",
    "trajectories",
]
