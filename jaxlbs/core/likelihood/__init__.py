"""The likelihood correction: each row's outcome, averaged over a law of its true covariates.

``design`` reads follow-up, and ``baseline`` is H. ``covariates`` is the law of the true values that
enter the score linearly, and ``integrals`` averages over it. The other unknowns are ``listed``.
``model`` gives the penalised log-likelihood, for any competing ``causes`` too. ``search`` climbs
it, from ``starts``, with ``derivatives`` that take the rows in ``blocks``.
``uncorrected`` is a first fit with no error, and ``estimator`` is the whole, for `jaxlbs.fit` and
for `jaxlbs.core.likelihood` alike.
"""
