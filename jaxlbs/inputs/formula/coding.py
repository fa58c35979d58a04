"""Learning from the cohort how a formula's terms are coded."""

import ast
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxlbs.common.arrays import Floats, Indices
from jaxlbs.common.wording import listing, show
from jaxlbs.errors import DataError
from jaxlbs.inputs import limits
from jaxlbs.inputs.formula.parsing import PLACEHOLDER, ParsedFormula
from jaxlbs.inputs.formula.terms import CONTEXT, Terms, placeholder_frame, quiet_formulaic


def build_terms(
    parsed: ParsedFormula, variables: pd.DataFrame, strata: Indices | None, notes: list[str]
) -> tuple[Terms, Floats]:
    """Learn the coding from the cohort's variables. The matrix may hold non-finite values."""
    labels = {}
    for name, dtype in zip(variables.columns, variables.dtypes, strict=True):
        if isinstance(dtype, pd.CategoricalDtype):
            labels[name] = tuple(dtype.categories.tolist())
        elif name in parsed.declared:
            found = np.unique(variables[name].to_numpy())
            whole = (found == found.round()).all() and np.abs(found).max() < 2**53
            labels[name] = tuple((found.astype(np.int64) if whole else found).tolist())
    for name, known in labels.items():
        _check_size(len(known) - 1, len(variables))
        if len(known) == 1:
            raise DataError(
                f"Column {show(name)} is constant: every row used is {show(known[0])}. "
                "Remove it from the covariates."
            )
    if parsed.is_plain and not labels:
        _check_size(len(parsed.variables), len(variables))
        own = {name: (i,) for i, name in enumerate(parsed.variables)}
        terms = Terms(tuple(own), own, own, labels, parsed)
        return terms, terms.evaluate(variables)
    terms = _from_formula(parsed, variables, labels, _fixed_in_strata(variables, strata), notes)
    x = terms.evaluate(variables)
    _check_row_by_row(terms, variables, x)
    return terms, x


def _check_size(columns: int, rows: int) -> None:
    cure = "Is an identifier or a measurement coded as categories?"
    limits.check_limit(columns, limits.MAX_TERMS, "terms", cure)
    limits.check_cells(rows, columns, cure)


def _from_formula(
    parsed: ParsedFormula,
    variables: pd.DataFrame,
    labels: Mapping[str, tuple[Hashable, ...]],
    fixed: set[str],
    notes: list[str],
) -> Terms:
    with quiet_formulaic(parsed):
        from formulaic import Formula

        # H holds the intercept, so categories are always coded against a reference.
        whole: Any = Formula(" + ".join(parsed.pieces) + " + 1", _ordering="none")
        held = _held_by_strata(parsed, whole, fixed)
        ordered = sorted(dict.fromkeys([*held, *whole]), key=lambda term: term.degree)
        widths = [
            np.prod([max(len(labels.get(name, ())) - 1, 1) for name in _inputs(parsed, term)])
            for term in ordered[1:]
        ]
        _check_size(int(np.sum(widths, dtype=float)), len(variables))
        data = placeholder_frame(parsed, variables, labels)
        spec = (
            Formula(ordered)
            .get_model_matrix(data, context=CONTEXT, na_action="ignore", output="numpy")
            .model_spec
        )
        _check_sums(parsed, whole)
    if written := [parsed.restore(str(term)) for term in whole if term in held]:
        notes.append(
            f"The strata hold the effect of {listing(written)}, so only its interactions get "
            "terms. Write them with ':' in place of '*'."
        )
    own = {term: at for term, at in list(spec.term_indices.items())[1:] if term not in held}
    kept = [i for positions in own.values() for i in positions]
    names = tuple(parsed.restore(spec.column_names[i]) for i in kept)
    if not names:
        raise DataError("The formula has no terms. Name at least one covariate.")
    _check_size(len(names), len(variables))
    groups = {}
    uses: dict[str, tuple[int, ...]] = dict.fromkeys(parsed.variables, ())
    for term, positions in own.items():
        columns = groups[parsed.restore(str(term))] = tuple(map(kept.index, positions))
        for name in _inputs(parsed, term):
            uses[name] += columns
    if unused := [name for name, columns in uses.items() if not columns]:
        raise DataError(
            f"The formula names {listing(unused)} but keeps no term of it, as '-' removes a term. "
            "Write I(a - b) for a difference."
        )
    return Terms(
        names, groups, uses, labels, parsed, spec, tuple(kept), _references(parsed, spec, names)
    )


def _check_sums(parsed: ParsedFormula, formula: Any) -> None:
    """NumPy takes the sum of two conditions for their 'or', where R counts those that hold."""
    for code in {factor.expr for term in formula for factor in term.factors}:
        for node in ast.walk(ast.parse(code)):
            is_sum = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add)
            if (
                is_sum
                and sum(isinstance(part, ast.Compare) for part in ast.iter_child_nodes(node)) > 1
            ):
                raise DataError(
                    f"In {show(parsed.restore(code))}, '+' between conditions could mean a count "
                    "or an 'or'. Write 1*(...) + 1*(...) for the first, and '|' for the second."
                )


def _fixed_in_strata(variables: pd.DataFrame, strata: Indices | None) -> set[str]:
    """The variables that have one value in each stratum. A cohort is sorted by stratum."""
    if strata is None:
        return set()
    within = np.diff(strata) == 0
    codes = {str(name): pd.factorize(column)[0] for name, column in variables.items()}
    return {name for name, values in codes.items() if not np.diff(values)[within].any()}


def _held_by_strata(parsed: ParsedFormula, formula: Any, fixed: set[str]) -> list[Any]:
    """The parts of interactions that each stratum's H holds, as one H holds the intercept.

    They are coded with the rest and then dropped, so that no other column stands in for them.
    """
    held = []
    for term in formula:
        parts = [one for one in term.factors if set() < _inputs(parsed, one) <= fixed]
        if 0 < len(parts) < len(term.factors):
            held.append(type(term)(parts))
    return held


def _references(
    parsed: ParsedFormula, spec: Any, names: Sequence[str]
) -> tuple[tuple[str, Hashable], ...]:
    """Each factor that is coded against one of its categories, with that category."""
    found = []
    contrasts = spec.factor_contrasts  # not gone through itself: its order varies between processes
    for factor in (one for term in spec.terms for one in term.factors if one in contrasts):
        text = parsed.restore(str(factor))
        state = contrasts[factor]
        if any(f":{text}[T." in f":{name}" for name in names):
            coded = set(state.contrasts.get_coding_column_names(state.levels, reduced_rank=True))
            alone = re.fullmatch(rf"C\(({PLACEHOLDER.pattern})(,.*)?\)", str(factor))
            name = parsed.restore(alone[1]) if alone else text
            found += [(name, level) for level in state.levels if level not in coded]
    return tuple(dict.fromkeys(found))


def _inputs(parsed: ParsedFormula, term: object) -> set[str]:
    return {parsed.variables[int(number)] for number in PLACEHOLDER.findall(str(term))}


def _check_row_by_row(terms: Terms, variables: pd.DataFrame, x: Floats) -> None:
    """Refuse a term like x - x.mean(), which would mean something else on other rows."""
    if terms.parsed.is_plain or not np.isfinite(x).all():
        return
    some = np.arange(len(x))[:: max(2, len(x) // 50)][::-1]
    size = np.abs(x).max(axis=0)
    for rows in (np.concatenate([some, np.zeros(3 * len(some), int)]), np.array([0, 0])):
        moved = ~(np.abs(terms.evaluate(variables.iloc[rows]) - x[rows]) <= 1e-8 * size).all(axis=0)
        if moved.any():
            raise DataError(
                f"The term {show(terms.names[moved.argmax()])} depends on other rows than its "
                "own, so it cannot be rebuilt for new values. Use center() or scale(), or "
                "compute the column first."
            )
