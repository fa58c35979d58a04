"""What each command does. Each returns the text for standard output."""

import os
import pathlib
from typing import Any

import jaxlbs
from jaxlbs.cli.request import Request, take_request
from jaxlbs.errors import DataError, held_warnings


def fit(data: str, covariates: str = "", json: bool = False, **options: Any) -> str:
    """`options` holds only the flags that the user gave, under the names of `jaxlbs.fit`."""
    curve_only = covariates.strip(" ~") in ("", "1") and "offset" not in options
    request = take_request(options, curve_only)
    if "paths" in options:  # the flag --path, which the request has as a column
        options["path"] = options.pop("paths")
    files = [data, *request.files, *map(options.get, ("visits", "validation_data", "error_cov"))]
    inputs = [*filter(None, files), *options.get("misclassification", {}).values()]
    request.check(inputs, options.get("checkpoint"))
    if "error_cov" in options or "misclassification" in options:
        from jaxlbs.cli.matrix_files import read_matrix

        if "error_cov" in options:
            options["error_cov"] = read_matrix(options["error_cov"])
        for name, path in options.get("misclassification", {}).items():
            options["misclassification"][name] = read_matrix(path)
    return _output(jaxlbs.fit(data, covariates, **options), request, inputs, json)


def load(data: str, json: bool = False, **options: Any) -> str:
    result = jaxlbs.load(data)
    request = take_request(options, result.coef.empty and result._state.options.offset is None)
    inputs = [data, *request.files]
    request.check(inputs)
    if "draws" in options:
        result = result.with_draws(options["draws"])
    if "extrapolant" in options:
        result = result.with_extrapolant(options["extrapolant"])
    return _output(result, request, inputs, json)


def pool(data: list[str], json: bool = False, **options: Any) -> str:
    from jaxlbs.cli.output import deliver

    result = jaxlbs.pool(map(jaxlbs.load, data))
    request = take_request(options, result.coef.empty)
    request.check(inputs := [*data, *request.files])
    return deliver(result, request, inputs, as_json=json)


def side_by_side(data: list[str], json: bool = False, **options: Any) -> str:
    from jaxlbs.cli.output import deliver_table

    pairs = (("", "", one) if os.path.exists(one) else one.rpartition("=") for one in data)
    files = {head or pathlib.Path(path).stem: path for head, _, path in pairs}
    if len(files) < len(data):
        raise DataError("Two columns would have the same head. Name them, as in Crude=a.jaxlbs.")
    request = take_request(options, False)
    request.check(inputs := list(files.values()))
    fits = {head: jaxlbs.load(path) for head, path in files.items()}
    table = jaxlbs.side_by_side(fits, level=request.level or 0.95)
    return deliver_table(table, request, inputs, as_json=json)


def _output(result: "jaxlbs.Fit", request: Request, inputs: list[str], json: bool) -> str:
    if request == Request(curve_only=request.curve_only) and not json:
        from jaxlbs.cli import printed

        return printed.report(result)
    from jaxlbs.cli.output import deliver

    return deliver(result, request, inputs, as_json=json)


def demo() -> str:
    cohort = jaxlbs.simulate(2000, error_var=0.5)
    error_var = cohort.attrs["error_var"]
    named: dict[str, Any] = {"time": "time", "event": "event", "entry": "entry"}
    named["error_var"] = error_var
    result = jaxlbs.fit(cohort, "w1 + w2", **named)
    with held_warnings():  # they say what the table below shows
        paper = jaxlbs.fit(
            cohort, "w1 + w2", **named, estimator="weighted", extrapolant="quadratic"
        )

    lines = [
        f"A simulated length-biased cohort of {len(cohort):,} subjects, with proportional hazards.",
        f"Both covariates are recorded with normal error of variance {error_var['w1']}.",
        "",
        str(result),
        "",
        "Beside the truth, with standard errors in brackets:",
        "",
    ]
    fits = {"naive": result.naive, "paper's SIMEX": paper, "default": result}
    lines.append(f"{'':4}{'truth':>7}" + "".join(f"{name:>17}" for name in fits))
    for term, truth in zip(result.coef.index, cohort.attrs["coef"].values(), strict=True):
        cells = (f"{one.coef[term]:.3f} ({one.se[term]:.3f})" for one in fits.values())
        lines.append(f"{term:4}{truth:7.3f}" + "".join(f"{cell:>17}" for cell in cells))
    lines += [
        "",
        "Error pulls the naive estimates towards zero. A correction undoes that, at the price of",
        "wider intervals. To fit your own data, start from: jaxlbs fit --help",
    ]
    return "\n".join(lines)
