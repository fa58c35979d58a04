"""The estimator as pure JAX functions: pytrees in and out, status codes instead of exceptions.

Everything follows the dtype of its inputs, and works under ``jit``, ``vmap``, ``grad``, ``jacfwd``
and ``hessian``. Designs are built on the host, before any transformation.

    >>> import jax.numpy as jnp
    >>> from jaxlbs import core
    >>> design = core.design("right-censored", time=[1, 2, 3], event=[1, 1, 1])
    >>> fit = core.solve(core.logarithmic(0), design, jnp.array([[1.0], [0.0], [1.0]]))
    >>> core.Status(int(fit.status)).name, round(float(fit.coef[0]), 3)
    ('OK', -0.347)
"""

from jaxlbs.core.conditional import conditional_score
from jaxlbs.core.designs import Design, custom_design, design, pad
from jaxlbs.core.equations.fits import residuals, solve_transformation
from jaxlbs.core.equations.profiled import estimating_function, solve
from jaxlbs.core.influences import influence, sandwich
from jaxlbs.core.laws import custom_law, logarithmic
from jaxlbs.core.likelihood.design import spline_design
from jaxlbs.core.likelihood.estimator import likelihood, likelihood_simex, log_likelihood
from jaxlbs.core.measurement import MeasurementError, balanced_draws, standard_draws
from jaxlbs.core.simex.estimator import Simex, simex
from jaxlbs.core.simex.extrapolation import auto, cubic, linear, quadratic, rational
from jaxlbs.core.solvers.problem import Solution, Solver, Status
from jaxlbs.core.training import Trained, train

__all__ = [
    "Design",
    "MeasurementError",
    "Simex",
    "Solution",
    "Solver",
    "Status",
    "Trained",
    "auto",
    "balanced_draws",
    "conditional_score",
    "cubic",
    "custom_design",
    "custom_law",
    "design",
    "estimating_function",
    "influence",
    "likelihood",
    "likelihood_simex",
    "linear",
    "log_likelihood",
    "logarithmic",
    "pad",
    "quadratic",
    "rational",
    "residuals",
    "sandwich",
    "simex",
    "solve",
    "solve_transformation",
    "spline_design",
    "standard_draws",
    "train",
]
