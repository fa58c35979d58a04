"""Smooth functions of many values, from a few nodes of an even grid."""

import numpy as np

from jaxlbs.arrays import Floats, Indices


def cubic(values: Floats, step: float) -> tuple[Floats, Indices, Floats]:
    """The nodes in use; and for each value, the positions (n, 4) of its own and their weights."""
    below, t = np.divmod(values / step, 1)
    offsets = np.arange(-1, 3)
    weights = [np.prod([(t - b) / (a - b) for b in offsets if b != a], axis=0) for a in offsets]
    nodes = np.unique(np.unique(below)[:, None] + offsets)
    return nodes * step, np.searchsorted(nodes, below)[:, None] + offsets, np.column_stack(weights)
