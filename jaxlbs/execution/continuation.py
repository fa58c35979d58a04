"""Where each level's solve starts. A draw's solution is smooth in √ζ, so its last few extend."""

import math

import numpy as np

from jaxlbs.inputs.cohort import Floats

_DEPTH = 4  # the most solutions that are extended
_MAX_GAIN = 40  # beyond this total weight, the levels are too uneven to extend so many


def extension_weights(zetas: Floats) -> Floats:
    """Row l weighs the solutions at 0 and at ``zetas[:l]`` into a guess at ``zetas[l]``."""
    nodes = [0.0, *map(math.sqrt, zetas)]
    weights = np.zeros((len(zetas), len(nodes)))
    for level, target in enumerate(nodes[1:]):
        latest = {node: j for j, node in enumerate(nodes[: level + 1])}  # a level may be 0 too
        for depth in range(1, _DEPTH + 1):
            used = list(latest)[-depth:]
            row = [math.prod((target - b) / (a - b) for b in used if b != a) for a in used]
            if sum(map(abs, row)) <= _MAX_GAIN:
                weights[level, [latest[node] for node in used]] = row
    return weights
