"""The figures that `--figure` writes to files."""

import functools
from collections.abc import Callable
from typing import Any

from jaxlbs.cli.request import Request, figure_kind
from jaxlbs.cli.sections import Section, of_cause
from jaxlbs.errors import DataError
from jaxlbs.pooling import Pooled
from jaxlbs.reporting import markup
from jaxlbs.reporting.figures import effects, pictures
from jaxlbs.result import Fit


def contents(fit: Fit | Pooled, request: Request, sections: list[Section]) -> dict[str, bytes]:
    """By path. A figure is that of a further result, or else one that every fit has."""
    drawn = {section.key: section for section in sections if section.draw}
    found = {}
    for name, path in request.figures:
        if name in drawn:
            draw = drawn[name].draw
            height = drawn[name].height
        else:
            draw, height = _own(of_cause(fit, request)[0], name, request)
        assert draw is not None
        found[path] = pictures.file_content(draw, height, figure_kind(path))
    return found


def _own(fit: Any, name: str, request: Request) -> tuple[Callable[..., Any], float]:
    level = request.level or 0.95
    if name == "coefficients":
        draw = functools.partial(fit.plot_coefficients, level=level)
        return draw, effects.forest_height(fit._state)
    if name == "history":
        asked = {"visits": request.predict_visits, "given": request.given, "level": level}
        return functools.partial(fit.plot_history, request.predict, **asked), 1.5 * markup.HEIGHT
    draws = {
        "transformation": functools.partial(fit.plot_transformation, level=level),
        "stationarity": fit.plot_stationarity,
        "simex": functools.partial(fit.plot_simex, request.term, level=level),
        "over_time": functools.partial(fit.plot_over_time, request.term, level=level),
    }
    if name not in draws:
        raise DataError(
            f"There is no figure {name!r} here. Incidences need --competing, and curves at most 12 "
            "rows of --predict."
        )
    return draws[name], markup.HEIGHT
