"""The likelihood correction: each row's outcome, averaged over a law of its true covariates.

``design`` reads follow-up, and ``baseline`` is H. ``covariates`` is the law of the true values, and
``quadrature`` averages over it; with competing ``causes``, ``lattice`` does. ``model`` joins them
into the penalised log-likelihood, ``search`` climbs it, from ``starts`` and with ``derivatives``.
``uncorrected`` is a first fit with no error, and ``estimator`` is the whole, for `jaxlbs.fit` and
for `jaxlbs.core.likelihood` alike.
"""
