"""Version 1 of the format of saved fits and checkpoints: its records, and their fields.

The names here are those in the files, and never change. The classes that hold them in memory are
free to: after moving one, change its ``home``, and after renaming a field, list it in ``renamed``.
A new field goes in ``later``, with the value that stands for it in older files. Any other change
needs a new version, with a migration. `tests/data/format-1` has a sample of every record.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple


class Record(NamedTuple):
    """One kind of record.

    Attributes:
        home: Its class, as `pkgutil.resolve_name` takes it.
        always: The fields that every file has, with spaces between.
        later: Those that older files lack, with what they would have held.
        renamed: From a field's name in a file to its name in the class, where they differ.
    """

    home: str
    always: str
    later: Mapping[str, Any] = {}
    renamed: Mapping[str, str] = {}

    @property
    def fields(self) -> dict[str, str]:
        """From each field's name in a file to its name in the class."""
        return {name: self.renamed.get(name, name) for name in (*self.always.split(), *self.later)}


RECORDS = {
    "fit": Record(
        "jaxlbs.state:FitState",
        "cohort options estimate solver details naive curve warnings stationarity versions "
        "independence",
        {
            "design_kind": None,
            "rivals": (),
            "checkpoint": None,
            "why": None,
            "product_limit": False,
        },
    ),
    "options": Record(
        "jaxlbs.options:Options",
        "covariates time event entry model sampling estimator weights cluster strata subject "
        "offset frequency ties error_var error_cov reliability repeats error_sd validation "
        "validation_data misclassification error_model correction calibration_predictors draws "
        "zetas extrapolant seed noise variance resamples event_value onset date_order "
        "end_of_study time_from_entry origin read dtype memory progress checkpoint",
        {
            "periods": None,
            "missing": "drop",
            "error_var_se": None,
            "competing": None,
            "time_unit": None,
            **dict.fromkeys(["visits", "visit_time", "path", "event_after", "death"]),
        },
    ),
    # The cohort
    "cohort": Record(
        "jaxlbs.inputs.cohort:Cohort",
        "time entry event sampling design_kind x terms variables weights cluster strata "
        "strata_labels rows index rows_read files external_validation additive misclassified "
        "read_as notes subject subject_labels offset ties other_exits validation predictors "
        "recorded",
        {
            "cause": None,
            "cause_labels": (),
            "own_cause": 1,
            "blanks": {},
            "left_out": {},
            "computed": {},
            "inputs": {},
            "period": None,
            "whole": None,
            "stops_in_doubt": False,  # so an older fit goes on giving what it gave
            "time_unit": None,
            "fresh": (),
            "value_labels": {},
            "intervals": None,
            "visits": None,
        },
    ),
    "intervals": Record("jaxlbs.inputs.follow_up.records:Intervals", "after end died"),
    "visits": Record(
        "jaxlbs.inputs.follow_up.records:Visits", "paths stated row time values after_exit is_read"
    ),
    "terms": Record(
        "jaxlbs.inputs.formula.terms:Terms",
        "names groups uses labels parsed spec kept references",
        {"periods": None},
    ),
    "periods": Record("jaxlbs.inputs.formula.terms:Periods", "cuts base active names origin"),
    "formula": Record(
        "jaxlbs.inputs.formula.parsing:ParsedFormula", "variables pieces in_category declared"
    ),
    "additive error": Record(
        "jaxlbs.inputs.measurement.records:AdditiveError",
        "variables cov row_scale columns influence external_influence noise source berkson "
        "instruments shift",
        {"departures": (), "by_level": {}},
    ),
    "error by level": Record(
        "jaxlbs.inputs.measurement.records:ErrorByLevel", "floor slope cross", {"place": None}
    ),
    "misclassification": Record(
        "jaxlbs.inputs.measurement.records:Misclassification",
        "variable labels codes matrix exact influence external_influence source",
    ),
    "shift": Record(
        "jaxlbs.inputs.measurement.records:Shift", "slopes influence external_influence"
    ),
    "validation": Record(
        "jaxlbs.inputs.measurement.records:Validation",
        "variables x strata predictors offset lacking",
    ),
    "validated": Record(
        "jaxlbs.inputs.measurement.records:Validated", "variable recorded pairs by_outcome"
    ),
    # The estimate and the tests
    "estimate": Record(
        "jaxlbs.inference.estimate:Estimate",
        "coef cov influence by_row error_slope variance monte_carlo samples notes reference",
    ),
    "small sample": Record(
        "jaxlbs.inference.small_sample:SmallSample", "influence factor", {"support": None}
    ),
    "support": Record("jaxlbs.inference.support:Support", "pull expected event cluster"),
    "solver": Record("jaxlbs.execution.totals:SolverSummary", "replicates retried failed passes"),
    "stationarity": Record("jaxlbs.inference.stationarity:Stationarity", "z p_value"),
    "independence": Record("jaxlbs.inference.independence:Independence", "z p_value"),
    # Refits, in a fit or in a checkpoint
    "curve": Record(
        "jaxlbs.corrections.refits.curve:Curve",
        "start tally moments influence error_slope covariance resampled",
        {"records": (), "factor": None, "doubts": (), "unsuited": ""},
    ),
    "moments": Record(
        "jaxlbs.corrections.refits.curve:Moments",
        "group total square joint waiting",
        {"pairs": None},
    ),
    "resampled": Record("jaxlbs.corrections.refits.curve:Resampled", "draws done total"),
    "H": Record(
        "jaxlbs.corrections.refits.curve:BaselineSums", "request done tally sums influence used"
    ),
    # The likelihood
    "likelihood among entrants": Record(
        "jaxlbs.corrections.likelihood.baseline:Details",
        "risk_sets heights slopes error_slopes influence knots shares at in_error",
    ),
    "expected risk sets": Record(
        "jaxlbs.core.likelihood.breslow:RiskSets", "stratum start stop events risk"
    ),
    "likelihood parameters": Record(
        "jaxlbs.core.likelihood.records:Parameters",
        "coef log_rate law rivals listed",
        {"paths": None},
    ),
    "path parameters": Record(
        "jaxlbs.core.likelihood.records:PathParameters",
        "mean shape root log_error_sd",
        {"skew": None},
    ),
    "rival parameters": Record("jaxlbs.core.likelihood.records:Cause", "coef log_rate"),
    "skew-normal law": Record(
        "jaxlbs.core.likelihood.laws.skew_normal:CovariateLaw",
        "mean spread cut skew root centre logit",
    ),
    "listed laws": Record("jaxlbs.core.likelihood.laws.listed:Laws", "categories numbers"),
    "stretched law": Record(
        "jaxlbs.core.likelihood.laws.listed:NumberLaw", "mean log_scale skew stretch"
    ),
    "likelihood": Record(
        "jaxlbs.storage.format1.old_likelihood:OldLikelihood", "knots spline influence shares rises"
    ),
}


def upgraded(name: str, fields: dict[str, Any]) -> dict[str, Any]:
    """A record's fields, still as JSON, with any that older files kept elsewhere put in place."""
    if name != "fit":
        return fields
    # Until 0.5 every estimate had the field `rises`, which only the likelihood of 0.2 filled in.
    rises = fields["estimate"]["fields"].pop("rises", None)
    if rises is not None:
        fields["details"]["fields"]["rises"] = rises
    return fields
