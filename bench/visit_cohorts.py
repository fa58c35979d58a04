"""Simulated cohorts that are seen at visits, with age as the time scale.

Events are drawn from hazards on a fine grid of time, so nothing here shares the fit's arithmetic.
"""

import numpy as np
import pandas as pd

MARKER_COEF = 0.7
ERROR_SD = 0.7
MARKERS = {"time": "exit", "event": "died", "entry": "entry", "subject": "id", "visit_time": "age"}
ONSETS = {"time": "found", "event": "ill", "entry": "entry"}
ROUTES = np.array([[0.7, -0.4], [0.3, 0.5], [0.2, 0.3]])  # of x and z, on each of the three
_SKEWS = {"skewed levels": 1, "skewed to the left": -1, "large error, skewed": 1}
YEARS = np.linspace(0, 10, 201)
AGES = np.linspace(60, 100, 801)


def first_passage(rng, rises, grid):
    """When hazards with these rises (n, steps) end in an event; infinite if they do not."""
    met = np.pad(rises.cumsum(axis=1), ((0, 0), (1, 0)))
    needed = rng.exponential(size=len(met))
    step = np.minimum((met < needed[:, None]).sum(axis=1), len(grid) - 1)
    low, high = (met[np.arange(len(met)), step - back] for back in (1, 0))
    inside = (needed - low) / np.maximum(high - low, 1e-300)
    return np.where(needed < high, grid[step - 1] + inside * (grid[1] - grid[0]), np.inf)


def rises(score, cumulative, r=0.0):
    """Those of the hazard at these scores, while the baseline takes these values."""
    before, after = np.exp(score) * cumulative[..., :-1], np.exp(score) * cumulative[..., 1:]
    return after - before if r == 0 else (np.log1p(r * after) - np.log1p(r * before)) / r


def standard(rng, n, skew=0):
    """With mean 0 and variance 1: normal, or with a skewness of 1.4 in this direction."""
    return skew * (rng.gamma(2, 2**-0.5, n) - 2**0.5) if skew else rng.normal(size=n)


def with_markers(rng, n, kind="normal", r=0.0):
    """The subjects and their visits. They are followed for ten years, and seen every two."""
    entry = rng.uniform(50, 70, n)
    z = rng.integers(0, 2, n)
    level = standard(rng, n, _SKEWS.get(kind, 0))
    error_sd = 2 if kind.startswith("large error") else ERROR_SD
    slope = 0.05 + 0.03 * level + 0.1 * rng.normal(size=n)
    phase = rng.uniform(0, 2 * np.pi, n)

    def marker(years):
        wave = 0.5 * np.sin(phase[:, None] + years * 2 * np.pi / 8) * (kind == "wavy paths")
        return (level + 0.3 * z + 0.02 * (entry - 60))[:, None] + slope[:, None] * years + wave

    score = MARKER_COEF * marker((YEARS[1:] + YEARS[:-1]) / 2) - 0.5 * z[:, None]
    baseline = 0.25 * np.expm1(0.08 * (entry[:, None] + YEARS - 50)) / np.exp(0.8)
    lived = first_passage(rng, rises(score, baseline, r), YEARS)
    followed = np.minimum(lived, rng.uniform(6, 16, n).clip(max=10))
    subjects = {"entry": entry, "exit": entry + followed, "died": lived == followed, "z": z}

    visits = []
    years = np.zeros(n)
    while (attends := years < followed).any():
        error = error_sd * standard(rng, n, kind == "skewed errors")
        reading = marker(years[:, None])[:, 0] + error
        visit = pd.DataFrame({"id": np.arange(n), "age": entry + years, "w": reading})
        visits.append(visit[attends])
        gaps = {"few visits": 4.0, "sooner if bad": np.where(reading > 0.8, 0.8, 3.0)}
        years = years + gaps.get(kind, 2.0) * rng.uniform(0.8, 1.2, n)
    return pd.DataFrame({"id": np.arange(n), **subjects}), pd.concat(visits, ignore_index=True)


def baselines(kind):
    """The cumulative hazards at `AGES`: of the illness, and of death without it and after it."""
    gompertz = np.expm1(0.09 * (AGES - 60))
    illness = 0.07 * gompertz
    if kind == "a hump":
        illness = np.cumsum(0.004 + 0.045 * np.exp(-(((AGES - 78) / 6) ** 2))) * np.diff(AGES)[0]
    return illness, 0.08 * gompertz * (kind == "with death"), 0.2 * gompertz


def true_risk(kind, since, until, r=0.0):
    """That of the illness, at x = z = 0."""
    within = (since - 1e-9 <= AGES) & (until + 1e-9 >= AGES)
    ill, dead = (rises(0, own[within], r) for own in baselines(kind)[:2])
    return np.sum(ill * np.exp((ill + dead) / 2 - np.cumsum(ill + dead)))


def with_onsets(rng, n, kind="with death", r=0.0):
    """Those who are well at entry. They are followed for 15 years, and seen every three."""
    size = 2 * n
    covariates = np.stack([rng.normal(size=size), rng.integers(0, 2, size)])
    scores = (ROUTES @ covariates)[..., None]
    hazards = [rises(score, own, r) for score, own in zip(scores, baselines(kind), strict=True)]
    onset, while_well = (first_passage(rng, own, AGES) for own in hazards[:2])
    share_ill = ((AGES[1:] - onset[:, None]) / np.diff(AGES)).clip(0, 1)
    after = first_passage(rng, hazards[2] * share_ill * (kind == "with death"), AGES)
    death = np.where(onset < while_well, np.maximum(after, onset + 1e-6), while_well)

    entry = rng.uniform(65, 80, size)
    visits = entry[:, None] + np.arange(0, 16, 3) + rng.uniform(-0.5, 0, (size, 6))
    visits[:, 0] = entry
    end = np.minimum(death, entry + 15)
    attended = visits < end[:, None]
    shows = attended & (visits >= onset[:, None])
    ill = shows.any(axis=1)
    last_well = np.where(attended & ~shows, visits, 0).max(axis=1)
    cohort = {
        "entry": entry,
        "last_well": last_well,
        "found": np.where(ill, np.where(shows, visits, np.inf).min(axis=1), last_well),
        "ill": ill,
        "end": end,
        "died": death == end,
        "w": covariates[0] + ERROR_SD * rng.normal(size=size),
        "z": covariates[1],
    }
    return pd.DataFrame(cohort)[np.minimum(onset, death) > entry].head(n).reset_index(drop=True)
