"""What is needed to repeat a fit: its settings, and the software that made it."""

import os
import platform
from importlib import metadata

import jax

from jaxlbs._version import __version__
from jaxlbs.results.base import Estimates

_PACKAGES = ("jax", "jaxlib", "jaxopt", "numpy", "scipy", "pandas", "formulaic")


def settings(fit: Estimates) -> dict[str, object]:
    """The options that had an effect, as plain values. Files are named without their folders."""
    analysis = fit._analysis
    cohort, options = analysis.cohort, analysis.options
    found: dict[str, object] = {}
    if files := fit._settings["files"]:
        found["files"] = [os.path.basename(path) for path in files]
    found |= cohort.settings
    found["model"] = {0.0: "ph", 1.0: "po"}.get(options.r, options.r)
    if cohort.sampling == "length-biased":
        found["estimator"] = options.estimator or "weighted"
    if cohort.additive or cohort.misclassified:
        found["correction"] = "none (the naive fit)" if fit._naive is None else options.correction
    if analysis.is_simex:
        own = callable(options.extrapolant)
        found["draws"], found["zetas"] = int(options.draws), list(options.zetas)
        found["extrapolant"] = "the user's function" if own else options.extrapolant
        if cohort.additive and cohort.additive.noise is not None:
            found["noise"] = "the user's array"
    found["variance"] = options.variance
    if options.variance == "bootstrap":
        found["resamples"] = int(options.resamples)
    return found | {"seed": int(options.seed), "dtype": options.dtype}


def versions() -> dict[str, str]:
    found = {"jaxlbs": __version__, "python": platform.python_version()}
    found |= {name: metadata.version(name) for name in _PACKAGES}
    return found | {"device": jax.devices()[0].device_kind}
