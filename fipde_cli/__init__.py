"""Mean-field control by the fast iterative PDE-based method (FIPDE)."""

import importlib
from typing import TYPE_CHECKING, Any

from fipde_cli.errors import InputError
from fipde_cli.version import __version__

if TYPE_CHECKING:
    from fipde_cli.api import Model, Solution, load_model, load_run, solve
    from fipde_cli.api_rivals import Evaluation, compare, evaluate

__all__ = [
    "Evaluation",
    "InputError",
    "Model",
    "Solution",
    "__version__",
    "compare",
    "evaluate",
    "load_model",
    "load_run",
    "solve",
]


def __getattr__(name: str) -> Any:
    # The interface imports Numba, which `fipde --help` should not wait for.
    if name in __all__:
        module = "api_rivals" if name in ("Evaluation", "compare", "evaluate") else "api"
        return getattr(importlib.import_module(f"fipde_cli.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
