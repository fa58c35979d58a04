"""Fits from before 0.5 whose formula has exp10(x), which then meant x to the tenth power."""

import dataclasses
import re

from jaxlbs.state import FitState

_CALL = re.compile(r"(?<![\w.])exp10\(")
_FIT_AGAIN = (
    "When this fit was saved, exp10(x) in a formula was x to the tenth power, not ten to the power "
    "x. Its numbers and predictions keep that meaning. If you meant the other, fit it again."
)


def with_its_meaning(state: FitState) -> FitState:
    """The fit with each such call as a power, and a warning. Its terms keep their names."""
    cohort = state.cohort
    parsed = cohort.terms.parsed
    release = tuple(map(int, re.findall(r"\d+", (state.versions or {}).get("jaxlbs", "0"))))
    if release >= (0, 5) or not any(map(_CALL.search, [*parsed.pieces, *cohort.computed])):
        return state
    parsed = dataclasses.replace(parsed, pieces=list(map(_as_power, parsed.pieces)))
    cohort = dataclasses.replace(
        cohort,
        terms=dataclasses.replace(cohort.terms, parsed=parsed),
        # New rows must then hold such a variable themselves.
        computed={name: own for name, own in cohort.computed.items() if not _CALL.search(name)},
    )
    return dataclasses.replace(
        state,
        cohort=cohort,
        naive=state.naive and with_its_meaning(state.naive),
        rivals=tuple(map(with_its_meaning, state.rivals)),
        warnings=(*state.warnings, _FIT_AGAIN),
    )


def _as_power(piece: str) -> str:
    while call := _CALL.search(piece):
        end = call.end()
        while piece.count("(", call.start(), end) > piece.count(")", call.start(), end):
            end += 1
        piece = f"{piece[: call.start()]}np.power({piece[call.end() : end - 1]}, 10){piece[end:]}"
    return piece
