"""What a fit to markers at visits says of their paths: in the cohort, and for new subjects."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.common.memo import once
from jaxlbs.common.padding import repeat_last
from jaxlbs.core.likelihood import derivatives
from jaxlbs.core.likelihood.laws import paths
from jaxlbs.core.likelihood.records import Data, Parameters
from jaxlbs.core.likelihood.triangles import inner
from jaxlbs.corrections.likelihood import programs
from jaxlbs.corrections.likelihood.markers import Histories, MarkerLayout
from jaxlbs.inference.estimate import by_unit
from jaxlbs.state import FitState

_LINES = 256  # at once, always, so that one program serves
_FINER = 2  # a prediction looks further ahead than the readings, so it has more nodes


class LikelyPath(NamedTuple):
    """The mean and the standard deviation (M, times) of the true values, given the readings."""

    mean: Floats
    sd: Floats


def spreads(state: FitState) -> pd.DataFrame:
    """For each marker's term: the standard deviations of its error, its levels and its slopes.

    The last two are about what the covariates predict, and a slope is per unit of time.
    """
    layout = layout_of(state)
    at = state.details.at
    unskewed = at._replace(paths=at.paths._replace(skew=None))  # it has the same covariance
    law = layout.data.shared.law.coefficients(unskewed, layout.data.stated, layout.data.shared)
    markers = len(layout.markers)
    unit = layout.units.unit[:markers]
    levels, slopes = np.reshape([np.linalg.norm(np.array(row, float)) for row in law.root], (2, -1))
    columns = {"error_sd": np.exp(np.array(law.log_error_sd, float)), "level_sd": levels}
    columns["slope_sd"] = slopes / layout.time_unit
    return pd.DataFrame(columns, state.terms[layout.markers]).mul(unit, axis=0)


def log_chances(
    state: FitState, subjects: Histories, whose: Indices, exits: Floats, events: np.ndarray
) -> tuple[Floats, Floats]:
    """The log-likelihood (lines,) had these subjects so ended, and its gradient (lines, P)."""
    layout = layout_of(state)
    shared = layout.data.shared
    law = shared.law
    assert isinstance(law, paths.Paths)
    finer = dataclasses.replace(law, nodes=(_FINER * law.nodes[0], law.nodes[1] + _FINER))
    rows = layout.lines(subjects, whose, exits, events)
    parts = []
    for first in range(0, len(whose), _LINES):
        some = jax.tree.map(lambda part, at=first: part[..., at : at + _LINES], rows)
        filled = jax.tree.map(lambda part: repeat_last(part, _LINES, axis=-1), some)
        data = Data(filled, layout.data.stated, shared._replace(law=finer))
        parts.append(programs.run(derivatives.log_densities, state.details.at, data))
    log, slopes = (
        np.concatenate(part, axis=-1)[..., : len(whose)] for part in zip(*parts, strict=True)
    )
    return log, slopes[: state.details.at.size].T


@once
def influence(state: FitState) -> Floats:
    """That of the units (units, P) on the parameters."""
    return by_unit(state.cohort, state.details.influence[:, : state.details.at.size])


def likely_path(state: FitState, subject: Histories, times: Floats) -> LikelyPath:
    """That of one subject, on the scales of the markers' terms."""
    layout = layout_of(state)
    alone = np.zeros(len(times), np.intp)
    causes = len(layout.data.shared.knots.crude)
    rows = layout.lines(subject, alone, times, np.zeros((causes, len(times))))
    data = layout.data._replace(rows=rows)
    mean, variance = programs.run(_at_the_exits, state.details.at, data, effort="least")
    markers = len(layout.markers)
    unit = layout.units.unit[:markers, None]
    return LikelyPath(layout.units.centre[:markers, None] + unit * mean, unit * np.sqrt(variance))


def _at_the_exits(at: Parameters, data: Data) -> tuple[Array, Array]:
    law = derivatives.indices(at, data).law
    visits = data.rows.visits
    assert visits is not None
    found = paths.given_readings(law, data.rows)
    since_entry = data.rows.follow_up.since_entry[-1]  # type: ignore[attr-defined]
    means = []
    variances = []
    for shape, own in zip(law.shape, np.eye(len(law.shape)), strict=True):
        on_the_line = [*own, *(is_own * since_entry for is_own in own)]
        mean, weights = found.of_sum(on_the_line)
        of_shape = inner(shape, list(visits.shape[:, -1]))
        means.append(inner(on_the_line, law.mean) + mean + of_shape)
        variances.append(inner(weights, weights))
    return jnp.array(means), jnp.array(variances)


@once
def layout_of(state: FitState) -> MarkerLayout:
    return MarkerLayout(state.cohort, state.options.r)
