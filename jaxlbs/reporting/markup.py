"""Pieces of HTML. Every text that enters here is escaped."""

import base64
from collections.abc import Callable, Iterable, Mapping
from html import escape
from typing import Any

import pandas as pd

from jaxlbs.reporting.figures.pictures import svg
from jaxlbs.reporting.tables import cells

HEIGHT = 3.8  # of a picture, in inches


def element(tag: str, text: object) -> str:
    return f"<{tag}>{escape(str(text))}</{tag}>"


def table(frame: pd.DataFrame) -> str:
    """A frame, whole, with its index as the heads of the rows."""
    texts = cells(frame)
    labels = texts.shape[1] - frame.shape[1]
    rows = ["<thead><tr>", *(element("th", name) for name in texts), "</tr></thead><tbody>"]
    for row in texts.itertuples(index=False, name=None):
        rows += ["<tr>", *(element("th" if j < labels else "td", c) for j, c in enumerate(row))]
        rows.append("</tr>")
    return f'<div style="overflow-x:auto"><table>{"".join(rows)}</tbody></table></div>'


def pairs(lines: Mapping[str, object]) -> str:
    """Labelled lines."""
    left = ' style="text-align:left"'
    rows = (
        f"<tr><th{left}>{escape(label)}</th><td{left}>{escape(str(text))}</td></tr>"
        for label, text in lines.items()
    )
    return f'<table class="pairs">{"".join(rows)}</table>'


def warnings(messages: Iterable[str]) -> str:
    items = "".join(element("li", message) for message in messages)
    return items and f'<div class="warnings"><strong>Warnings</strong><ul>{items}</ul></div>'


def figure(
    draw: Callable[..., Any], caption: str, height: float = HEIGHT, below: float = 0.5
) -> str:
    """``draw(ax=...)`` as an embedded picture, the same on every run. pyplot is left alone."""
    picture = base64.b64encode(svg(draw, height, below).encode()).decode()
    source = f"data:image/svg+xml;base64,{picture}"
    image = f'<img src="{source}" alt="{escape(caption)}">'
    return f"<figure>{image}{element('figcaption', caption)}</figure>"


def gallery(figures: Iterable[str]) -> str:
    joined = "".join(figures)
    return joined and f'<div class="figures">{joined}</div>'
