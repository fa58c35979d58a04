"""The likelihood's data in standard units, and the points that its search starts from.

``xp`` is `numpy` on the host, where nothing should be compiled, and `jax.numpy` in a trace.
"""

from typing import Any, NamedTuple

from jaxlbs.core.measurement import MeasurementError
from jaxlbs.core.splines import SplineDesign
from jaxlbs.core.structural import Layout, Parameters, Rows, Shared


class Standardised(NamedTuple):
    """The terms less ``centre`` and over ``unit``, the error-prone ones first."""

    rows: Rows
    shared: Shared
    centre: Any
    unit: Any

    @property
    def layout(self) -> Layout:
        """That of the model with one normal."""
        design, recorded, exact, *_ = self.rows
        sizes = len(recorded), len(exact), len(design.stratum), len(design.exit)
        return Layout(*sizes, 1, len(self.rows.trend))


def standardise(
    xp: Any,
    r: Any,
    design: SplineDesign,
    x: Any,
    error: MeasurementError,
    weights: Any,
    *,
    berkson: int = 0,
    offset: Any = None,
    shift: Any = None,
) -> Standardised:
    """Weights are scaled to sum to the effective sample size, which the penalty is set against.

    Args:
        berkson: How many of the errors, the last ones, are Berkson's.
        offset: (n,), centred.
        shift: (n, errors, d), the slopes of the error-prone terms in d estimated parameters.
    """
    prone, share = len(error.cov), weights / weights.sum()
    q = prone - berkson
    centre = share @ x
    unit = xp.sqrt(share @ (x - centre[None]) ** 2)
    terms = ((x - centre[None]) / unit[None]).T
    scale = xp.ones_like(terms[:prone]) if error.row_scale is None else error.row_scale.T
    trend = [design.trend] if offset is None else [design.trend, offset / (offset.std() or 1)]
    offset = xp.zeros_like(share) if offset is None else offset
    shift = xp.zeros((len(x), q, 0), x.dtype) if shift is None else shift[:, :q]
    further = xp.stack(trend), offset, xp.moveaxis(shift, 0, -1) / unit[:q, None, None]
    rows = Rows(design, terms[:q], terms[q:], scale, share / (share @ share), *further)
    known = xp.concatenate([design.stratum, terms[q:]])
    overlap, spread, moments = ((part * share[None]) @ part.T for part in (scale, terms, known))
    regression = xp.linalg.solve(moments, (known * share[None]) @ terms[:q].T).T
    cov = error.cov / xp.outer(unit[:prone], unit[:prone])
    shared = Shared(xp.asarray(r, x.dtype), cov, overlap, spread, regression, moments)
    return Standardised(rows, shared, centre, unit)


def first_start(xp: Any, data: Standardised) -> Any:
    """No effects, a Weibull law with the right number of events, and least squares for X."""
    (design, recorded, _, _, weights, *_), layout = data.rows, data.layout
    zero = layout.split(xp.zeros(layout.size, recorded.dtype))
    at_exit, at_entry = (
        xp.exp(part.sum(axis=0).clip(max=3)) for part in (design.exit, design.entry)
    )
    events, exposure = (
        design.stratum @ (weights * part) + 0.5
        for part in (design.event, at_exit - design.delayed * at_entry)
    )
    variance = _residuals(xp, data) ** 2 @ weights / weights.sum()
    error = xp.diag(data.shared.error * data.shared.overlap)[: layout.prone]
    variance = xp.maximum(variance - error, variance / 20)
    root = xp.concatenate([xp.log(variance)[None] / 2, zero.root[:, len(variance) :]], axis=1)
    height = xp.log(events / exposure).clip(max=2)
    return _joined(xp, zero._replace(height=height, regression=data.shared.regression, root=root))


def split_start(xp: Any, at: Parameters, data: Standardised) -> Any:
    """The same model with its widest component cut in two, across its least normal variable.

    Two thirds stay in a narrower part, and a third moves into the longer tail. The mean is kept.
    """
    residual, weights = _residuals(xp, data), data.rows.weights
    q, share = len(residual), weights / weights.sum()
    cov = (residual * share[None]) @ residual.T
    sd = xp.sqrt(xp.diag(cov))
    skew, tails = (((residual / sd[:, None]) ** k) @ share for k in (3, 4))
    j = xp.argmax(skew**2 / 6 + (tails - 3) ** 2 / 24)
    logit = xp.concatenate([xp.zeros(1, sd.dtype), at.logit])
    shift = xp.concatenate([xp.zeros((1, q), sd.dtype), at.shift])
    widest = xp.argmax(logit + 2 * at.root[:, j])
    move = xp.where(skew[j] < 0, -1, 1) * xp.exp(at.root[widest, j]) * cov[j] / cov[j, j]
    chosen = xp.arange(len(logit)) == widest
    narrower = 0.4 * chosen[:, None] * (xp.arange(at.root.shape[1]) == j)[None]
    logit = xp.concatenate([logit - 0.4 * chosen, logit[widest][None] - 1.1])
    tail = shift[widest] + 0.8 * move
    shift = xp.concatenate([shift - 0.4 * xp.outer(chosen, move), tail[None]])
    strata = xp.arange(at.regression.shape[1]) < len(at.height)
    further = at._replace(
        regression=at.regression + xp.outer(shift[0], strata),
        root=xp.concatenate([at.root - narrower, at.root[widest][None]]),
        shift=shift[1:] - shift[:1],
        logit=logit[1:] - logit[0],
    )
    return _joined(xp, further)


def _residuals(xp: Any, data: Standardised) -> Any:
    design, recorded, exact, *_ = data.rows
    return recorded - data.shared.regression @ xp.concatenate([design.stratum, exact])


def _joined(xp: Any, at: Parameters) -> Any:
    return xp.concatenate([part.ravel() for part in at])
