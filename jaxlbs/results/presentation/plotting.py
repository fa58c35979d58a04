"""Pictures of a fit. Each draws on ``ax``, or on a new figure, and returns the axes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxlbs.core.extrapolation import rational
from jaxlbs.errors import DataError
from jaxlbs.inputs.cohort import Floats
from jaxlbs.results.base import Estimates
from jaxlbs.results.extrapolants import DEGREES
from jaxlbs.results.names import named
from jaxlbs.results.prediction.methods import Prediction
from jaxlbs.results.presentation import drawing
from jaxlbs.results.stationarity import stationarity
from jaxlbs.ties import snap_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_STEPS = 1_000


class Plots(Prediction):
    def plot_simex(
        self, term: str | None = None, *, level: float = 0.95, ax: "Axes | None" = None
    ) -> "Axes":
        """A term's SIMEX curve, its extrapolants, and the corrected estimate with its interval.

        Args:
            term: By default the first that has measurement error.
        """
        if not self._analysis.is_simex:
            raise DataError("This fit has no SIMEX curve to draw. State an error to get one.")
        term = error_prone_terms(self)[0] if term is None else named(term, self._terms, "term")
        zetas, values = np.array(self._analysis.draws.zetas), self.curve[term].to_numpy()
        limits, along = self.conf_int(level).loc[term], np.linspace(-1, zetas[-1], 200)
        ax = drawing.axes(ax)
        ax.axvline(0, **drawing.GUIDE)
        chosen = self._analysis.options.extrapolant
        for name, line in _extrapolants(zetas, values, along).items():
            style: dict[str, Any] = {"lw": 2} if name == chosen else {"lw": 1, "ls": "--"}
            ax.plot(along, line, label=name, **style)
        ax.plot(zetas, values, "o", color="0.2", markersize=5, label="mean over draws")
        ax.vlines(-1, limits["lower"], limits["upper"], color="0.2")
        label = f"corrected ({'own function' if callable(chosen) else chosen})"
        ax.plot(-1, self.coef[term], "D", color="0.2", label=label)
        return drawing.finish(ax, "added error ζ", f"coefficient of {term}")

    def plot_coefficients(
        self, *, level: float = 0.95, per_sd: bool = False, ax: "Axes | None" = None
    ) -> "Axes":
        """Each coefficient with its interval; after a correction, the naive one above it.

        Args:
            per_sd: Multiply each by its term's standard deviation, to put all on one scale.
        """
        scale = self._analysis.cohort.x.std(axis=0, ddof=1) if per_sd else 1.0
        shown: list[tuple[str, Estimates, float, str]] = [("estimate", self, 0.0, "C0")]
        if self._naive is not None:
            shown = [("naive", self._naive, -0.15, "0.55"), ("corrected", self, 0.15, "C0")]
        limits = [fit._estimate.interval(level) for _, fit, _, _ in shown]
        ax, rows = drawing.axes(ax, coefficients_height(self)), np.arange(len(self._terms))
        ax.axvline(0, **drawing.GUIDE)
        for (label, fit, shift, colour), (lower, upper) in zip(shown, limits, strict=True):
            ax.hlines(rows + shift, lower * scale, upper * scale, color=colour)
            ax.plot(fit._estimate.coef * scale, rows + shift, "o", color=colour, label=label)
        ax.set_yticks(rows, [drawing.plain(term) for term in self._terms])
        ax.set_ylim(len(rows) - 0.4, -0.6)
        unit = " per SD" if per_sd else ""
        drawing.finish(ax, f"coefficient{unit}, with {100 * level:g}% interval", "")
        if self._naive is not None:  # above the axes, where its marks cannot pass for estimates
            ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
        return ax

    def plot_survival(
        self,
        new: Any,
        times: ArrayLike | None = None,
        *,
        labels: Sequence[object] | None = None,
        ax: "Axes | None" = None,
        **options: Any,
    ) -> "Axes":
        """The survival curve of each row of ``new``. Other options are `predict_survival`'s."""
        return drawing.survival(self.predict_survival(new, times, **options), labels, ax=ax)

    def plot_transformation(
        self, times: ArrayLike | None = None, *, level: float = 0.95, ax: "Axes | None" = None
    ) -> "Axes":
        """H at x = 0 with pointwise intervals, a line for each stratum. See `transformation`."""
        frame, cohort = self.transformation(times, level), self._analysis.cohort
        frame, ax = frame[np.isfinite(frame["H"])], drawing.axes(ax)
        parts = [(None, frame)] if cohort.strata is None else frame.groupby("stratum", sort=False)
        for stratum, part in parts:
            part = part.reset_index().sort_values("time")
            label = "H" if cohort.strata is None else f"{cohort.strata_column} = {stratum}"
            drawing.steps(ax, part, "H", label)
        return drawing.finish(ax, "time", "H(t)")

    def plot_stationarity(self, *, ax: "Axes | None" = None) -> "Axes":
        """Kaplan-Meier curves of entry and residual times, equal if sampling is length-biased."""
        cohort = self._analysis.cohort
        if cohort.entry is None:
            raise DataError("The plot of stationarity needs entry times. Fit with `entry`.")
        entry, _, residual = snap_times(cohort.entry, cohort.time)
        ax = drawing.axes(ax)
        for label, times, seen in [
            ("origin to entry", entry, np.ones_like(cohort.event)),
            ("entry to event", residual, cohort.event),
        ]:
            ax.step(*_kaplan_meier(times, seen, cohort.weights), where="post", label=label)
        test = stationarity(cohort.entry, cohort.time, cohort.event, cohort.weights, cohort.cluster)
        if test is not None:
            ax.set_title(f"Stationarity: z = {test.z:.2f}, p = {test.p_value:.2g}", size="medium")
        ax.set_ylim(0, 1.02)
        return drawing.finish(ax, "duration", "share lasting longer")


def error_prone_terms(fit: Estimates) -> list[str]:
    cohort = fit._analysis.cohort
    variables = [category.variable for category in cohort.misclassified]
    variables += cohort.additive.variables if cohort.additive else ()
    columns = {column for name in variables for column in cohort.terms.uses[name]}
    return [cohort.terms.names[column] for column in sorted(columns)]


def coefficients_height(fit: Estimates) -> float:
    return min(1.6 + 0.45 * len(fit._terms), 40)


def _extrapolants(zetas: Floats, values: Floats, along: Floats) -> dict[str, Floats]:
    """Each form that the levels determine, evaluated ``along`` the axis."""
    lines = {
        name: np.polynomial.Polynomial.fit(zetas, values, degree)(along)
        for name, degree in DEGREES.items()
        if degree < len(zetas)
    }
    if len(zetas) > 2:
        # Measured from its end at -1, the rational form is y = a·u - b·u·y, with u = 1 + ζ.
        end, u = float(rational(zetas, values[:, None])[0]), 1 + zetas
        (a, b), *_ = np.linalg.lstsq(np.c_[u, u * (end - values)], values - end)
        if (1 + b * (1 + along) > 0).all():
            lines["rational"] = end + a * (1 + along) / (1 + b * (1 + along))
    return lines


def _kaplan_meier(times: Floats, seen: np.ndarray, weights: Floats) -> tuple[Floats, Floats]:
    """The corners of the curve from time 0, thinned to what a picture can show."""
    distinct, position = np.unique(times, return_inverse=True)
    at_risk = np.cumsum(np.bincount(position, weights)[::-1])[::-1]
    survival = np.cumprod(1 - np.bincount(position, weights * seen) / at_risk)
    kept = np.diff(np.ceil(survival * _MOST_STEPS), prepend=np.inf) != 0
    kept[-1] = True
    return np.append(0, distinct[kept]), np.append(1, survival[kept])
