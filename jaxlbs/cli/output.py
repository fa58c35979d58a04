"""A fit and its further results, as text or JSON, and as the files asked for."""

import functools
import json
import os
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from jaxlbs.cli import figures, printed
from jaxlbs.cli.request import Request
from jaxlbs.cli.sections import (
    Section,
    estimate_tables,
    own_table,
    requested_sections,
)
from jaxlbs.errors import DataError, held_warnings, warn
from jaxlbs.pooling import Pooled
from jaxlbs.reporting import markup, page
from jaxlbs.reporting.formats import csv_text, latex_text
from jaxlbs.reporting.tables import frame_text, records
from jaxlbs.result import Fit
from jaxlbs.storage.files import replacing, write

_FORMATS: dict[str, Callable[[pd.DataFrame], str]] = {".tex": latex_text, ".html": markup.table}


def deliver(fit: Fit | Pooled, request: Request, inputs: Sequence[str], *, as_json: bool) -> str:
    """Save the fit, write other files once every result is known, and return what to print."""
    if isinstance(fit, Fit) and request.save is not None:
        fit.save(request.save)
    with held_warnings() as messages:
        sections = list(requested_sections(fit, request))
    warn(*messages)
    with held_warnings():  # the pictures' are those of their tables
        pictures = figures.contents(fit, request, sections)

    own: Callable[[str], pd.DataFrame | None]
    if isinstance(fit, Fit):
        own = functools.partial(own_table, fit, level=request.level)
        report = functools.partial(page.report, fit._state)
    else:
        own = estimate_tables(fit, request.level).get
        report = functools.partial(page.document, "Pooled fit", fit._repr_html_())
    _write(request, sections, messages, own, report, inputs)
    for path, picture in pictures.items():
        with replacing(path, inputs) as file:
            file.write(picture)

    if as_json:
        content = fit.to_dict() if isinstance(fit, Fit) else _as_dict(fit, request.level)
        return json.dumps(_content(content, sections, messages))
    tables = (f"{section.title}\n{frame_text(section.table)}" for section in sections)
    return "\n\n".join([printed.report(fit), *tables, *printed.further_warnings(messages)])


def _as_dict(pooled: Pooled, level: float | None) -> dict[str, Any]:
    def estimates(own: Pooled) -> dict[Any, Any]:
        return own.table(level or 0.95).to_dict() | {"cov": own.cov.to_dict()}

    content = estimates(pooled) | {"warnings": list(pooled.warnings)}
    if len(pooled.causes) > 1:
        content["causes"] = {str(label): estimates(own) for label, own in pooled.causes.items()}
    return content


def deliver_table(
    table: pd.DataFrame, request: Request, inputs: Sequence[str], *, as_json: bool
) -> str:
    report = functools.partial(page.document, "Fits side by side", markup.table(table))
    _write(request, [], [], {"coefficients": table}.get, report, inputs)
    return json.dumps({"side_by_side": records(table)}) if as_json else frame_text(table)


def _write(
    request: Request,
    sections: list[Section],
    messages: list[str],
    own: Callable[[str], pd.DataFrame | None],
    report: Callable[[str], str],
    inputs: Sequence[str],
) -> None:
    files = {}
    made = {section.key: section.table for section in sections}
    for name, path in request.table or ():
        if (table := own(name)) is None and (table := made.get(name)) is None:
            why = (
                "needs --competing, and takes no --path" if "incidence" in name else "is of one fit"
            )
            raise DataError(f"The table {name!r} {why}.")
        files[path] = _FORMATS.get(os.path.splitext(path)[1].lower(), csv_text)(pd.DataFrame(table))
    if request.report is not None:
        with held_warnings():  # the pictures' are those of their tables
            further = _html(sections, messages)
        files[request.report] = report(further)
    for path, text in files.items():
        write(path, text, inputs)


def _content(content: dict, sections: list[Section], messages: list[str]) -> dict[str, Any]:
    content["warnings"] += messages
    for section in sections:
        rows = records(section.table)
        if section.test is None:
            content[section.key] = rows
        else:
            content.setdefault(section.key, []).append(section.test | {"contrasts": rows})
    return content


def _html(sections: list[Section], messages: list[str]) -> str:
    parts = []
    for section in sections:
        parts.append(markup.element("h2", section.title))
        draws = section.panels() if section.panels else filter(None, [section.draw])
        parts.append(
            markup.gallery(
                markup.figure(draw, f"{section.title}.", section.height) for draw in draws
            )
        )
        parts.append(markup.table(section.table))
    return "".join(parts) + markup.warnings(messages)
