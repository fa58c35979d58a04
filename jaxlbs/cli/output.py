"""A fit and its further results, as text or JSON, and as the files asked for."""

import json
from collections.abc import Sequence
from typing import Any

from jaxlbs.cli.request import Request
from jaxlbs.cli.sections import Section, own_table, requested_sections
from jaxlbs.errors import DataError, held_warnings, warn
from jaxlbs.reporting import markup, page
from jaxlbs.reporting.spreadsheets import csv_text
from jaxlbs.reporting.tables import frame_text, records
from jaxlbs.result import Fit
from jaxlbs.storage.files import write


def deliver(fit: Fit, request: Request, inputs: Sequence[str], *, as_json: bool) -> str:
    """Save the fit, write other files once every result is known, and return what to print."""
    if request.save is not None:
        fit.save(request.save)
    with held_warnings() as messages:
        sections = list(requested_sections(fit, request))
    warn(*messages)

    files, made = {}, {section.key: section.table for section in sections}
    for name, path in request.table or ():
        table = own_table(fit, name, request.level)
        if table is None and name not in made:
            raise DataError(f"The table {name!r} needs --competing, and takes no --path.")
        files[path] = csv_text(made[name] if table is None else table)
    if request.report is not None:
        with held_warnings():  # the pictures' are those of their tables
            further = _html(sections, messages)
        files[request.report] = page.report(fit._state, further)
    for path, text in files.items():
        write(path, text, inputs)

    if as_json:
        return json.dumps(_content(fit, sections, messages))
    parts = [str(fit), *(f"{part.title}\n{frame_text(part.table)}" for part in sections)]
    if messages:
        parts.append("\n  - ".join(["Warnings about the further results", *messages]))
    return "\n\n".join(parts)


def _content(fit: Fit, sections: list[Section], messages: list[str]) -> dict[str, Any]:
    content = fit.to_dict()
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
        if section.draw is not None:
            parts.append(markup.gallery([markup.figure(section.draw, f"{section.title}.")]))
        parts.append(markup.table(section.table))
    return "".join(parts) + markup.warnings(messages)
