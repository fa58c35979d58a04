"""What each command does. Each returns the text for standard output."""

from json import dumps
from typing import Any

import jaxlbs


def fit(data: str, covariates: str, json: bool = False, **options: Any) -> str:
    """`options` holds only the flags that the user gave, under the names of `jaxlbs.fit`."""
    if "error_cov" in options or "misclassification" in options:
        from jaxlbs.cli.matrix_files import read_matrix

        if "error_cov" in options:
            options["error_cov"] = read_matrix(options["error_cov"])
        for name, path in options.get("misclassification", {}).items():
            options["misclassification"][name] = read_matrix(path)
    result = jaxlbs.fit(data, covariates, **options)
    return dumps(result.to_dict()) if json else str(result)


def demo() -> str:
    cohort = jaxlbs.simulate(500, error_var=0.25)
    error_var = cohort.attrs["error_var"]
    result = jaxlbs.fit(
        cohort, "w1 + w2", time="time", event="event", entry="entry", error_var=error_var
    )

    lines = [
        f"A simulated length-biased cohort of {len(cohort)} subjects, with proportional hazards.",
        f"Both covariates are recorded with normal error of variance {error_var['w1']}.",
        "",
        str(result),
        "",
        "Beside the truth, with standard errors in brackets:",
        "",
        f"{'':4}{'truth':>7}{'naive':>17}{'corrected':>17}",
    ]
    for term, truth in zip(result.coef.index, cohort.attrs["coef"].values(), strict=True):
        cells = (f"{f.coef[term]:.3f} ({f.se[term]:.3f})" for f in (result.naive, result))
        lines.append(f"{term:4}{truth:7.3f}" + "".join(f"{cell:>17}" for cell in cells))
    lines += [
        "",
        "Error pulls the naive estimates towards zero. On average SIMEX undoes most of that pull,",
        "though not all. To fit your own data, start from: jaxlbs fit --help",
    ]
    return "\n".join(lines)
