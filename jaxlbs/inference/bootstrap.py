"""The bootstrap: which rows each resample draws, and the variance that its estimates give."""

import dataclasses
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from jaxlbs.common.arrays import Floats
from jaxlbs.common.constants import Stream
from jaxlbs.errors import ConvergenceError
from jaxlbs.inference.estimate import Estimate
from jaxlbs.inputs.cohort import Cohort


@dataclasses.dataclass(frozen=True)
class Resampling:
    """Resamples of the rows, or of the clusters where there are any."""

    cohort: Cohort
    seed: int

    def counts(self, resample: int) -> NDArray:
        """How often each row is drawn."""
        cluster = self.cohort.cluster
        if cluster is None:
            return self._multinomial(resample, 0, len(self.cohort.x))
        return self._multinomial(resample, 0, int(cluster.max()) + 1)[cluster]

    def error_change(self, resample: int) -> Floats:
        """How far the resample moves the error's parameters (D,), to first order."""
        own, external = self.cohort.error_influences
        change = np.zeros(sum(part.size for part in self.cohort.error_parts))
        if own is not None:
            change += (self.counts(resample) - 1) @ own
        if external is not None:
            change += (self._multinomial(resample, 1, len(external)) - 1) @ external
        return change

    def _multinomial(self, resample: int, sample: int, size: int) -> NDArray:
        generator = np.random.default_rng([self.seed, Stream.BOOTSTRAP, sample, resample])
        return np.bincount(generator.integers(size, size=size), minlength=size)


def bootstrap(
    estimate: Estimate,
    resampling: Resampling,
    solved: Floats,
    error_slope: Floats | None,
    value: Callable[[Floats, Floats, Floats], Floats] = lambda solved, *_: solved,
) -> Estimate:
    """The estimate with the bootstrap's variance.

    ``solved`` is what each resample solved for, or NaN, and ``error_slope`` its derivative in an
    estimated error. ``value`` gives β from that, the counts of the rows and the change of error.
    """
    kept = np.flatnonzero(np.isfinite(solved.reshape(len(solved), -1)).all(axis=1)).tolist()
    failed = len(solved) - len(kept)
    notes = estimate.notes
    samples = []
    if failed > len(solved) / 2:
        raise ConvergenceError(
            f"{failed} of {len(solved)} bootstrap resamples have no finite root. Merge rare "
            "categories, or use variance 'sandwich'."
        )
    if failed:
        notes += (
            f"{failed} of {len(solved)} bootstrap resamples have no finite root and are left "
            "out, so the intervals may be too narrow.",
        )
    for resample in kept:
        change = resampling.error_change(resample)
        moved = 0 if error_slope is None else error_slope @ change
        samples.append(value(solved[resample] + moved, resampling.counts(resample), change))
    cov = np.atleast_2d(np.cov(samples, rowvar=False))
    return dataclasses.replace(
        estimate, cov=cov, variance="bootstrap", samples=np.array(samples), notes=notes
    )
