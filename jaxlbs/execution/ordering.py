"""Rows in order of exit, so that a large cohort's sums walk through memory instead of jumping.

The order holds only inside the compiled program: draws and influences keep the cohort's.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlbs import core

_WORTHWHILE_ROWS = 4096  # fewer stay in the cache in any order


class Order(NamedTuple):
    """A permutation of the rows, and its inverse."""

    rows: Any
    ranks: Any

    def sort(self, values: Any, axis: int = 0) -> Any:
        return None if values is None else jnp.take(values, self.rows, axis, mode="clip")

    def restore(self, values: Any, axis: int) -> Any:
        return jnp.take(values, self.ranks, axis, mode="clip")

    def sort_design(self, design: core.Design) -> core.Design:
        curve = design.censoring
        if curve is not None:
            curve = curve._replace(
                survives=self.sort(curve.survives), censored=self.sort(curve.censored)
            )
        return dataclasses.replace(
            design,
            event=self.sort(design.event),
            start=self.sort(design.start, 1),
            stop=self.sort(design.stop, 1),
            share=self.sort(design.share, 1),
            censoring=curve,
        )


def by_exit(design: core.Design) -> Order | None:
    """The order for a design, or None if it is too small to gain."""
    if len(design.event) < _WORTHWHILE_ROWS:
        return None
    rows = np.argsort(design.stop.max(axis=0), kind="stable").astype(np.int32)
    ranks = np.empty_like(rows)
    ranks[rows] = np.arange(len(rows))
    return Order(rows, ranks)
