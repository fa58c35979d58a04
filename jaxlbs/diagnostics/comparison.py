"""Every correction that applies to a fit, side by side."""

import pandas as pd

from jaxlbs import corrections
from jaxlbs.common.memo import once
from jaxlbs.diagnostics.warnings import about_estimate
from jaxlbs.errors import ConvergenceError, DataError, warn
from jaxlbs.options import check_level
from jaxlbs.state import FitState


def compare_corrections(state: FitState, level: float) -> pd.DataFrame:
    check_level(level)
    if state.naive is None:
        raise DataError("There is no error to correct in this fit. State one, as in `error_var`.")
    tables = {}
    left_out = {}
    for name, found in {"naive": state.naive, **_alternatives(state)}.items():
        own = state if found is None else found
        if isinstance(own, Exception):
            left_out[name] = str(own)
            if isinstance(own, ConvergenceError):
                warn(f"With {name} there is no estimate. {own}")
            continue
        if own is not state and own is not state.naive:
            warn(*(f"With {name}: {message}" for message in about_estimate(own)))
        estimate = own.estimate
        assumes = corrections.of(own).describe(own).assumes
        lower, upper = estimate.interval(level)
        columns = {"coef": estimate.coef, "se": estimate.se, "lower": lower, "upper": upper}
        columns |= {"p_value": estimate.p_value()}
        tables[name] = pd.DataFrame(columns, state.terms).assign(assumes=assumes)
    table = pd.concat(tables, names=["correction"])
    table.attrs["left_out"] = left_out
    return table


@once
def _alternatives(state: FitState) -> dict[str, FitState | Exception | None]:
    """None stands for the fit itself, and errors lose their frames, so that it can be freed."""
    return {
        name: type(own)(str(own)) if isinstance(own, Exception) else None if own is state else own
        for name, own in corrections.alternatives(state).items()
    }
