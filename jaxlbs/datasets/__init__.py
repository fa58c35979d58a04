"""Two real cohorts with delayed entry."""

from jaxlbs.datasets.loaders import channing, whas500

__all__ = ["channing", "whas500"]
