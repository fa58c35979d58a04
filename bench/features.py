"""Every public method and command, beside R: python bench/features.py [N ...] [--only NAME ...]

Each size draws a new cohort of `biobank.py`, with a skewed marker or a normal one. It is fitted
without error and by the default correction, each in a process of its own, and every feature is
called once. A first process, from an empty cache of programs, only fits. Times are in seconds and
in Cox fits: R's `coxph` of the same rows, without robust errors. Features that refit are left out
beyond 5,000 rows, unless they are named; and beyond 50,000, so are the cohorts of
`visit_cohorts.py`. The rows go to bench/results/features.csv.
"""

import argparse
import json
import resource
import secrets
import shutil
import sys
import tempfile
import warnings
from pathlib import Path
from time import perf_counter

import biobank
import pandas as pd
import peers

FORMULA = f"marker + {biobank.OTHERS}"
TIMES = [60, 70]
AVERAGE = {"given": 55, "population": "cohort"}
ROWS_FOR_REFITS = 5_000
ROWS_FOR_VISITS = 50_000
AT_VISITS = ("markers", "onsets")
PEERS = {
    "predict_survival": "survfit",
    "predict_quantile": "survfit",
    "plot_survival": "survfit",
    "test_model": "cox.zph",
    "plot_over_time": "cox.zph",
    "martingale_residuals": "martingale",
    "influence_residuals": "dfbeta",
    "performance": "concordance",
}


def methods(fit, new, saved):
    """Those of every fit, with the quickest first."""
    import jaxlbs

    return {
        "table": fit.table,
        "print": lambda: repr(fit),
        "conf_int": fit.conf_int,
        "to_csv": fit.to_csv,
        "to_dict": fit.to_dict,
        "to_json": fit.to_json,
        "describe": fit.describe,
        "contrast": lambda: fit.contrast({"marker": [6]}, {"marker": 5}),
        "wald_test": fit.wald_test,
        "test_terms": fit.test_terms,
        "influence_residuals": fit.influence_residuals,
        "side_by_side": lambda: jaxlbs.side_by_side({"a": fit, "b": fit.naive}),
        "predict_survival": lambda: fit.predict_survival(new, TIMES),
        "predict_survival, whole curves": lambda: fit.predict_survival(new),
        "predict_survival, measured": lambda: fit.predict_survival(new, TIMES, measured=True),
        "predict_incidence": lambda: fit.predict_incidence(new, TIMES),
        "predict_quantile": lambda: fit.predict_quantile(new, 0.1),
        "predict_restricted_mean": lambda: fit.predict_restricted_mean(new, TIMES),
        "transformation": fit.transformation,
        "standardised_contrast": lambda: fit.standardised_contrast(
            [10], shift={"marker": -1}, from_entry=True
        ),
        "standardised_survival": lambda: fit.standardised_survival(TIMES, **AVERAGE),
        "standardised_incidence": lambda: fit.standardised_incidence(TIMES, **AVERAGE),
        "performance": lambda: fit.performance([5]),
        "martingale_residuals": fit.martingale_residuals,
        "test_model": fit.test_model,
        "test_functional_form": fit.test_functional_form,
        "plot_coefficients": fit.plot_coefficients,
        "plot_effect": lambda: fit.plot_effect("marker"),
        "plot_survival": lambda: fit.plot_survival(new),
        "plot_incidence": lambda: fit.plot_incidence(new),
        "plot_transformation": fit.plot_transformation,
        "plot_stationarity": fit.plot_stationarity,
        "plot_over_time": fit.plot_over_time,
        "to_html": fit.to_html,
        "save": lambda: fit.save(saved),
    }


def of_a_correction(fit):
    return {
        "plot_simex": fit.plot_simex,
        "error_derivative": fit.error_derivative,
        "with_extrapolant": lambda: fit.with_extrapolant("linear"),
    }


def refits(fit, data, is_corrected):
    """Those that are further fits by their nature."""
    import jaxlbs

    def again(table=data, **options):
        error = biobank.ERROR if is_corrected else {}
        return jaxlbs.fit(table, FORMULA, **biobank.COLUMNS, **error, **options)

    def pooled():
        other = again(data.assign(z1=data["z1"].mask(data.index % 10 == 0, 0)))
        return jaxlbs.pool([fit, other]).table()

    found = {"compare_models": fit.compare_models, "a second fit, and pool": pooled}
    if not is_corrected:
        found["a fit with strata, and test_strata"] = lambda: again(
            data.assign(site=data.index % 3), strata="site"
        ).test_strata()
        return found
    return found | {
        "with_draws": lambda: fit.with_draws(fit.solver.replicates + 11),
        "compare_corrections": fit.compare_corrections,
        "plot_corrections": fit.plot_corrections,
        "tipping_point": lambda: fit.tipping_point("marker"),
        "sensitivity": lambda: jaxlbs.sensitivity(
            data, FORMULA, **biobank.COLUMNS, error_var={"marker": [0.3, 0.5]}
        ),
    }


def of_volunteers(data, kind, saved, only):
    """Fit them, and give the features."""
    import jaxlbs

    is_corrected = kind == "default"
    fit = jaxlbs.fit(data, FORMULA, **biobank.COLUMNS, **(biobank.ERROR if is_corrected else {}))
    features = methods(fit, data.head(2).drop(columns="marker_again"), saved)
    features |= of_a_correction(fit) if is_corrected else {}
    if only or len(data) <= ROWS_FOR_REFITS:
        features |= refits(fit, data, is_corrected)
    return features


def of_visits(cohort, kind, saved, _):
    """The same for a cohort that is seen at visits. Features that it refuses are left out."""
    import jaxlbs

    data, formula, options = cohort
    fit = jaxlbs.fit(data, formula, **options)
    features = {"print": lambda: repr(fit), "to_html": fit.to_html, "save": lambda: fit.save(saved)}
    if kind == "onsets":
        return features | {
            "predict_incidence": lambda: fit.predict_incidence(data.head(2), [80, 90], given=70),
            "standardised_contrast": lambda: fit.standardised_contrast(
                [85], shift={"w": -1}, given=70, population="cohort", cause=True
            ),
        }
    history = {"new": data.head(1), "visits": options["visits"].query("id == 0")}
    return features | {
        "predict_survival": lambda: fit.predict_survival(**history, times=[82]),
        "plot_history": lambda: fit.plot_history(**history),
    }


def in_child(folder, kind, *only):
    """Print the seconds of each feature, and the sizes in GB."""
    started = perf_counter()
    import jaxlbs

    warnings.simplefilter("ignore", jaxlbs.FitWarning)
    at_visits = kind in AT_VISITS
    data = pd.read_pickle(Path(folder, f"{kind if at_visits else 'cohort'}.pickle"))
    saved = Path(folder, f"{kind}.jaxlbs")
    features = (of_visits if at_visits else of_volunteers)(data, kind, saved, only)
    found = {"import and fit": perf_counter() - started}
    for name, feature in features.items():
        if name in only or not only:
            started = perf_counter()
            feature()
            found[name] = perf_counter() - started
    found["peak memory, GB"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    if saved.exists() and not at_visits:
        found["saved file, over the table"] = saved.stat().st_size / data.memory_usage().sum()
    print(json.dumps(found))


def commands(folder, kind):
    saved = Path(folder, f"{kind}.jaxlbs")
    if kind in AT_VISITS:
        return {"jaxlbs load": ["load", saved]}
    flags = [part for role, name in biobank.COLUMNS.items() for part in (f"--{role}", name)]
    flags += ["--repeats", "marker=marker,marker_again"] * (kind == "default")
    return {
        "jaxlbs fit": ["fit", Path(folder, "cohort.csv"), "--covariates", FORMULA, *flags],
        "jaxlbs load": ["load", saved],
        "jaxlbs side-by-side": ["side-by-side", f"a={saved}", f"b={saved}"],
    }


def measure(n, only, folder):
    import visits_speed  # with jaxlbs, whose import a child must time

    seed = secrets.randbits(32)
    data = biobank.cohort(n, seed, skewed=seed % 2)
    data.to_csv(Path(folder, "cohort.csv"), index=False)
    data.to_pickle(Path(folder, "cohort.pickle"))
    in_r = {}
    if shutil.which("Rscript"):
        script = Path(__file__).with_suffix(".R")
        ran = peers.run_process(["Rscript", script, Path(folder, "cohort.csv"), FORMULA])
        in_r = json.loads(ran.output)
    rows = []
    kinds = ["no error", "default"]
    for kind in AT_VISITS if n <= ROWS_FOR_VISITS else ():
        pd.to_pickle(getattr(visits_speed, kind)(n), Path(folder, f"{kind}.pickle"))
        kinds.append(kind)
    for kind in kinds:
        cache = peers.with_cache(Path(folder, f"{kind} cache"))
        child = [sys.executable, __file__, "--child", folder, kind]
        cold = json.loads(peers.run_process([*child, "nothing"], cache).output)
        found = {"import and fit, empty cache": cold["import and fit"]}
        found |= json.loads(peers.run_process([*child, *only], cache).output)
        for name, flags in commands(folder, kind).items() if not only else ():
            found[name] = peers.run_process([sys.executable, "-m", "jaxlbs", *flags], cache).seconds
        for name, value in found.items():
            row = {"rows": n, "seed": seed, "fit": kind, "feature": name, "value": value}
            if in_r and kind not in AT_VISITS and not name.startswith(("peak", "saved")):
                peer = PEERS.get(name)
                row |= {"in Cox fits": value / in_r["coxph"], "peer": peer}
                row["over its peer"] = peer and value / max(in_r[peer], 1e-6)
            rows.append(row)
    return rows


def keep(table):
    """Its rows take the place of any earlier ones of that size."""
    path = Path(__file__).parent / "results" / "features.csv"
    if path.exists():
        earlier = pd.read_csv(path)
        table = pd.concat([earlier[~earlier["rows"].isin(table["rows"])], table])
    table.sort_values("rows", kind="stable").to_csv(path, index=False, float_format="%.3g")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[500, 50_000, 500_000])
    parser.add_argument("--only", nargs="+", default=[], metavar="NAME")
    given = parser.parse_args()
    for n in given.sizes:
        with tempfile.TemporaryDirectory() as folder:
            table = pd.DataFrame(measure(n, given.only, folder))
        print(table.to_string(index=False, float_format="{:.2f}".format), flush=True)
        if not given.only:
            keep(table)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        in_child(*sys.argv[2:])
    else:
        main()
