"""The analyses: each declares its outputs, and computes them for a block of points."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# For editors and type checkers, which cannot follow `__getattr__`.
if TYPE_CHECKING:
    from .critical import Critical
    from .cycle import Cycle
    from .simulate import Simulate
    from .stability import Stability

# The one list of analyses. Public names, sweep-file tables and messages all come from it.
__all__ = ["Critical", "Cycle", "Simulate", "Stability"]

# A name in lower case is its table in a sweep file, and its module here.
TABLES = {name.lower(): name for name in __all__}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{name.lower()}", __name__), name)
