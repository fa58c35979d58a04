"""The options of a fit that do not describe the data, checked."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any, Literal, get_args

from jaxlbs.errors import DataError

Model = Literal["ph", "po"]
Estimator = Literal["weighted", "composite", "as-printed"]
Correction = Literal["simex", "conditional-score"]
ExtrapolantName = Literal["linear", "quadratic", "cubic", "rational", "auto"]
Variance = Literal["sandwich", "small-sample", "jackknife", "bootstrap"]
Precision = Literal["float64", "float32"]
Extrapolant = ExtrapolantName | Callable[[Any, Any], Any]

MAX_DRAWS = 10_000_000
MAX_LEVELS = 100
MAX_RESAMPLES = 100_000
_LEVELS_NEEDED = {"linear": 2, "quadratic": 3, "cubic": 4, "rational": 3, "auto": 3}


@dataclasses.dataclass(frozen=True)
class Options:
    r: float
    estimator: Estimator | None
    correction: Correction
    draws: int
    zetas: tuple[float, ...]
    extrapolant: Extrapolant
    seed: int
    variance: Variance
    resamples: int
    dtype: Precision
    memory: float | None  # in GB
    progress: bool | None

    def __post_init__(self) -> None:
        if self.estimator is not None:
            check_choice("estimator", self.estimator, Estimator)
        check_choice("correction", self.correction, Correction)
        check_choice("variance", self.variance, Variance)
        check_choice("dtype", self.dtype, Precision)
        _check_count("draws", self.draws, 1, MAX_DRAWS)
        _check_count("seed", self.seed, 0, 2**64 - 1)
        _check_count("resamples", self.resamples, 20, MAX_RESAMPLES)
        if self.memory is not None and not (_is_number(self.memory) and self.memory > 0):
            raise DataError(f"`memory` is a positive number of GB, not {self.memory!r}.")
        needed = 2
        if not callable(self.extrapolant):
            check_choice("extrapolant", self.extrapolant, ExtrapolantName)
            needed = _LEVELS_NEEDED[self.extrapolant]
        if len(self.zetas) < needed:
            raise DataError(
                f"This extrapolant needs at least {needed} levels in `zetas`, 0 included; there "
                f"are {len(self.zetas)}. Add levels, or choose a simpler extrapolant."
            )
        if self.correction == "conditional-score" and self.r > 0:
            raise DataError(
                "The conditional score exists for proportional hazards only. Use model 'ph', or "
                "correction 'simex'."
            )
        if self.variance == "jackknife" and (self.correction != "simex" or self.draws < 2):
            raise DataError(
                "The jackknife variance comes from the spread of SIMEX replicates, so it needs "
                "correction 'simex' and at least 2 draws. Use variance 'sandwich' or 'bootstrap'."
            )


def check_choice(name: str, value: object, choices: object) -> None:
    """``choices`` is a ``Literal`` type."""
    if not (isinstance(value, str) and value in get_args(choices)):
        listed = ", ".join(map(repr, get_args(choices)))
        raise DataError(f"`{name}` must be one of {listed}, not {value!r}.")


def check_level(level: float) -> None:
    if not (_is_number(level) and 0 < level < 1):
        raise DataError(f"`level` lies between 0 and 1, such as 0.95; it cannot be {level!r}.")


def model_parameter(model: object) -> float:
    """The r of the logarithmic family that ``model`` names."""
    if isinstance(model, str) and model.lower() in get_args(Model):
        return float(model.lower() == "po")
    if isinstance(model, numbers.Real) and _is_number(model) and float(model) >= 0:
        return float(model)
    raise DataError(f"`model` must be 'ph', 'po' or a number r >= 0, not {model!r}.")


def levels(zetas: Iterable[float]) -> tuple[float, ...]:
    """The levels in order. The naive fit, at 0, is always the first."""
    given = list(zetas) if isinstance(zetas, Iterable) else [None]
    if not all(_is_number(zeta) and zeta is not None and zeta >= 0 for zeta in given):
        raise DataError(f"`zetas` must be a list of numbers of at least 0, not {zetas!r}.")
    if len(set(given)) < len(given) or len(given) > MAX_LEVELS:
        raise DataError(f"`zetas` must list at most {MAX_LEVELS} levels, each of them once.")
    return tuple(sorted({0.0, *(float(zeta or 0) for zeta in given)}))


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _check_count(name: str, value: object, low: int, high: int) -> None:
    if not (
        isinstance(value, numbers.Integral) and _is_number(value) and low <= int(value) <= high
    ):
        raise DataError(f"`{name}` must be a whole number from {low} to {high:,}, not {value!r}.")
