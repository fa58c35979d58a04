"""How much of a cohort stands behind an estimate, by the design and not by the residuals.

Residuals cannot show that. A term that rests on one event fits it exactly, and leaves none. And one
wild row can hold most of their spread, among hundreds of events that agree. So a plain working
model, of proportional hazards on the terms as recorded, says what each row is expected to give.
"""

from typing import NamedTuple

import numpy as np

from jaxlbs.common.arrays import Floats, Indices, Mask
from jaxlbs.execution.risk_sets import design_of, exposures, totals
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.inputs.formula.checks import centred

_MOST_PASSES = 25
# A step is measured by the most that it moves any row's score.
_LONGEST_STEP = 2.0
_SHORT_STEP = 0.2
_MANY_CLUSTERS = 200  # beyond so many, the residuals show their leverage well enough


class Support(NamedTuple):
    """For p estimates.

    Attributes:
        pull: (n, p), how far an event in each row would move them.
        expected, event: (n,), the events that each row is expected to have, and whether it has one.
        cluster: (n,), if the user named clusters.
    """

    pull: Floats
    expected: Floats
    event: Mask
    cluster: Indices | None

    @classmethod
    def of(cls, cohort: Cohort, coef: Floats, r: float, *, clustered: bool) -> "Support":
        """For a fit with these coefficients, under this member of the logarithmic family."""
        weights = cohort.weights / cohort.weights.mean()
        coef = coef / (1 + r / 2)  # a guess at the working model's
        unit = cohort.x.std(axis=0)
        x = cohort.centred / unit
        for _ in range(_MOST_PASSES):
            expected = _expected(cohort, weights, cohort.score(coef))
            apart = _centred(cohort, x, weights * expected)
            information = (apart.T * (weights * expected)) @ apart
            inverse = np.linalg.pinv(information, 1e-12, hermitian=True)
            step = (weights * (cohort.event - expected)) @ apart @ inverse
            if (reach := np.abs(apart @ step).max()) < _SHORT_STEP:
                break
            coef = coef + step / unit * min(1, _LONGEST_STEP / reach)
        inverse *= np.sqrt(1 + 2 * r) / unit  # an event may tell so much less than under PH
        pull = apart @ inverse
        pull *= weights[:, None]
        return cls(pull, expected, cohort.event, cohort.cluster if clustered else None)

    def contrasts(self, matrix: Floats) -> "Support":
        return self._replace(pull=self.pull @ matrix.T)

    @property
    def df(self) -> Floats:
        """Satterthwaite's: twice the number of events that count, or that of clusters less two."""
        squares = (self.pull / np.abs(self.pull).max(axis=0).clip(1e-300)) ** 2
        counts = np.array([self.expected, self.event])
        by_events = 2 * (counts @ squares) ** 2 / np.maximum(counts @ squares**2, 1e-300)
        df = by_events.max(axis=0)
        if self.cluster is not None:
            shares = np.array([np.bincount(self.cluster, self.expected * own) for own in squares.T])
            df = np.minimum(df, shares.sum(axis=1) ** 2 / np.sum(shares**2, axis=1) - 2)
        return np.maximum(df, 1)

    def cluster_leverage(self, units: int) -> Floats:
        """(units,), each cluster's largest share of the information, and its share of H."""
        found = np.zeros(units)
        if self.cluster is not None and self.cluster.max() < _MANY_CLUSTERS:
            rows = self._whitened()[0] * np.sqrt(self.expected)[:, None]
            for code in np.unique(self.cluster):
                own = self.cluster == code
                of_baseline = self.expected[own].sum() / self.expected.sum()
                found[code] = np.linalg.norm(rows[own], 2) ** 2 + of_baseline
        return found

    def shortfall(self, influence: Floats) -> Floats:
        """Further influences (at most p, p), that bring these up to what a few events must leave.

        In a direction that rests on d events, that is about 1/d of the working model's variance.
        It is reached by any sandwich but one that the fit has emptied.
        """
        whitened, to_white, from_white = self._whitened()
        sizes = self.expected * np.einsum("ij,ij->i", whitened, whitened)
        shares, directions = np.linalg.eigh((whitened.T * sizes) @ whitened)
        least = (directions * np.minimum(shares, 1)) @ directions.T
        found = to_white.T @ (influence.T @ influence) @ to_white
        lacking, directions = np.linalg.eigh(least - found)
        return (directions[:, lacking > 0] * np.sqrt(lacking[lacking > 0])).T @ from_white

    def _whitened(self) -> tuple[Floats, Floats, Floats]:
        """The pulls, in units of the working model's variance; and the ways there and back."""
        variance = (self.pull.T * self.expected) @ self.pull
        unit = np.sqrt(np.diag(variance)).clip(1e-300)
        sizes, directions = np.linalg.eigh(variance / np.outer(unit, unit))
        kept = sizes > 1e-12 * sizes.max()
        roots = np.sqrt(sizes[kept])
        directions = directions[:, kept]
        to_white = directions / roots / unit[:, None]
        return self.pull @ to_white, to_white, (directions * roots * unit[:, None]).T


def _expected(cohort: Cohort, weights: Floats, score: Floats) -> Floats:
    """Each row's expected events under Breslow's H."""
    design = design_of(cohort)
    start = design.start.ravel()
    stop = design.stop.ravel()
    size = len(design.times)
    risk = design.share * np.exp((score - np.median(score)).clip(-12, 12))
    at_risk = totals(start, stop, size, (risk * weights).reshape(1, -1))[0]
    events = np.bincount(design.event, weights, size + 1)[:size]
    jumps = np.where(at_risk > 0, events / np.where(at_risk > 0, at_risk, 1), 0)
    return np.sum(risk * exposures(start, stop, jumps[None]).reshape(risk.shape), axis=0).clip(0)


def _centred(cohort: Cohort, x: Floats, weights: Floats) -> Floats:
    """Within each stratum and period, since those have an H of their own."""
    groups = cohort.stratum * len(cohort.terms.active)
    groups = groups if cohort.period is None else groups + cohort.period
    return centred(x, groups if groups.any() else None, weights)
