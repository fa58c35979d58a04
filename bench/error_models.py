"""How much of the naive bias each error model removes, as a Markdown table.

    python bench/error_models.py [--cohorts 200]

Cohorts are left-truncated with proportional hazards: x is standard normal, group is a fair coin,
and both coefficients are 0.7. The error on x has a variance of 0.25 on average.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import jaxlbs

N, COEF, SD, DRAWS = 200, 0.7, 0.5, 16
MATRIX = pd.DataFrame([[0.92, 0.12], [0.08, 0.88]])


def cohort(rng: np.random.Generator, interaction: float) -> pd.DataFrame:
    x, group = rng.normal(size=3 * N), rng.integers(0, 2, 3 * N)
    failure = rng.exponential(np.exp(-COEF * (x + group) - interaction * x * group))
    entry = rng.uniform(0, 0.2, 3 * N)
    time = np.minimum(failure, entry + rng.uniform(0, 3, 3 * N))
    columns = {"entry": entry, "time": time, "event": failure == time, "x": x, "group": group}
    data = pd.DataFrame(columns)[failure > entry].head(N)
    sd = SD * np.sqrt(rng.uniform(0.2, 1.8, N))
    return data.assign(
        w=data["x"] + rng.normal(0, SD, N),
        again=(data["x"] + rng.normal(0, SD, N)).where(rng.random(N) < 0.4),
        true=data["x"].where(rng.random(N) < 0.25),
        sd=sd,
        uneven=data["x"] + rng.normal(0, sd),
        recorded=(rng.random(N) < MATRIX.loc[1].to_numpy()[data["group"]]).astype(int),
    )


def models(rng: np.random.Generator) -> dict[str, tuple[str, str, dict]]:
    """Each model's formula, the same with true covariates, and its options."""
    true = rng.normal(size=60)
    external = pd.DataFrame({"true": true, "w": true + rng.normal(0, SD, 60)})
    plain, validation = ("w + group", "x + group"), {"validation": {"w": "true"}}
    return {
        "known variance": (*plain, {"error_var": {"w": SD**2}}),
        "reliability": (*plain, {"reliability": {"w": 0.8}}),
        "repeats on 40% of rows": ("m + group", plain[1], {"repeats": {"m": ["w", "again"]}}),
        "a standard deviation per row": (
            "uneven + group",
            plain[1],
            {"error_sd": {"uneven": "sd"}},
        ),
        "internal validation of 25%": (*plain, validation),
        "external validation of 60": (*plain, validation | {"validation_data": external}),
        "misclassification": (
            "recorded + x",
            "group + x",
            {"misclassification": {"recorded": MATRIX}},
        ),
        "inside an interaction": ("w * group", "x * group", {"error_var": {"w": SD**2}}),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cohorts", type=int, default=200)
    count = parser.parse_args().cohorts
    warnings.simplefilter("ignore", jaxlbs.FitWarning)
    columns = {"time": "time", "event": "event", "entry": "entry", "sampling": "left-truncated"}
    rows = []
    for seed in range(count):
        rng = np.random.default_rng(seed)
        plain, interacting = cohort(rng, 0), cohort(rng, COEF)
        for name, (formula, exact, options) in models(rng).items():
            data, term = (interacting, -1) if "*" in formula else (plain, 0)
            fit = jaxlbs.fit(
                data,
                formula,
                draws=DRAWS,
                zetas=(0, 0.5, 1, 1.5, 2),
                seed=seed,
                **columns,
                **options,
            )
            auto = fit.with_extrapolant("auto")
            fits = jaxlbs.fit(data, exact, **columns), fit.naive, fit, auto
            limits = [corrected.conf_int().iloc[term] for corrected in (fit, auto)]
            covered = [lower < COEF < upper for lower, upper in limits]
            rows.append([name, *(f.coef.iloc[term] - COEF for f in fits), *covered])
    methods = ["true covariate", "naive", "quadratic", "auto"]
    results = pd.DataFrame(rows, columns=["model", *methods, "covers", "auto covers"])

    print("| Error model | " + " | ".join(methods) + " | coverage, quadratic | auto |")
    print("|---" * 7 + "|")
    for name, part in results.groupby("model", sort=False):
        mean, error = part.mean(numeric_only=True), part.sem(numeric_only=True)
        cells = [f"{mean[k]:+.3f} ({error[k]:.3f})" for k in methods]
        cells += [f"{100 * mean[k]:.1f} ({100 * error[k]:.1f})" for k in ("covers", "auto covers")]
        print(f"| {name} | " + " | ".join(cells) + " |")


if __name__ == "__main__":
    main()
