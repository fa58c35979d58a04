"""Smooth functions of many values, from a few nodes."""

import numpy as np

from jaxlbs.common.arrays import Floats, Indices


def cubic(values: Floats, step: float) -> tuple[Floats, Indices, Floats]:
    """The nodes in use, of an even grid; and each value's own (n, 4), with their weights."""
    below, t = np.divmod(values / step, 1)
    offsets = np.arange(-1, 3)
    weights = [np.prod([(t - b) / (a - b) for b in offsets if b != a], axis=0) for a in offsets]
    nodes = np.unique(np.unique(below)[:, None] + offsets)
    return nodes * step, np.searchsorted(nodes, below)[:, None] + offsets, np.column_stack(weights)


def rational(points: Floats, poles: Floats, accuracy: float) -> tuple[Floats, Floats]:
    """Nodes among the points, and as many of the poles, to interpolate 1 / (z - p) for any pole p.

    With R(z) = Π (z - node) / (z - chosen pole), the relative error is R(z) / R(p). So each next
    node goes where R is largest, and each next pole where it is least: Bagby's points.
    """
    nodes = []
    chosen = []
    on_points = np.ones_like(points)  # |R|
    on_poles = np.ones_like(poles)  # 1 / |R|
    while on_points.max() * on_poles.max() > accuracy:
        nodes.append(node := points[on_points.argmax()])
        chosen.append(pole := poles[on_poles.argmax()])
        on_points *= np.abs((points - node) / (points - pole))
        on_poles *= np.abs((poles - pole) / (poles - node))
    return np.array(nodes), np.array(chosen)
