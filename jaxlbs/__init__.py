"""Survival regression for prevalent cohorts whose covariates are measured with error."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxlbs._version import __version__
from jaxlbs.errors import ConvergenceError, DataError, FitWarning

if TYPE_CHECKING:
    from jaxlbs import core, datasets
    from jaxlbs.datasets.simulation import simulate
    from jaxlbs.fitting import fit, load
    from jaxlbs.pooling import pool, side_by_side
    from jaxlbs.result import Fit
    from jaxlbs.sensitivity_analysis import sensitivity

__all__ = [
    "ConvergenceError",
    "DataError",
    "Fit",
    "FitWarning",
    "__version__",
    "core",
    "datasets",
    "fit",
    "load",
    "pool",
    "sensitivity",
    "side_by_side",
    "simulate",
]

# Loaded on first use, so that `jaxlbs --help` does not wait for JAX or pandas.
_HOMES = {
    "fit": "fitting",
    "load": "fitting",
    "Fit": "result",
    "pool": "pooling",
    "side_by_side": "pooling",
    "sensitivity": "sensitivity_analysis",
    "simulate": "datasets.simulation",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"jaxlbs.{_HOMES[name]}"), name)
    if name in ("core", "datasets"):
        return import_module(f"jaxlbs.{name}")
    raise AttributeError(f"module 'jaxlbs' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
