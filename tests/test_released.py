"""What a release offered keeps working: names, parameters, flags, keys, columns and results.

``data/released-VERSION.json`` is what this file wrote when run as a script on that release. It is
never edited. A later release may add to the interface, and may take nothing away.
"""

import contextlib
import dataclasses
import functools
import inspect
import io
import json
import re
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from support import ANSWERS, COHORT, DATA, TERMS, design_options, fit

import jaxlbs
from jaxlbs.cli import main
from jaxlbs.common.constants import ZETAS

NEW = {"x1": [0.5, -1], "x2": [125, 105], "group": [1, 0]}
SIMEX = {"error_var": ANSWERS["error_var"], "draws": 6, "zetas": (0, 1, 2), "seed": 3}
# Defaults that now follow the cohort. The changelog says what to name for the old results.
NEW_DEFAULTS = {
    ("variance", "'sandwich'"): "None",
    ("correction", "'simex'"): "'auto'",
    ("missing", "'drop'"): "'auto'",
    ("extrapolant", "'quadratic'"): "None",
    ("zetas", repr(ZETAS)): "None",
    ("population", "'source'"): "None",
    ("product_limit", "False"): "None",
}
UPGRADE = {
    "correction": "simex",
    "extrapolant": "quadratic",
    "ties": "breslow",
    "variance": "sandwich",
}
# The pointwise limits of 0.1.0 left out the small-sample variance, and covered as little as 85%.
WIDENED = {"transformation", "odds_survival", "quantile", "restricted_mean", "standardised"}


def parameters(function):
    return [
        [name, p.kind.name, None if p.default is p.empty else _shown(p.default)]
        for name, p in inspect.signature(function).parameters.items()
        if not name.startswith("_")
    ]


def _shown(default):
    return getattr(default, "__name__", None) or repr(default)


def members(label, value):
    """The public attributes of an object, and the parameters of those that can be called."""
    names = {*dir(value), *(f.name for f in getattr(value, "__dataclass_fields__", {}).values())}
    for name in sorted(names - set(dir(tuple)) - set(dir(int)) - set(dir(Exception))):
        if not name.startswith("_"):
            member = inspect.getattr_static(value, name, None)
            yield f"{label}.{name}", parameters(member) if inspect.isfunction(member) else []


def command(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.suppress(SystemExit):
        main(arguments)
    return output.getvalue()


def keys(content, prefix=""):
    if isinstance(content, list):
        return {key for item in content for key in keys(item, prefix)}
    if not isinstance(content, dict):
        return set()
    below = (keys(value, f"{prefix}{key}/") for key, value in content.items())
    return {f"{prefix}{key}" for key in content}.union(*below)


def tables(simex, grid):
    plain, odds = simex.naive, fit(design="weighted", model="po")
    conditional = fit(error_var={"x1": 0.04, "x2": 16}, correction="conditional-score")
    return {
        "table": simex.table(),
        "auto": fit(**SIMEX, extrapolant="auto").table().assign(naive_se=plain.se),
        "odds": odds.table(),
        "conditional": conditional.table(),
        "bootstrap": fit(variance="bootstrap", resamples=20).table(),
        "interaction": fit(covariates="x1 * group + x2", **SIMEX).table(),
        "conf_int": simex.conf_int(0.9),
        "cov": simex.cov,
        "curve": simex.curve,
        "transformation": simex.transformation([10, 20]),
        "survival": simex.predict_survival(NEW, [14, 20], band=True),
        "odds_survival": odds.predict_survival(NEW, [14, 20], given=10),
        "quantile": simex.predict_quantile(NEW),
        "restricted_mean": simex.predict_restricted_mean(NEW, 30),
        "standardised": simex.standardised_survival([20]),
        "wald": simex.wald_test("x1").table,
        "martingale": plain.martingale_residuals().head(3).to_frame(),
        "influence": simex.influence_residuals().head(3),
        "functional_form": plain.test_functional_form(),
        "model_test": plain.test_model(),
        "models": odds.compare_models([2]),
        "error_derivative": simex.error_derivative(),
        "sensitivity": grid.table(),
        "simulate": jaxlbs.simulate(3, seed=5),
    }


@functools.cache
def interface():
    columns = {"time": "time", "event": "event", **design_options("left-truncated")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxlbs.FitWarning)
        simex = fit(**SIMEX)
        sizes = {"error_var": {"x1": [0.05, 0.09], "x2": 25}}
        grid = jaxlbs.sensitivity(COHORT, TERMS, **columns, **SIMEX | UPGRADE | sizes)
        found = tables(simex, grid)
        biased = fit(design="weighted", model="po")
        returned = [simex.solver, simex.wald_test(), simex.tipping_point("x1"), grid]
    names = {}
    for module in (jaxlbs, jaxlbs.core, jaxlbs.datasets):
        for name in module.__all__:
            label, value = f"{module.__name__}.{name}", getattr(module, name)
            record = dataclasses.is_dataclass(value) or hasattr(value, "_fields")
            called = record if inspect.isclass(value) else callable(value)
            names[label] = parameters(value) if called and name != "Fit" else []
            names.update(members(label, value) if inspect.isclass(value) else ())
    for value in [*returned, biased.stationarity]:
        names.update(members(type(value).__name__, type(value)))
    cohort = str(DATA / "cohort.csv")
    printed = command(
        *("fit", cohort, "--covariates", "x1 + x2 + group", "--predict", cohort, "--json"),
        *(f"--{name}={value}" for name, value in columns.items()),
        *("--error-var=x1=0.09", "--error-var=x2=25", "--draws=6", "--sensitivity=x1=0.05,0.09"),
        *("--wald=x1", "--diagnostics", "--compare-models=ph", "--level=0.9", "--times=20"),
        *("--quantiles=0.5", "--horizons=30", "--standardise"),
    )
    exported = {"simex": simex.to_json(), "naive": simex.naive.to_json(), "command": printed}
    exported["length-biased"] = biased.to_json()
    return {
        "names": names,
        "flags": sorted(set(re.findall(r"(?<![\w-])--[a-z][a-z-]+", command("fit", "--help")))),
        "keys": sorted(keys({name: json.loads(text) for name, text in exported.items()})),
        "tables": {
            name: [list(table.index.names), table.astype(float).to_dict("list")]
            for name, table in found.items()
        },
    }


@pytest.mark.parametrize("path", sorted(DATA.glob("released-*.json")), ids=lambda path: path.stem)
def test_the_released_interface_still_holds(path):
    released, now = json.loads(path.read_text()), interface()
    for part in ("names", "flags", "keys"):
        assert not set(released[part]) - set(now[part])
    for name, old in released["names"].items():
        new = now["names"][name]
        positional = [p for p in old if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert [p[0] for p in new[: len(positional)]] == [p[0] for p in positional], name
        by_name = {p[0]: p for p in new}
        for key, kind, default in old:
            _, new_kind, new_default = by_name.pop(key)
            assert new_kind == kind, (name, key)
            allowed = (default, NEW_DEFAULTS.get((key, default), default))
            assert default is None or new_default in allowed, (name, key)
        assert all(default is not None for _, _, default in by_name.values()), name
    for name, (index, columns) in released["tables"].items():
        table = pd.DataFrame(now["tables"][name][1])
        assert (now["tables"][name][0], list(table)[: len(columns)]) == (index, list(columns))
        expected = pd.DataFrame(columns)
        if name in WIDENED and path.stem == "released-0.1.0":
            was = expected.pop("lower"), expected.pop("upper")
            assert ((table["lower"] <= was[0]) & (table["upper"] >= was[1])).all(), name
        np.testing.assert_allclose(table[list(expected)], expected, 1e-6, 1e-9, err_msg=name)


if __name__ == "__main__":
    lines = (
        f' "{part}": {json.dumps(content)}'.replace("]], ", "]],\n  ")
        for part, content in interface().items()
    )
    sys.stdout.write("{\n" + ",\n".join(lines) + "\n}\n")
