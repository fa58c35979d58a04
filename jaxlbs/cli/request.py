"""What the command is asked for beyond the fit, checked before any work is done."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

from jaxlbs.errors import DataError
from jaxlbs.options import check_level
from jaxlbs.storage.files import check_destination

# The flag that makes each table; every fit has the first five.
_TABLES = {
    "coefficients": None,
    "covariance": None,
    "curve": None,
    "residuals": None,
    "causes": None,
    "sensitivity": "sensitivity",
    "survival": "predict",
    "incidence": "predict",
    "quantiles": "quantiles",
    "restricted_means": "horizons",
    "standardised": "standardise",
    "standardised_incidence": "standardise",
    "functional_form": "diagnostics",
    "model_test": "diagnostics",
    "models": "compare_models",
    "corrections": "compare_corrections",
    "terms": "test_terms",
    "strata": "test_strata",
    "effect": "effect",
    "forest": "forest",
    "ratios": "ratios",
    "standardised_contrast": "measure",
    "describe": "describe",
    "concordance": "performance",
    "brier": "performance",
    "calibration": "performance",
}
_OWN_FIGURES = ("coefficients", "transformation", "stationarity", "simex", "over_time")
_FIGURES = (
    *_OWN_FIGURES,
    *("survival", "incidence", "standardised", "standardised_incidence", "effect", "forest"),
    *("sensitivity", "corrections", "calibration", "history"),
)
_FIGURE_KINDS = ("png", "pdf", "svg", "eps", "tif", "tiff", "jpg", "jpeg")
_READ = ("predict", "predict_visits", "ratios", "test_data")
_NEEDS = {
    "term": ("figure",),
    "shift": ("standardise", "measure"),
    "from_entry": ("standardise", "measure"),
    "times": ("predict", "standardise", "measure"),
    "band": ("predict", "standardise"),
    "given": ("predict", "standardise", "measure"),
    "product_limit": ("predict",),
    "path": ("predict",),
    "quantiles": ("predict",),
    "horizons": ("predict",),
    "measured": ("predict",),
    "at": ("standardise", "measure", "effect"),
    "population": ("standardise", "measure"),
    "reference": ("measure", "effect", "ratios"),
    "ratios": ("reference",),
    "measure": ("at", "shift"),
    "cause": (
        "measure",
        "performance",
        "effect",
        "ratios",
        "test_terms",
        "test_strata",
        "forest",
        "figure",
    ),
    "test_data": ("performance",),
    "folds": ("performance",),
}


@dataclasses.dataclass(frozen=True)
class Request:
    """Each field is a flag, and is None where that was not given."""

    level: float | None = None
    wald: Sequence[Sequence[str]] | None = None
    contrast: Sequence[Sequence[tuple[str, float]]] | None = None
    sensitivity: Mapping[str, Sequence[float]] | None = None
    predict: str | None = None
    times: Sequence[float] | None = None
    given: float | str | None = None
    path: str | None = None
    predict_visits: str | None = None
    band: bool | None = None
    product_limit: bool | None = None
    quantiles: Sequence[float] | None = None
    horizons: Sequence[float] | None = None
    standardise: bool | None = None
    at: Mapping[str, Any] | None = None
    shift: Mapping[str, Any] | None = None
    from_entry: bool | None = None
    measured: bool | None = None
    population: str | None = None
    reference: Mapping[str, Any] | None = None
    ratios: str | None = None
    measure: str | None = None
    cause: str | None = None
    effect: str | None = None
    forest: Sequence[tuple[str, float]] | None = None
    test_terms: bool | None = None
    test_strata: bool | None = None
    describe: str | None = None
    performance: Sequence[float] | None = None
    test_data: str | None = None
    folds: int | None = None
    diagnostics: bool | None = None
    compare_models: Sequence[Any] | None = None
    compare_corrections: bool | None = None
    table: Sequence[tuple[str, str]] | None = None
    figure: Sequence[tuple[str | None, str]] | None = None
    term: str | None = None
    report: str | None = None
    save: str | None = None
    curve_only: bool = False  # no flag: the fit has no covariates, so it needs no rows to predict

    @property
    def files(self) -> list[str]:
        """Those that it reads."""
        return [path for name in _READ if (path := getattr(self, name)) is not None]

    @property
    def figures(self) -> list[tuple[str, str]]:
        """The name and path of each. With no name it is any curves, or else the coefficients."""
        unnamed = "survival" if self._has("predict") else "coefficients"
        return [(name or unnamed, path) for name, path in self.figure or ()]

    def check(self, inputs: Sequence[str], checkpoint: str | None = None) -> None:
        """Refuse flags that would be ignored, and files that could not be written."""
        if self.level is not None:
            check_level(self.level)
        for name, needed in _NEEDS.items():
            if self._has(name) and not any(map(self._has, needed)):
                raise DataError(f"{_flag(name)} needs {' or '.join(map(_flag, needed))}.")
        if self.measure is not None and self.times is None:
            raise DataError("--measure needs --times.")
        for name in _READ:
            if (path := getattr(self, name)) is not None and not os.path.isfile(
                os.path.expanduser(path)
            ):
                raise DataError(f"{_flag(name)} needs an ordinary file, and {path!r} is not one.")
        if self.path is not None and (self.quantiles or self.horizons):
            raise DataError("--path gives survival curves alone. Drop --quantiles and --horizons.")
        if any(len(dict(pairs)) < len(pairs) for pairs in self.contrast or ()):
            raise DataError("--contrast names a term twice. Give each term one weight.")
        for name, _ in self.table or ():
            if name not in _TABLES:
                raise DataError(f"There is no table {name!r}. Choose from {', '.join(_TABLES)}.")
            if (source := _TABLES[name]) and not self._has(source):
                raise DataError(f"The table {name!r} needs {_flag(source)}.")
        for name, path in self.figures:
            if name not in _FIGURES:
                raise DataError(f"There is no figure {name!r}. Choose from {', '.join(_FIGURES)}.")
            if (source := _TABLES.get(name)) and not self._has(source):
                raise DataError(f"The figure {name!r} needs {_flag(source)}.")
            if name == "history" and self.predict_visits is None:
                raise DataError("The figure 'history' needs --predict-visits.")
            if figure_kind(path) not in _FIGURE_KINDS:
                raise DataError(
                    f"A figure's file must end in .{', .'.join(_FIGURE_KINDS)}; not {path!r}."
                )
        paths = [path for _, path in (*(self.table or ()), *self.figures)]
        paths += [path for path in (self.report, self.save, checkpoint) if path is not None]
        if "-" in paths:
            raise DataError(
                "--table, --report and --save write files. For standard output use --json."
            )
        if len({check_destination(path, inputs) for path in paths}) < len(paths):
            raise DataError("Two outputs would go to the same file. Give each its own.")

    def _has(self, name: str) -> bool:
        needs_no_rows = self.curve_only or self.predict_visits is not None
        return getattr(self, name) is not None or (name == "predict" and needs_no_rows)


def figure_kind(path: str) -> str:
    return os.path.splitext(path)[1].lower().removeprefix(".")


def take_request(options: dict[str, Any], curve_only: bool) -> Request:
    """Remove from ``options`` the flags that are not options of `jaxlbs.fit`."""
    flags: dict[str, Any] = {f.name: options.pop(f.name, None) for f in dataclasses.fields(Request)}
    return dataclasses.replace(Request(**flags), curve_only=curve_only)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
