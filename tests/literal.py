"""A slow, literal solution of the method, for the tests to hold the package against.

It shares no code with jaxlbs: a dense risk matrix, bracketing for each jump of H, a generic
root-finder for beta, and central differences in the case weights.

`design` is "weighted", "composite", "as-printed", "left-truncated" or "right-censored". With
`strata` each stratum has its own H, event times are ordered by stratum and then time, and one
censoring curve is pooled over all strata. H is at x = 0.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize


class Simex(NamedTuple):
    beta: np.ndarray
    event_times: np.ndarray
    H: np.ndarray
    curve: np.ndarray


def cumulative_hazard(s, r):
    return np.exp(s) if r == 0 else np.logaddexp(0, s + np.log(r)) / r


def residual_times(entry, time):
    """time - entry, with each value replaced by a known time that it equals up to rounding."""
    known = np.concatenate([entry, time])
    for value, size in zip(time - entry, time, strict=True):
        same = np.flatnonzero(np.abs(known - value) <= 1e-12 * size)
        known = np.append(known, known[same[0]] if len(same) else value)
    return known[2 * len(time) :]


def censoring_integral(times, residual, event, weights):
    """w(t): the integral over (0, t) of the weighted Kaplan-Meier curve of the censoring."""
    total, left, height = np.zeros(len(times)), 0.0, 1.0
    for step in np.unique(residual[~event]):
        total += height * (np.clip(times, left, step) - left)
        height *= 1 - weights[~event & (residual == step)].sum() / weights[residual >= step].sum()
        left = step
    return total + height * np.maximum(times - left, 0)


def risk_matrix(entry, time, event, event_times, design, weights):
    """rho: one row a subject, one column an event time."""
    residual = residual_times(entry, time)
    t, A, Y, V, delta = (
        event_times,
        entry[:, None],
        time[:, None],
        residual[:, None],
        event[:, None],
    )
    if design == "right-censored":
        return 1.0 * (t <= Y)
    if design == "left-truncated":
        return 1.0 * ((t > A) & (t <= Y))
    if design == "composite":
        return 0.5 * ((t > A) & (t <= Y)) + 0.5 * (delta & (t > V) & (t <= Y))
    w_t = censoring_integral(t, residual, event, weights)
    w_y = censoring_integral(time, residual, event, weights)[:, None]
    rho = (delta & (t <= Y)) * w_t / np.where(delta, w_y, 1.0)
    return {"weighted": rho, "as-printed": rho * (t >= A)}[design]


class Equations:
    """The estimating equations of one cohort at one set of case weights."""

    def __init__(self, entry, time, event, *, r, design, weights=None, strata=None, failed=None):
        time, event = np.asarray(time, float), np.asarray(event, bool)
        entry = np.zeros(len(time)) if entry is None else np.asarray(entry, float)
        weights = np.ones(len(time)) if weights is None else np.asarray(weights, float)
        strata = np.zeros(len(time)) if strata is None else np.asarray(strata)
        jumps = sorted(set(zip(strata[event], time[event], strict=True)))
        self.r, self.event, self.weights = r, event, weights
        self.event_times = np.array([t for _, t in jumps])
        self.first = [k == 0 or jumps[k - 1][0] != s for k, (s, _) in enumerate(jumps)]
        self.deaths = [weights[event & (strata == s) & (time == t)].sum() for s, t in jumps]
        failed = event if failed is None else np.asarray(failed, bool)  # from any cause
        self.rho = risk_matrix(entry, time, failed, self.event_times, design, weights)
        self.rho *= np.transpose([strata == s for s, _ in jumps])

    def transformation(self, eta):
        """H at each event time, and each subject's expected number of events."""
        H, expected = np.empty(len(self.deaths)), np.zeros(len(eta))
        for k, deaths in enumerate(self.deaths):
            before = cumulative_hazard(eta + (-np.inf if self.first[k] else H[k - 1]), self.r)
            mass = self.weights * self.rho[:, k]

            def excess(h, mass=mass, before=before, deaths=deaths):
                return mass @ (cumulative_hazard(eta + h, self.r) - before) - deaths

            low = -eta.max() - 50 if self.first[k] else H[k - 1]
            high = low + 1
            while excess(high) < 0:
                high += high - low
            H[k] = optimize.brentq(excess, low, high, xtol=1e-14)
            expected += self.rho[:, k] * (cumulative_hazard(eta + H[k], self.r) - before)
        return H, expected

    def root(self, x, start=None):
        """The beta at which the score is zero."""
        scale = x.std(axis=0)
        z = (x - x.mean(axis=0)) / scale

        def score(shifted):  # the shift keeps the solver's relative steps away from zero
            _, expected = self.transformation(z @ (shifted - 10))
            return (self.weights * (self.event - expected)) @ z / self.weights.sum()

        first = np.zeros(len(scale)) if start is None else start * scale
        found = optimize.root(score, first + 10, tol=1e-14, options={"factor": 0.1})
        if not np.abs(found.fun).max() < 1e-11:
            raise RuntimeError(f"The literal solution did not converge: {found.message}")
        return (found.x - 10) / scale


def as_matrix(x):
    return np.asarray(x, float).reshape(len(x), -1)


def transformation(beta, entry, time, event, x, **model):
    """(event_times, H) with beta held fixed. `model` is as in `solve`."""
    equations = Equations(entry, time, event, **model)
    return equations.event_times, equations.transformation(as_matrix(x) @ beta)[0]


def solve(entry, time, event, x, *, start=None, **model):
    """(beta, event_times, H). `model` holds the keywords of `Equations`."""
    equations = Equations(entry, time, event, **model)
    beta = equations.root(as_matrix(x), start)
    return beta, equations.event_times, equations.transformation(as_matrix(x) @ beta)[0]


def simex(entry, time, event, x, *, noise, zetas, degree=2, columns=None, **model):
    """(beta, event_times, H, curve), by polynomial extrapolation. `model` is as in `solve`.

    `noise` is (draws, n, q), already scaled, for `columns` of x: by default the first q.
    """
    equations, x = Equations(entry, time, event, **model), as_matrix(x)
    errors = np.zeros((len(noise), *x.shape))
    errors[:, :, range(np.shape(noise)[2]) if columns is None else columns] = noise
    levels = [x + np.sqrt(zeta) * errors if zeta else [x] for zeta in zetas]

    def extrapolate(curve):
        return np.polynomial.polynomial.polyval(
            -1.0, np.polynomial.polynomial.polyfit(zetas, curve, degree)
        )

    naive = equations.root(x)
    curve = np.array([np.mean([equations.root(w, naive) for w in ws], axis=0) for ws in levels])
    beta = extrapolate(curve)
    H = [np.mean([equations.transformation(w @ beta)[0] for w in ws], axis=0) for ws in levels]
    return Simex(beta, equations.event_times, extrapolate(H), curve)


def weight_influence(estimate, weights, step=1e-4):
    """Row i is weight i times the derivative in it of the vector `estimate(weights)`."""
    nudges = step * np.diag(weights)
    return np.array([estimate(weights + d) - estimate(weights - d) for d in nudges]) / (2 * step)


def influence(entry, time, event, x, *, weights=None, **options):
    """Each subject's influence on beta, (n, p), and on H at the event times, (n, K).

    `options` are those of `solve` or, if `noise` is among them, of `simex`. The covariance of
    beta is `on_beta.T @ on_beta`.
    """
    weights = np.ones(len(time)) if weights is None else np.asarray(weights, float)
    method = simex if "noise" in options else solve
    if method is solve:
        options["start"] = solve(entry, time, event, x, weights=weights, **options)[0]

    def estimate(weights):
        beta, _, H, *_ = method(entry, time, event, x, weights=weights, **options)
        return np.concatenate([beta, H])

    on_beta, on_H = np.split(weight_influence(estimate, weights), [as_matrix(x).shape[1]], axis=1)
    return on_beta, on_H


def stationarity_pairs(entry, time, event):
    """h: the n by n comparisons of entry times with residual times."""
    entry, time = np.asarray(entry, float), np.asarray(time, float)
    A, V = entry[:, None], residual_times(entry, time)
    return np.asarray(event, float) * (A > V) - (A < V)


def stationarity_z(entry, time, event):
    h = stationarity_pairs(entry, time, event)
    return np.sqrt(len(h)) * h.mean() / (h.mean(axis=1) + h.mean(axis=0)).std()
