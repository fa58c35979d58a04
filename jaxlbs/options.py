"""Every setting of a fit, in one frozen record."""

import dataclasses
import math
import numbers
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, get_args

from jaxlbs.common.constants import Sampling, Ties, TimeUnit
from jaxlbs.errors import DataError

Model = Literal["ph", "po"]
Estimator = Literal["weighted", "composite", "as-printed"]
ExtrapolantName = Literal["linear", "quadratic", "cubic", "rational", "auto"]
Variance = Literal["adjusted", "sandwich", "small-sample", "jackknife", "bootstrap"]
Precision = Literal["float64", "float32"]
Missing = Literal["auto", "drop", "model"]
ErrorModel = Literal["classical", "linear", "berkson"]
MarkerPath = Literal["line", "level", "last"]
Extrapolant = ExtrapolantName | Callable[[Any, Any], Any]

ROLES = (
    *("time", "event", "entry", "onset", "weights", "cluster", "strata"),
    *("subject", "offset", "frequency", "event_after"),
)
ERROR_OPTIONS = (
    *("error_var", "error_cov", "reliability", "repeats", "error_sd", "validation"),
    "misclassification",
)
MAX_DRAWS = 10_000_000
MAX_ZETAS = 100
MAX_RESAMPLES = 100_000
MAX_SEED = 2**64 - 1
_UNSET: Any = None
_ZETAS_NEEDED = {"linear": 2, "quadratic": 3, "cubic": 4, "rational": 3, "auto": 3}


@dataclasses.dataclass(frozen=True, eq=False)
class Options:
    """The arguments of `jaxlbs.fit`, which explains them.

    Reading the data makes their values plain, and passes ``visits``, ``validation_data`` and
    ``noise`` into the cohort. `corrections.defaults` then fills in the defaults that depend on it.
    """

    covariates: str | Sequence[str] = ()
    _: dataclasses.KW_ONLY
    time: str | Sequence[str]
    event: str | None = None
    entry: str | None = None
    model: Model | float = "ph"
    sampling: Sampling | None = None
    estimator: Estimator | None = None
    weights: str | None = None
    cluster: str | None = None
    strata: str | Sequence[str] | None = None
    subject: str | None = None
    offset: str | None = None
    frequency: str | None = None
    ties: Ties | None = None
    periods: Mapping[str, Sequence[float]] | None = None
    visits: Any = None
    visit_time: str | None = None
    path: Mapping[str, str] | None = None
    event_after: str | None = None
    death: Sequence[str] | None = None
    missing: Missing = "auto"
    error_var: Mapping[str, float] | None = None
    error_var_se: Mapping[str, float] | None = None
    error_cov: Any = None
    reliability: Mapping[str, float] | None = None
    repeats: Mapping[str, Sequence[str]] | None = None
    error_sd: Mapping[str, str | float] | None = None
    validation: Mapping[str, str] | None = None
    validation_data: Any = None
    misclassification: Mapping[str, Any] | None = None
    error_model: ErrorModel | Mapping[str, ErrorModel] = "classical"
    correction: str = "auto"
    calibration_predictors: str | Sequence[str] | None = None
    draws: int = _UNSET
    zetas: Sequence[float] = _UNSET
    extrapolant: Extrapolant = _UNSET
    seed: int = 0
    noise: Any = None
    variance: Variance | None = None
    resamples: int = 200
    event_value: Any = None
    competing: Any = None
    onset: str | None = None
    date_order: str | None = None
    end_of_study: Any = None
    time_from_entry: bool = False
    time_unit: TimeUnit | None = None
    origin: float | None = None
    read: Mapping[str, Any] | None = None
    dtype: str = _UNSET
    memory: float | None = None
    progress: bool | None = None
    checkpoint: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        draws = self.draws
        zetas = self.zetas
        dtype = self.dtype
        dtype = dtype if dtype is None else getattr(dtype, "__name__", str(dtype))
        plain = {
            "dtype": dtype,
            "model": model_parameter(self.model),
            "zetas": zetas if zetas is None else _ordered_zetas(zetas),
            "draws": draws if draws is None else whole_number("draws", draws, 1, MAX_DRAWS),
            "seed": whole_number("seed", self.seed, 0, MAX_SEED),
            "resamples": whole_number("resamples", self.resamples, 20, MAX_RESAMPLES),
        }
        vars(self).update(plain)
        for name, kind in {
            "estimator": Estimator,
            "ties": Ties,
            "time_unit": TimeUnit,
            "missing": Missing,
            "variance": Variance,
            "dtype": Precision,
        }.items():
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), get_args(kind))
        if self.memory is not None and not (_is_number(self.memory) and self.memory > 0):
            raise DataError(f"`memory` is a positive number of GB, not {self.memory!r}.")
        needed = 2
        if self.extrapolant is not None and not callable(self.extrapolant):
            check_choice("extrapolant", self.extrapolant, get_args(ExtrapolantName))
            needed = _ZETAS_NEEDED[self.extrapolant]
        if zetas is not None and len(self.zetas) < needed:
            raise DataError(
                f"This extrapolant needs at least {needed} levels in `zetas`, 0 included; there "
                f"are {len(self.zetas)}. Add levels, or choose a simpler extrapolant."
            )

    @property
    def states_error(self) -> bool:
        return any(getattr(self, way) is not None for way in ERROR_OPTIONS)

    @property
    def time_columns(self) -> list[str]:
        return _columns(self.time)

    @property
    def strata_columns(self) -> list[str]:
        return _columns(self.strata)

    @property
    def r(self) -> float:
        """The model, as a member of the logarithmic family."""
        return float(self.model)


def _columns(given: object) -> list[str]:
    names = given if isinstance(given, list | tuple) else [given]
    return [str(name) for name in names if name is not None]


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    if not (isinstance(value, str) and value in choices):
        raise DataError(f"`{name}` must be one of {', '.join(map(repr, choices))}, not {value!r}.")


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


def _ordered_zetas(zetas: Iterable[float]) -> tuple[float, ...]:
    """The naive fit, at 0, is always the first."""
    given = list(zetas) if isinstance(zetas, Iterable) else [None]
    if not all(_is_number(zeta) and zeta is not None and zeta >= 0 for zeta in given):
        raise DataError(f"`zetas` must be a list of numbers of at least 0, not {zetas!r}.")
    if len(set(given)) < len(given) or len(given) > MAX_ZETAS:
        raise DataError(f"`zetas` must list at most {MAX_ZETAS} levels, each of them once.")
    return tuple(sorted({0.0, *(float(zeta or 0) for zeta in given)}))


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def whole_number(name: str, value: object, low: int, high: int) -> int:
    if not (
        isinstance(value, numbers.Integral) and _is_number(value) and low <= int(value) <= high
    ):
        raise DataError(f"`{name}` must be a whole number from {low} to {high:,}, not {value!r}.")
    return int(value)
