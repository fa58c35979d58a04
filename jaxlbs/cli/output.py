"""A fit and its further results, as text or JSON, and as the files asked for."""

import json
import warnings
from collections.abc import Sequence
from typing import Any

from jaxlbs.cli.request import Request
from jaxlbs.cli.sections import Section, own_table, sections
from jaxlbs.errors import FitWarning
from jaxlbs.results.fit import Fit
from jaxlbs.results.presentation import markup, page
from jaxlbs.results.presentation.tables import frame_text, records
from jaxlbs.results.presentation.writing import csv_text, write


def deliver(fit: Fit, request: Request, inputs: Sequence[str], *, as_json: bool) -> str:
    """Write the files once every result is known, and return the text for standard output."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        further = list(sections(fit, request))
    doubts = list(dict.fromkeys(str(warning.message) for warning in caught))
    for doubt in doubts:
        warnings.warn(doubt, FitWarning, stacklevel=1)

    files, made = {}, {section.key: section.table for section in further}
    for name, path in request.table or ():
        table = own_table(fit, name, request.level)
        files[path] = csv_text(made[name] if table is None else table)
    if request.report is not None:
        files[request.report] = page.report(fit, _html(further, doubts))
    for path, text in files.items():
        write(path, text, inputs)

    if as_json:
        return json.dumps(_content(fit, further, doubts))
    parts = [str(fit), *(f"{part.title}\n{frame_text(part.table)}" for part in further)]
    if doubts:
        parts.append("\n  - ".join(["Warnings about the further results", *doubts]))
    return "\n\n".join(parts)


def _content(fit: Fit, further: list[Section], doubts: list[str]) -> dict[str, Any]:
    content = fit.to_dict()
    content["warnings"] += doubts
    for section in further:
        rows = records(section.table)
        if section.test is None:
            content[section.key] = rows
        else:
            content.setdefault(section.key, []).append(section.test | {"contrasts": rows})
    return content


def _html(further: list[Section], doubts: list[str]) -> str:
    parts = []
    for section in further:
        parts.append(markup.element("h2", section.title))
        if section.draw is not None:
            parts.append(markup.gallery([markup.figure(section.draw, f"{section.title}.")]))
        parts.append(markup.table(section.table))
    return "".join(parts) + markup.warnings(doubts)
