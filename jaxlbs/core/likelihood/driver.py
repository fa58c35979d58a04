"""The steps of one fit by the likelihood, from the data in the user's units to β and H.

1. `standardise` the data.
2. `Driver.maximum` fits each cause with no error, and from there the whole model.
3. `anchor_gap` measures how far a smooth H alone moves β from Cox's, which in a small or coarsely
   timed cohort can be most of a standard error.
4. `estimates` takes that gap off, and gives H as Breslow's steps. So as the error vanishes, the fit
   under PH becomes Cox's exactly.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlbs.common.arrays import AnyArray
from jaxlbs.core.likelihood import model, starts
from jaxlbs.core.likelihood.breslow import RiskSets
from jaxlbs.core.likelihood.laws import listed, skew_normal
from jaxlbs.core.likelihood.records import Data, Parameters, Rows, Shared, Stated
from jaxlbs.core.likelihood.search import FROM_AFAR, Maximum, Stop, maximise
from jaxlbs.core.likelihood.spline import Knots
from jaxlbs.core.sums import dot


class Units(NamedTuple):
    """The terms are taken less ``centre`` and over ``unit``, and the offset less ``offset``."""

    centre: AnyArray
    unit: AnyArray
    offset: AnyArray


def in_standard_units(values: AnyArray, weights: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Variables (m, n) with a weighted mean of 0 and a variance of 1; their means; their units."""
    share = weights / weights.sum()
    centre = values @ share
    centred = values - centre[:, None]
    unit = (centred**2 @ share + (1e-10 * centre) ** 2 + 1e-200) ** 0.5  # even if it is constant
    return centred / unit[:, None], centre, unit


def standardise(
    r: AnyArray,
    knots: Knots,
    rows: Rows,
    error_cov: AnyArray,
) -> tuple[Data, Units]:
    """The data in the units in which the penalty is stated. NumPy's arrays stay NumPy's.

    The terms, offset, weights and shift of ``rows`` are in the user's units. The weights are scaled
    to sum to the effective sample size.
    """
    classical, moves, _ = rows.shift.shape
    errors = len(error_cov)
    share = rows.weights / rows.weights.sum()
    terms, centre, unit = in_standard_units(rows.terms, rows.weights)
    mean_offset = rows.offset @ share
    standard = rows._replace(
        terms=terms,
        offset=rows.offset - mean_offset,
        weights=share / (share @ share),
        shift=rows.shift / unit[:classical, None, None],
    )
    stated = Stated(error_cov / (unit[:errors, None] * unit[None, :errors]), np.zeros(moves))
    overlap = (rows.error_scale * share[None]) @ rows.error_scale.T
    shared = Shared(r, model.law_for(classical, errors - classical), knots, overlap)
    return Data(standard, stated, shared), Units(centre, unit, mean_offset)


def without_error(data: Data) -> Data:
    """The data of the first cause alone, with every term taken as exact."""
    rows, _, shared, _ = data
    exact = rows._replace(
        follow_up=rows.follow_up.in_order(np.zeros(1, int)),
        predictors=rows.predictors[:1],
        error_scale=rows.error_scale[:0],
        shift=rows.shift[:0, :0],
        blank=None,
        readings=None,
    )
    empty = np.zeros((0, 0))
    knots = shared.knots._replace(crude=shared.knots.crude[:1])
    plain = Shared(shared.r, model.law_for(0, 0), knots, empty, idle=shared.idle)
    return Data(exact, Stated(empty, np.zeros(0)), plain)


class Driver:
    """The searches of one fit, in their order. As it stands, it can be traced as one program.

    `jaxlbs.fit` overrides `run` to compile each step apart, and `with_law` and `with_mixture` to
    choose the law of the true values from what the earlier searches find.

    Attributes:
        data: The rows as they stand.
        complete: The same for the fits with no error, in which rows with blanks have no weight.
        searched: The same for the whole model, with the nodes of any listed variables.
        listed_start: Where the laws of those variables begin.
        without_error: Once `maximum` has run, each cause's maximum were there no error.
    """

    def __init__(self, data: Data, components: int = 1) -> None:
        self.data = data
        self.complete = data
        self.searched = data
        self.listed_start = listed.Laws()
        self.components = components
        self.without_error: list[Maximum] = []

    def run(self, step: Callable[..., Any], *arguments: Any) -> Any:
        return step(*arguments)

    def maximum(self) -> Maximum:
        """Each cause selects on the true values for the others, so one search finds them all."""
        start = self.start()
        return self.with_mixture(start, self.search(start))

    def start(self) -> Parameters:
        causes = range(len(self.data.shared.knots.crude))
        self.without_error = [self._plain(self.complete.led_by(cause)) for cause in causes]
        alone = [plain.at.causes[0] for plain in self.without_error]
        start = self.run(starts.first_start, self.without_error[0].at, self.complete)
        return self.with_law(start.with_causes(alone)._replace(listed=self.listed_start))

    def with_law(self, start: Parameters) -> Parameters:
        """The start of the first search, given one that has the uncorrected β."""
        return start

    def with_mixture(self, start: Parameters, best: Maximum) -> Maximum:
        """The final maximum, given the search from ``start`` with one component."""
        for _ in range(1, self.components):
            best = self.search(self.split(best.at))
        return best

    def search(self, start: Parameters) -> Maximum:
        return self.maximise(start, self.searched, FROM_AFAR)

    def maximise(self, start: Parameters, data: Data, stop: Stop) -> Maximum:
        return self.run(maximise, start, data, stop)

    def split(self, at: Parameters) -> Parameters:
        """A start with one component more."""
        return self.run(starts.split_start, at, self.data.rows)

    def _plain(self, data: Data) -> Maximum:
        """The first cause's maximum were there no error."""
        coef = np.zeros(len(data.rows.terms))
        crude = Parameters(coef, data.shared.knots.crude[0], skew_normal.zeros(0, 1))
        return self.maximise(crude, without_error(data), FROM_AFAR)


def anchor_gap(r: AnyArray | float, cox: AnyArray, smooth: AnyArray) -> AnyArray:
    """What is added to β, from the uncorrected fits by Cox's method and with a smooth H.

    It is all of their difference under PH, and falls smoothly to none of it at r = 0.1.
    """
    return (r < 0.1) * (1 - 100 * r**2) ** 2 * (cox - smooth)


def expected_risk_sets(sets: RiskSets, rows: Rows, risk: AnyArray, gap: AnyArray) -> RiskSets:
    """The risk sets with each row's weight, and its expected relative risk once β is anchored."""
    return sets.reweighted(rows.weights, risk * jnp.exp(dot(jnp.asarray(gap), rows.terms)))


def estimates(coef: AnyArray, log_cumulative: Array, units: Units) -> tuple[Array, Array]:
    """β in the user's units and H at x = 0, from those in standard units."""
    in_units = jnp.asarray(coef) / units.unit
    return in_units, log_cumulative - dot(in_units, units.centre) - units.offset
