"""The types of array that the layers hand to each other."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

AnyArray = Any
"""An array of NumPy's or of JAX's. A record that crosses into a compiled program holds either."""
