"""Simulated prevalent cohorts with known coefficients and measurement error."""

from functools import lru_cache
from numbers import Integral, Real
from typing import Literal

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats
from jaxlbs.errors import DataError
from jaxlbs.options import model_parameter

_COVARIANCE = np.array([[4.0, 0.7], [0.7, 3.0]])
_H_MULTIPLIER = {"stationary": 6.0, "paper": 1.0}
# Beyond these, the longest times round follow-up away or overflow. From r = 6 on, T has no mean
# under the stationary design, so no length-biased law exists at all.
_LARGEST_R = {"stationary": 3.0, "paper": 20.0}
_CALIBRATION_SIZE = 250_000


def simulate(
    n: int = 200,
    *,
    design: Literal["stationary", "paper"] = "stationary",
    model: Literal["ph", "po"] | float = "ph",
    censoring: float = 0.25,
    error_var: float = 0.5,
    covariates: Literal["normal", "skewed"] = "normal",
    seed: int = 0,
) -> pd.DataFrame:
    """A prevalent cohort from the model ``H(T) = -(x1 + x2) + ε``.

    Args:
        n: The number of subjects who survive to entry.
        design: ``"stationary"`` has H = 6 log t and onsets at a constant rate, so the cohort is
            exactly length-biased. ``"paper"`` is section 4.1 of Chen (2018): H = log t and entry
            uniform on (0, 1), which is left-truncated but not length-biased.
        model: ``"ph"``, ``"po"`` or the r of the logarithmic family: at most 3 in the
            stationary design and 20 in the paper's.
        censoring: The expected share of censored subjects, met to about 0.001. Follow-up after
            entry is censored at a uniform time, whatever the covariates.
        error_var: The variance of the independent normal errors in ``w1`` and ``w2``.
        covariates: Their law before truncation. ``"normal"`` has mean 0, variances 4 and 3 and
            covariance 0.7. ``"skewed"`` has x2 equal to 0 or 1 with equal chance and recorded
            without error, and x1 equal to x2 plus a gamma variable of shape 2 and variance 4,
            centred.
        seed: One seed gives the same subjects at every ``error_var`` and ``censoring``.

    Returns:
        Columns ``entry``, ``time``, ``event``, the true ``x1`` and ``x2``, and the recorded
        ``w1`` and ``w2``. Its ``attrs`` hold the truth: ``coef``, ``H`` in words,
        ``H_multiplier`` (of log t), ``r`` and ``error_var`` (by error-prone column).

    Example:
        >>> cohort = simulate(500, model="po", error_var=0.25)
        >>> cohort.shape, cohort.attrs["H"]
        ((500, 7), '6 log t')
    """
    r = model_parameter(model)
    for name, value, valid, wanted in [
        ("n", n, isinstance(n, Integral) and n > 0, "a positive whole number"),
        ("design", design, design in ("stationary", "paper"), '"stationary" or "paper"'),
        ("censoring", censoring, _is_below(censoring, 1), "a share from 0 to below 1"),
        ("error_var", error_var, _is_below(error_var, np.inf), "a number >= 0"),
        ("covariates", covariates, covariates in ("normal", "skewed"), '"normal" or "skewed"'),
        ("seed", seed, isinstance(seed, Integral) and seed >= 0, "a whole number >= 0"),
    ]:
        if not valid:
            raise DataError(f"{name} must be {wanted}, not {value!r}.")
    if r > _LARGEST_R[design]:
        raise DataError(
            f"model={model!r} gives survival times too heavy-tailed for the {design} design. "
            f"Use r <= {_LARGEST_R[design]:g}."
        )

    rng = np.random.default_rng(seed)
    entry, failure, x = _prevalent_cases(rng, n, design, r, covariates)
    follow_up = (1 - rng.random(n)) * _longest_follow_up(design, r, covariates, float(censoring))
    error_prone = ["w1", "w2"] if covariates == "normal" else ["w1"]
    w = x.copy()
    w[: len(error_prone)] += np.sqrt(error_var) * rng.standard_normal((len(error_prone), n))

    frame = pd.DataFrame(
        {
            "entry": entry,
            "time": np.minimum(failure, entry + follow_up),
            "event": (failure <= entry + follow_up).astype(np.int64),
            "x1": x[0],
            "x2": x[1],
            "w1": w[0],
            "w2": w[1],
        }
    )
    multiplier = _H_MULTIPLIER[design]
    frame.attrs = {
        "coef": {"x1": 1.0, "x2": 1.0},
        "H": "log t" if multiplier == 1 else f"{multiplier:g} log t",
        "H_multiplier": multiplier,
        "r": r,
        "error_var": dict.fromkeys(error_prone, float(error_var)),
    }
    return frame


def _is_below(value: object, limit: float) -> bool:
    """Whether this is a number in [0, limit)."""
    return isinstance(value, Real) and 0 <= float(value) < limit


def _prevalent_cases(
    rng: np.random.Generator, n: int, design: str, r: float, covariates: str
) -> tuple[Floats, Floats, Floats]:
    """Entry times, failure times and (2, n) covariates of n subjects who survive to entry."""
    power = 1 / _H_MULTIPLIER[design]
    if design == "stationary":
        # Length bias weights each subject by T = exp(-power x1 - power x2) exp(power ε). That
        # factorises, so covariates and error are drawn from their own tilted laws.
        x = _covariates(rng, n, covariates, tilt=power)
        failure = np.exp(power * (_errors(rng, n, r, tilt=power) - x.sum(axis=0)))
        return failure * rng.random(n), failure, x

    cases = np.empty((4, 0))
    while (missing := n - cases.shape[1]) > 0:
        size = 2 * missing + 32
        x = _covariates(rng, size, covariates, tilt=0.0)
        failure = np.exp(power * (_errors(rng, size, r, tilt=0.0) - x.sum(axis=0)))
        entry = rng.random(size)
        cases = np.hstack([cases, np.vstack([entry, failure, x])[:, failure > entry]])
    return cases[0, :n], cases[1, :n], cases[2:, :n]


def _covariates(rng: np.random.Generator, n: int, law: str, tilt: float) -> Floats:
    """(2, n) covariates, from their law reweighted by exp(-tilt (x1 + x2))."""
    if law == "normal":
        centred = np.linalg.cholesky(_COVARIANCE) @ rng.standard_normal((2, n))
        return centred - tilt * _COVARIANCE.sum(axis=1, keepdims=True)
    shape = 2.0
    scale = np.sqrt(2.0)
    x2 = rng.random(n) < 1 / (1 + np.exp(2 * tilt))  # x2 stands in x1 too, so it counts twice
    skewed = rng.gamma(shape, scale / (1 + tilt * scale), n) - shape * scale
    return np.stack([skewed + x2 - 0.5, x2])


def _errors(rng: np.random.Generator, n: int, r: float, tilt: float) -> Floats:
    """The model's ε, from its law reweighted by exp(tilt ε).

    exp(ε) is a standard exponential over a gamma frailty with mean 1 and variance r.
    """
    errors = np.log(rng.standard_gamma(1 + tilt, n))
    return errors if r == 0 else errors - np.log(rng.gamma(1 / r - tilt, r, n))


@lru_cache(maxsize=256)
def _longest_follow_up(design: str, r: float, covariates: str, censoring: float) -> float:
    """The c at which a follow-up uniform on (0, c) censors this share of the population.

    That share is E[min(V, c)] / c, with V the time from entry to failure. Over one large, fixed
    sample it is piecewise linear in 1 / c, so interpolation inverts it exactly.
    """
    if censoring == 0:
        return np.inf
    size = _CALIBRATION_SIZE
    rng = np.random.default_rng(np.random.SeedSequence(0, spawn_key=(1,)))  # no user's stream
    entry, failure, _ = _prevalent_cases(rng, size, design, r, covariates)
    residual = np.sort(failure - entry)
    share = (np.cumsum(residual) / residual + np.arange(size)[::-1]) / size
    return float(1 / np.interp(censoring, np.r_[0, share[::-1]], np.r_[0, 1 / residual[::-1]]))
