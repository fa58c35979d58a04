"""The command's flags. None has a default or a list of choices: those belong to `jaxlbs.fit`."""

import argparse
from collections.abc import Callable
from typing import Any

from jaxlbs._version import __version__
from jaxlbs.cli.values import (
    Collect,
    ColumnOrPaths,
    Joined,
    OneOrNamed,
    Several,
    models,
    named,
    named_file,
    names,
    number,
    number_or_name,
    numbers,
    table_file,
    weighted_term,
)

_EXTRAPOLANTS = "linear, quadratic, cubic, rational or auto"
_EXAMPLE = """\
example:
  jaxlbs fit cohort.csv --time lenfol --event fstat --entry los \\
      --covariates "bmi + diasbp" --error-var bmi=4
"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(
            allow_abbrev=False,  # an abbreviation would stop working when a flag is added
            argument_default=argparse.SUPPRESS,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            **options,
        )


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jaxlbs",
        description="Survival regression for prevalent cohorts with covariate measurement error.",
        epilog=_EXAMPLE,
    )
    parser.add_argument("--version", action="version", version=f"jaxlbs {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands", required=True)
    demo = "set the truth beside naive and corrected fits of a simulated cohort"
    commands.add_parser("demo", help=demo, description=f"{demo.capitalize()}.")
    fit = commands.add_parser(
        "fit",
        help="fit a transformation model to a file",
        description="Fit a transformation model, and correct it for measurement error.",
        usage="jaxlbs fit FILE --time COLUMN [--event COLUMN] [--covariates FORMULA] [options]",
        epilog=_EXAMPLE,
    )
    for add in _OF_THE_FIT:
        add(fit)
    about = "report on a saved fit, predict from it or add draws to it"
    load = commands.add_parser("load", help=about, description=f"{about.capitalize()}.")
    load.add_argument("data", metavar="FILE", help="what --save wrote")
    load.add_argument("--draws", metavar="B", type=int, help="add SIMEX draws, up to this total")
    load.add_argument("--extrapolant", help=_EXTRAPOLANTS)
    for command in (fit, load):
        for add in _OF_ITS_RESULTS:
            add(command)
    about = "combine saved fits to imputed tables, by Rubin's rules"
    pool = commands.add_parser("pool", help=about, description=f"{about[0].upper()}{about[1:]}.")
    pool.add_argument("data", metavar="FILE", nargs="+", help="what --save wrote")
    for add in (_tests, _effects, _prediction, _figures):
        add(pool)
    about = "set saved fits in one table"
    several = commands.add_parser("side-by-side", help=about, description=f"{about.capitalize()}.")
    several.add_argument("data", metavar="[HEAD=]FILE", nargs="+", help="what --save wrote")
    several.add_argument("--level", type=number, help="of the intervals, such as 0.9")
    _files(several)
    return parser


def fit_help() -> str:
    """The help of every flag of `jaxlbs fit`."""
    parser = _Parser()
    for add in (*_OF_THE_FIT, *_OF_ITS_RESULTS):
        add(parser)
    return parser.format_help()


def _cohort(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("the cohort").add_argument
    add("data", metavar="FILE", help="the cohort's table, or - for standard input")
    add("--covariates", metavar="FORMULA", help='such as "bmi + C(sex)"; without it, a curve')
    add(
        "--time",
        metavar="COLUMN",
        required=True,
        action=Several,
        help="time from onset to the event or censoring; repeat for the first that is filled",
    )
    add("--event", metavar="COLUMN", help="whether the event was seen; without it, all were")
    add("--entry", metavar="COLUMN", help="time from onset to entry into the study")
    add("--competing", metavar="VALUE", action="append", help="the code of a competing cause")
    add("--weights", metavar="COLUMN", help="sampling weights")
    add("--cluster", metavar="COLUMN", help="groups of rows that are not independent")
    add(
        "--strata",
        metavar="COLUMN",
        action=Several,
        help="groups with their own baselines; repeat to cross",
    )
    add("--subject", metavar="COLUMN", help="whose row it is, when covariates change over time")
    add("--offset", metavar="COLUMN", help="added to the linear predictor")
    add("--frequency", metavar="COLUMN", help="how many rows each row stands for")


def _visits(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("a cohort that is seen at visits").add_argument
    add("--visits", metavar="FILE", help="a table of readings, with a row for each visit")
    add("--visit-time", metavar="COLUMN", help="when each visit was, counted as --time is")
    add("--event-after", metavar="COLUMN", help="the event lies after this, and by --time")
    add(
        "--death",
        metavar="COLUMN",
        nargs="+",
        type=names,
        action=Joined,
        help="with --event-after: the end of follow-up for death, and its flag",
    )


def _model(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("the model").add_argument
    add("--model", type=number_or_name, help="ph (proportional hazards), po (odds), or any r >= 0")
    add("--sampling", help="left-truncated, length-biased or right-censored")
    add("--estimator", help="under length-biased sampling: composite, weighted or as-printed")
    add("--ties", help="efron as in R, or breslow")
    add(
        "--periods",
        metavar="TERM=T,T",
        type=named(numbers, last=True),
        action=Collect,
        help="let its effect change at these times",
    )
    add("--missing", help="auto; or drop rows with blank covariates, or model them")


def _error(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group(
        "measurement error", "Give a NAME=... flag once for each covariate that has error."
    ).add_argument

    def add_named(flag: str, value: str, convert: Callable[[str], object], text: str) -> None:
        add(flag, metavar=f"NAME={value}", type=named(convert), action=Collect, help=text)

    add_named("--error-var", "VARIANCE", number, "the variance of the error")
    add_named("--error-var-se", "SE", number, "its standard error, if another study estimated it")
    add_named("--reliability", "SHARE", number, "the true variance over the observed variance")
    add_named(
        "--error-sd", "SD", str, "the error's standard deviation, or the column of each row's"
    )
    add_named("--repeats", "COLUMN,COLUMN", names, "repeated measurements")
    add_named("--validation", "COLUMN", str, "the true value, where it is known")
    add("--validation-data", metavar="FILE", help="an external sample, with true values or repeats")
    add(
        "--error-model",
        metavar="[NAME=]MODEL",
        action=OneOrNamed,
        help="classical, linear or berkson",
    )
    add("--error-cov", metavar="FILE", help="the errors' covariance, as a labelled matrix")
    add_named(
        "--misclassification",
        "FILE",
        str,
        "a labelled matrix of P(recorded | true): rows are recorded, columns true",
    )


def _correction(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("correction and standard errors").add_argument
    add(
        "--correction",
        help="auto, likelihood-simex, likelihood, simex, calibration or conditional-score",
    )
    add("--calibration-predictors", metavar="FORMULA", help="further predictors of true values")
    add("--draws", metavar="B", type=int, help="SIMEX draws at each zeta")
    add("--zetas", metavar="0,0.5,...", type=numbers, help="the amounts of added error")
    add("--extrapolant", help=_EXTRAPOLANTS)
    add("--seed", type=int, help="fixes the random draws")
    add("--variance", help="adjusted, sandwich, small-sample, jackknife or bootstrap")
    add("--resamples", metavar="N", type=int, help="the number of bootstrap resamples")


def _reading(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("reading the file").add_argument
    add("--event-value", metavar="VALUE", action="append", help="a code that means an event")
    add("--onset", metavar="COLUMN", help="the date of onset, when entry and time are dates")
    add("--date-order", metavar="ORDER", help="dmy, mdy or ymd")
    add("--end-of-study", metavar="DATE", help="the exit of censored rows whose date is blank")
    add("--time-from-entry", action="store_true", help="--time is counted from entry, not onset")
    add("--time-unit", metavar="UNIT", help="what dates become: days, weeks, months or years")
    add("--origin", metavar="TIME", type=number, help="count time from here")
    add(
        "--read",
        metavar="KEY=VALUE",
        type=named(str),
        action=Collect,
        help="sheet, encoding, separator, decimal, header, missing, not_missing, checked or fresh",
    )


def _tests(fit: argparse.ArgumentParser) -> Callable[..., Any]:
    add = fit.add_argument_group("further results").add_argument
    several: dict[str, Any] = {"nargs": "+", "action": "append"}
    add("--wald", metavar="TERM", **several, help="test that these terms are all 0")
    add(
        "--contrast",
        metavar="TERM=WEIGHT",
        type=weighted_term,
        **several,
        help="test that this weighted sum of coefficients is 0",
    )
    add("--level", type=number, help="of the intervals in further results and tables, such as 0.9")
    add(
        "--test-strata",
        action="store_true",
        help="test that the strata have one curve: the log-rank",
    )
    add("--test-terms", action="store_true", help="test each term, each bend and any periods")
    add("--effect", metavar="NAME", help="the ratio along this variable, against any --reference")
    add(
        "--forest",
        metavar="TERM=STEP",
        type=weighted_term,
        nargs="*",
        help="ratios, per any steps named",
    )
    add("--diagnostics", action="store_true", help="test the functional form and the model")
    return add


def _further(fit: argparse.ArgumentParser) -> None:
    add = _tests(fit)
    add("--describe", metavar="BY", nargs="?", const="", help="the cohort's table, by any variable")
    add(
        "--sensitivity",
        metavar="NAME=SIZE,SIZE",
        type=named(numbers),
        action=Collect,
        help="refit at these sizes of a stated --error-var or --reliability",
    )
    add("--compare-models", metavar="ph,0.5,po", type=models, help="score these values of r")
    add("--compare-corrections", action="store_true", help="every correction, side by side")


def _effects(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("effects").add_argument
    values: dict[str, Any] = {
        "metavar": "NAME=VALUE",
        "type": named(number_or_name),
        "action": Collect,
    }
    add("--at", **values, help="with --standardise or --measure, give everyone this value")
    add("--shift", **values, help="beside --at: move everyone's own value by so much")
    add("--reference", **values, help="the value to compare with")
    add("--ratios", metavar="FILE", help="the ratio of each row of this table to the --reference")
    add(
        "--measure",
        help="of --at against --reference: risk-difference, risk-ratio or restricted-mean",
    )
    add(
        "--from-entry",
        action="store_true",
        help="a standardised result counts --times from each entry",
    )
    add("--population", help="to average over: source or cohort")
    add(
        "--cause", metavar="VALUE", help="the competing cause that effects and --performance are of"
    )


def _judging(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("how well it predicts").add_argument
    add(
        "--performance",
        metavar="T,T",
        type=numbers,
        help="judge its risks within these times of entry",
    )
    add("--test-data", metavar="FILE", help="on this table")
    add("--folds", metavar="K", type=int, help="by cross-validation")


def _prediction(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("prediction").add_argument
    add("--predict", metavar="FILE", help="survival curves for the rows of this table")
    add("--times", metavar="T,T", type=numbers, help="where to evaluate the curves")
    add("--given", metavar="TIME", type=number_or_name, help="a time survived to, or its column")
    add(
        "--path",
        metavar="COLUMN",
        action=ColumnOrPaths,
        help="from when each row holds, for covariates that change; or in a fit, as NAME=PATH, how "
        "a variable of --visits moves: line, level or last",
    )
    add("--predict-visits", metavar="FILE", help="the visits so far of those to --predict for")
    add("--measured", action="store_true", help="the rows hold noisy readings, not true values")
    add("--band", action="store_true", help="limits that hold at all the times at once")
    add("--product-limit", action="store_true", help="without covariates, Kaplan-Meier's curve")
    add("--quantiles", metavar="P,P", type=numbers, help="times by which these shares have failed")
    add("--horizons", metavar="T,T", type=numbers, help="restricted means up to these times")
    add("--standardise", action="store_true", help="the curve averaged over the population")


def _running(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("running").add_argument
    add("--dtype", help="float64 or float32")
    add("--memory", metavar="GB", type=number, help="the memory budget of the batched solve")
    add("--checkpoint", metavar="FILE", help="keep SIMEX's work here, and go on from it")


def _figures(fit: argparse.ArgumentParser) -> Callable[..., Any]:
    add = _files(fit)
    add(
        "--figure",
        metavar="[NAME=]FILE",
        type=named_file,
        action="append",
        help="draw the figure of that name: a .png, .pdf, .svg, .eps, .tiff or .jpg file",
    )
    add("--term", metavar="TERM", help="the one that the figures simex and over_time show")
    return add


def _output(fit: argparse.ArgumentParser) -> None:
    add = _figures(fit)
    add("--save", metavar="FILE", help="write the whole fit, rows included, for `jaxlbs load`")
    add("--progress", action=argparse.BooleanOptionalAction, help="show a progress bar")


def _files(fit: argparse.ArgumentParser) -> Callable[..., Any]:
    add = fit.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object in place of the report")
    add("--report", metavar="FILE", help="write a self-contained HTML page")
    add(
        "--table",
        metavar="[NAME=]FILE",
        type=table_file,
        action="append",
        help="write the coefficients, or the table of that name: CSV, or a .tex or .html file",
    )
    return add


_Group = Callable[[argparse.ArgumentParser], object]
_OF_THE_FIT: tuple[_Group, ...] = _cohort, _visits, _model, _error, _correction, _reading, _running
_OF_ITS_RESULTS: tuple[_Group, ...] = _further, _effects, _prediction, _judging, _output
