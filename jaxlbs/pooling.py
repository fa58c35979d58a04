"""Several fits at once: pooled over imputed tables, or set side by side."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats
from jaxlbs.common.wording import listing
from jaxlbs.errors import DataError, held_warnings, warn
from jaxlbs.inference import rubin
from jaxlbs.inference.estimate import normal_quantile
from jaxlbs.inference.wald import WaldTest, contrasts
from jaxlbs.reporting import markup, paper
from jaxlbs.reporting.paper import PaperTable
from jaxlbs.reporting.tables import frame_text
from jaxlbs.reporting.text import model_name
from jaxlbs.result import Fit

_SHOWN = ["coef", "se", "df", "p_value", "ratio", "ratio_lower", "ratio_upper", "missing_share"]
_Scale = tuple[Callable[[Any], Any], Callable[[Any], Any]]
_SURVIVAL: _Scale = lambda s: -np.log(-np.log(s)), lambda u: np.exp(-np.exp(-u))
_RISK: _Scale = lambda f: np.log(-np.log1p(-f)), lambda u: -np.expm1(-np.exp(u))
_LOG: _Scale = np.log, np.exp
_PLAIN: _Scale = np.asarray, np.asarray


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Pooled:
    """Fits to imputed tables, combined by Rubin's rules, as `jaxlbs.pool` returns them.

    Its predictions take the arguments of the `Fit` methods of the same names, but no ``band``.
    Curves are pooled on the log of the cumulative hazard, and times and ratios on their logs, with
    each fit's standard error read off its limits. To keep the result, save its fits.

    Attributes:
        fits: Those that were pooled.
    """

    fits: tuple[Fit, ...]
    _coef: Floats  # (fits, p), each in the first one's basis
    _cov: Floats

    @property
    def coef(self) -> pd.Series:
        """The mean of β over the fits."""
        return self.table()["coef"]

    @property
    def se(self) -> pd.Series:
        """Its standard errors, from the variance within the fits and that between them."""
        return self.table()["se"]

    @property
    def cov(self) -> pd.DataFrame:
        """Its covariance."""
        terms = self.fits[0].coef.index
        return pd.DataFrame(np.add(*rubin.covariances(self._coef, self._cov)), terms, terms)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of any of the fits."""
        return tuple(dict.fromkeys(message for fit in self.fits for message in fit.warnings))

    @functools.cached_property
    def causes(self) -> dict[Any, "Pooled"]:
        """The pooled fit of each cause. The first is this one."""
        first, *others = self.fits[0].causes
        return {first: self} | {k: pool(fit.causes[k] for fit in self.fits) for k in others}

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """As `Fit.table`, with Barnard and Rubin's ``df``, and the ``missing_share`` of each
        variance that is due to the blanks.
        """
        variances = np.einsum("mjj->mj", self._cov)
        table = rubin.combined(self._coef, variances, self._df, level)
        with np.errstate(over="ignore"):
            table[["ratio", "ratio_lower", "ratio_upper"]] = np.exp(
                table[["coef", "lower", "upper"]]
            )
        return table.set_axis(self.fits[0].coef.index)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """The columns ``lower`` and ``upper``, by term."""
        return self.table(level)[["lower", "upper"]]

    def wald_test(
        self, hypothesis: Any = None, value: Any = 0.0, *, level: float = 0.95
    ) -> WaldTest:
        """As `Fit.wald_test`, by the rule D₁. The statistic over ``df`` has an F law."""
        own = self.fits[0].wald_test(hypothesis, value, level=level)
        matrix = contrasts(self.fits[0]._state.cohort.terms, hypothesis)
        coef = self._coef @ matrix.T
        cov = matrix @ self._cov @ matrix.T
        each = rubin.combined(coef, np.einsum("mjj->mj", cov), self._df, level)
        each = each.rename(columns={"coef": "estimate"})[own.table.columns].set_axis(
            own.table.index
        )
        statistic, p_value = rubin.joint_test(
            coef - np.asarray(value, float), cov, own.df, self._df
        )
        return WaldTest(statistic, own.df, p_value, each)

    def contrast(self, *arguments: Any, **named: Any) -> pd.DataFrame:
        """Pooled ratios between two sets of values."""
        tables = [fit.contrast(*arguments, **named) for fit in self.fits]
        estimates, se = (np.array([own[name] for own in tables]) for name in ("estimate", "se"))
        found = rubin.combined(estimates, se**2, self._df, named.get("level", 0.95))
        ratios = np.exp(found[["coef", "lower", "upper"]]).set_axis(
            ["ratio", "lower", "upper"], axis=1
        )
        return tables[0].assign(estimate=found["coef"], se=found["se"], **ratios)

    def predict_survival(self, *arguments: Any, **named: Any) -> pd.DataFrame:
        """Pooled survival curves."""
        return self._predicted(Fit.predict_survival, "survival", _SURVIVAL, arguments, named)

    def predict_incidence(self, *arguments: Any, **named: Any) -> pd.DataFrame:
        """Pooled cumulative incidences."""
        return self._predicted(Fit.predict_incidence, "incidence", _RISK, arguments, named)

    def predict_quantile(self, *arguments: Any, **named: Any) -> pd.DataFrame:
        """Pooled quantiles."""
        return self._predicted(Fit.predict_quantile, "time", _LOG, arguments, named)

    def predict_restricted_mean(self, *arguments: Any, **named: Any) -> pd.DataFrame:
        """Pooled restricted means."""
        return self._predicted(Fit.predict_restricted_mean, "mean", _LOG, arguments, named)

    def standardised_survival(self, *arguments: Any, **named: Any) -> pd.DataFrame:
        """The pooled curve of the population."""
        return self._predicted(Fit.standardised_survival, "survival", _SURVIVAL, arguments, named)

    def standardised_incidence(self, *arguments: Any, **named: Any) -> pd.DataFrame:
        """The pooled incidences of the population."""
        return self._predicted(Fit.standardised_incidence, "incidence", _RISK, arguments, named)

    def standardised_contrast(self, *arguments: Any, **named: Any) -> pd.DataFrame:
        """Pooled absolute effects."""
        scale = _LOG if named.get("measure") == "risk-ratio" else _PLAIN
        return self._predicted(Fit.standardised_contrast, "estimate", scale, arguments, named)

    def __repr__(self) -> str:
        return "\nWarning: ".join(
            [f"{self._title}\n{frame_text(self.table()[_SHOWN])}", *self.warnings]
        )

    def _repr_html_(self) -> str:
        table = markup.table(self.table()[_SHOWN])
        return markup.element("strong", self._title) + table + markup.warnings(self.warnings)

    @property
    def _title(self) -> str:
        return f"{model_name(self.fits[0]._state)}, pooled over {len(self.fits)} imputed tables"

    @property
    def _df(self) -> float:
        """Those that a fit would have with no blanks."""
        return max(self.fits[0].events - self._coef.shape[1], 1)

    def _predicted(
        self,
        method: Callable[..., pd.DataFrame],
        column: str,
        scale: _Scale,
        arguments: Any,
        named: Any,
    ) -> pd.DataFrame:
        if named.get("band"):
            raise DataError("Rubin's rules give pointwise limits, so a pooled curve has no `band`.")
        with held_warnings() as messages:
            tables = [method(fit, *arguments, **named) for fit in self.fits]
        warn(*messages)
        return _pooled(tables, column, scale, named.get("level", 0.95))


def _pooled(tables: list[pd.DataFrame], column: str, scale: _Scale, level: float) -> pd.DataFrame:
    """Rubin's rules for one column of any prediction, on a scale where it is nearly normal.

    A fit's standard error is its limits' half-width over the normal quantile. So the widening that
    its limits have for a small sample is kept.
    """
    first = tables[0]
    labels = [name for name in ("row", "cause", "time", "horizon") if name in first]
    labels = [name for name in labels if name != column]
    if not all(table[labels].equals(first[labels]) for table in tables):
        raise DataError("The fits have different event times, so name the `times` to pool at.")

    def stacked(name: str) -> Floats:
        return np.array([table[name] for table in tables])

    forth, back = scale
    with np.errstate(all="ignore"):
        lower = forth(stacked("lower"))
        upper = forth(stacked("upper"))
        se = (upper - lower) / (2 * normal_quantile(level))
        combined = rubin.combined(forth(stacked(column)), se**2, np.inf, level)
        pooled = {column: back(combined["coef"].to_numpy())}
        # Where one fit's limit is open, Rubin's rules give none, and the widest stands.
        for side, widest in ("lower", lower.min(axis=0)), ("upper", upper.max(axis=0)):
            pooled[side] = back(np.where(np.isfinite(combined[side]), combined[side], widest))
    means = {name: stacked(name).mean(axis=0) for name in ("at", "reference") if name in first}
    return first.assign(**pooled, **means)


def pool(fits: Iterable[Fit]) -> Pooled:
    """Combine fits of one model to tables whose blanks were imputed elsewhere, as R's mice does.

    Raises:
        DataError: There are fewer than two fits, or their models or terms differ.

    Example:
        >>> import jaxlbs
        >>> tables = [jaxlbs.simulate(200, seed=seed) for seed in (1, 2)]
        >>> columns = {"time": "time", "event": "event", "entry": "entry"}
        >>> fits = [jaxlbs.fit(table, "x1 + x2", **columns) for table in tables]
        >>> list(jaxlbs.pool(fits).coef.index)
        ['x1', 'x2']
    """
    given = tuple(fits) if isinstance(fits, Iterable) and not isinstance(fits, str) else ()
    if len(given) < 2 or not all(isinstance(fit, Fit) for fit in given):
        raise DataError("`fits` must be a list of two or more fits, one for each imputed table.")
    bases = [_basis(given[0], fit, number) for number, fit in enumerate(given, 1)]
    coef = np.array([basis @ fit.coef for basis, fit in zip(bases, given, strict=True)])
    cov = np.array(
        [basis @ fit.cov.to_numpy() @ basis.T for basis, fit in zip(bases, given, strict=True)]
    )
    if coef.size and not np.ptp(coef, axis=0).any():
        warn(
            "The fits are identical, so no uncertainty about the blanks is added. Check the tables."
        )
    return Pooled(given, coef, cov)


def _basis(first: Fit, fit: Fit, number: int) -> Floats:
    """The matrix that takes a fit's coefficients to the first one's coding of the same terms."""

    def model(own: Fit) -> dict[str, Any]:
        cohort = own._state.cohort
        options = own._state.options
        return {
            "terms": list(own.coef.index),
            "reference categories": list(cohort.terms.references),
            "r": options.r,
            "sampling": cohort.design_kind,
            "strata": options.strata_columns,
            "causes": [cohort.cause_label, *cohort.cause_labels],
            "error-prone variables": sorted(cohort.error_prone),
        }

    for (name, ours), theirs in zip(model(first).items(), model(fit).values(), strict=True):
        if ours != theirs:
            raise DataError(
                f"Fit {number} differs from the first in its {name}: {theirs} against {ours}. Fit "
                "the same model to every table."
            )
    cohort = first._state.cohort
    seen = fit._state.cohort.variables.select_dtypes("float").drop(
        columns=[*cohort.terms.labels], errors="ignore"
    )
    ours = cohort.terms.evaluate(cohort.variables)
    theirs = fit._state.cohort.terms.anywhere(cohort.variables, seen)
    if np.array_equal(ours, theirs):
        return np.eye(ours.shape[1])
    ours, theirs = (np.vstack([x * own for own in cohort.terms.active]) for x in (ours, theirs))
    ours, theirs = (
        x
        - np.repeat(
            [part.mean(0) for part in np.split(x, len(cohort.terms.active))], len(cohort.x), 0
        )
        for x in (ours, theirs)
    )
    basis = np.linalg.lstsq(ours, theirs)[0]
    if (other := np.abs(ours @ basis - theirs).max(axis=0) > 1e-7 * theirs.std(axis=0)).any():
        raise DataError(
            f"The terms {listing(first.coef.index[other])} of fit {number} are other functions "
            "than the first one's, as when a spline takes its knots from imputed values. State its "
            "knots, lower_bound and upper_bound."
        )
    return basis


def side_by_side(
    fits: Mapping[str, Fit | Pooled] | Iterable[Fit | Pooled], *, level: float = 0.95
) -> PaperTable:
    """A table of ratios with their limits: a row for each term, and a column for each fit.

    Args:
        fits: By the heads of their columns, as in ``{"Crude": a, "Adjusted": b.naive,
            "Corrected": b}``; or a list.
    """
    if not isinstance(fits, Mapping):
        listed = fits if isinstance(fits, Iterable) else []
        fits = {f"Model {number}": fit for number, fit in enumerate(listed, 1)}
    if not fits or not all(isinstance(fit, Fit | Pooled) for fit in fits.values()):
        raise DataError("`fits` must be a dict of fits, by the heads of their columns, or a list.")
    found = {
        str(label): ((fit.fits[0] if isinstance(fit, Pooled) else fit)._state, fit.table(level))
        for label, fit in fits.items()
    }
    return paper.side_by_side(found, level)
