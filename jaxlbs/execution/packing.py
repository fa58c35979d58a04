"""A cohort as the core wants it: ranked, centred, whitened and padded."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxlbs import core
from jaxlbs.common.arrays import Floats
from jaxlbs.common.memo import once
from jaxlbs.common.padding import bucket, pad, repeat_last
from jaxlbs.common.regression import triangle
from jaxlbs.common.tuning import COMMON_ROWS, COMMON_STRATA, COMMON_TERMS, POOLED_R, TILED_CELLS
from jaxlbs.core.designs import TILE_ROWS, TILE_TIMES, tiles
from jaxlbs.core.laws import Law
from jaxlbs.execution.risk_sets import design_of
from jaxlbs.inputs.cohort import Cohort

Start = tuple[NDArray, NDArray]  # β, and H at the median covariates; H is empty under PH


class Data(NamedTuple):
    """What every replicate shares."""

    law: Law
    design: core.Design
    x: Any
    weights: Any
    error: core.MeasurementError
    cluster: Any  # codes by row, or None
    ridge: Any  # 1 for each idle term, which holds its coefficient at 0
    offset: Any  # (n,), less its median; or None
    shift: Any  # (n, q, d), the slopes of a `Shift`; or None
    moved: Any = None  # (n, q): zeros, whose derivative is that of the shift
    fixed: Any = None  # a job's `Inputs.fixed`


@dataclasses.dataclass(frozen=True)
class Packed:
    """The solver sees ``(x - cohort.centre) @ basis``, so the user's β is ``basis @`` its own.

    Attributes:
        rows, times: How many rows and event times there are without the padding.
        common_shape: Whether it is padded to the one shape of all small cohorts.
    """

    data: Data
    basis: Floats
    r: float
    rows: int
    times: int
    common_shape: bool

    @property
    def dtype(self) -> np.dtype:
        return self.data.x.dtype

    def with_tile_weight(self, weight: float | None) -> "Packed":
        """See `Tiles.weight`. A job that changes the case weights needs None."""
        if (design := self.data.design).tiles is not None:
            design = dataclasses.replace(design, tiles=design.tiles._replace(weight=weight))
        return dataclasses.replace(self, data=self.data._replace(design=design))

    def padded(self, values: NDArray, axis: int = 0) -> NDArray:
        """Values by row, with zeros for the idle rows, in the working precision."""
        return pad(values, len(self.data.x), axis).astype(self.dtype)

    def inward(self, start: Start) -> Start:
        """A solution in the user's units, as the solver has it."""
        coef, baseline = start
        if len(baseline):
            baseline = repeat_last(baseline, len(self.data.design.stratum))
        coef = pad(np.linalg.solve(self.basis, coef), len(self.data.ridge))
        return coef.astype(self.dtype), baseline.astype(self.dtype)

    def outward(self, start: Start) -> Start:
        """The reverse."""
        coef, baseline = (part.astype(float) for part in start)
        return self.basis @ coef[: len(self.basis)], baseline[: self.times]


@once
def pack(cohort: Cohort, r: float, dtype: str, common_shape: bool) -> Packed:
    """The cohort in the solver's units and shapes.

    Args:
        common_shape: Pad a small cohort to the one shape of all. That suits a single fit, which
            takes milliseconds to solve and seconds to compile.
    """
    design = design_of(cohort)
    n, p = cohort.x.shape
    times = len(design.times)
    terms = max(p, 1)
    if common_shape := common_shape and n <= COMMON_ROWS and p <= COMMON_TERMS:
        rows = COMMON_ROWS
        terms = COMMON_TERMS
        padded = core.pad(design, COMMON_ROWS, COMMON_ROWS)
        strata = max(len(design.stratum_start), COMMON_STRATA)
        padded = dataclasses.replace(padded, stratum_start=pad(design.stratum_start, strata))
    else:
        padded = _padded([design, *map(design_of, cohort.rivals())], n, r)
        rows = len(padded.event)

    centred = cohort.centred
    scale = np.abs(centred).max(axis=0)
    basis = np.linalg.inv(triangle(centred) / scale) / scale[:, None] * np.sqrt(n)

    additive = cohort.additive
    cluster = None if common_shape else cohort.cluster
    cov = np.zeros((0, 0))
    loading = np.zeros((0, terms))
    row_scale = np.zeros((n, 0))
    if additive is not None:
        cov = additive.cov
        row_scale = additive.row_scale
        loading = basis[list(additive.columns or [0] * len(cov))]  # unused if terms are rebuilt
    data = Data(
        core.logarithmic(r),
        dataclasses.replace(padded, times=None),
        pad(pad(centred @ basis, rows), terms, 1),
        pad(cohort.weights / cohort.weights.mean(), rows),
        core.MeasurementError(cov, loading, pad(row_scale, rows)),  # type: ignore[arg-type]
        None if cluster is None else pad(cluster.astype(np.int32), rows),
        1.0 * (np.arange(terms) >= p),
        None if cohort.offset is None else pad(cohort.offset - cohort.offset_centre, rows),
        pad(additive.shift.slopes, rows) if additive and additive.shift else None,
    )
    data = jax.tree.map(lambda leaf: _cast(np.asarray(leaf), dtype), data)
    packed = Packed(data, basis, r, n, times, common_shape)
    # Beyond float64 and a moderate r, the product of a tile's rows could overflow.
    if padded.tiles and not padded.censoring and dtype == "float64" and r <= POOLED_R:
        weights = data.design.share * data.weights
        if np.ptp(weights[weights > 0]) == 0:
            return packed.with_tile_weight(weights.max())
    return packed


def _padded(causes: list[core.Design], n: int, r: float) -> core.Design:
    """The first of these designs, in a shape that all of them share."""
    rows = bucket(n)
    times = max(len(design.times) for design in causes)
    # The number of event times varies by chance between like cohorts, so its steps are coarse.
    size = min(rows * part // 16 for part in (1, 4, 6, 9, 12, 16) if rows * part // 16 >= times)
    if r == 0 or causes[0].parallel or rows * size not in TILED_CELLS:
        return core.pad(causes[0], rows, max(size, 32))
    rows = rows - rows % -TILE_ROWS
    size = size - size % -TILE_TIMES
    step = max(rows * size // (16 * TILE_ROWS * TILE_TIMES), 4)
    padded = [core.pad(design, rows, size) for design in causes]
    most = max(len(tiles(design, step).rows) for design in padded)
    return dataclasses.replace(padded[0], tiles=tiles(padded[0], most))


def _cast(leaf: NDArray, dtype: str) -> NDArray:
    return leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf
