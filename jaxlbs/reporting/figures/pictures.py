"""A plot as a file; or as SVG for a page: the same on every run, with its text left as text.

Matplotlib's own ways to ask for that are settings of the whole process, which are left alone here.
"""

import contextlib
import io
import re
import threading
from collections.abc import Callable
from typing import Any

from jaxlbs.common.silence import filtered

_DRAWING = threading.Lock()  # Matplotlib is not safe in threads
_ROOM_FOR_LETTERS = 6  # in the labels to the left of a picture
_POINTS = 72  # in an inch
_WIDTH = 5.6


def svg(draw: Callable[..., Any], height: float, below: float) -> str:
    """``draw(ax=...)`` on a figure so many inches high, with so many below the axes."""
    from matplotlib.backends.backend_svg import RendererSVG
    from matplotlib.figure import Figure

    as_text = {"_draw_text_as_path": getattr(RendererSVG, "_draw_text_as_text", None)}
    renderer_class = type("Renderer", (RendererSVG,), as_text if all(as_text.values()) else {})
    with _DRAWING, _default_style(), filtered("ignore", message="Glyph .* missing"):
        canvas = Figure(figsize=(_WIDTH, height), dpi=_POINTS)
        text = io.StringIO()
        canvas.subplots_adjust(0.16, below / height, 0.97, 1 - 0.35 / height)
        draw(ax=(ax := canvas.subplots()))
        on_the_left = [
            *ax.get_yticklabels(),
            *(one for one in ax.texts if one.get_text() != "at risk"),
        ]
        if any(len(label.get_text()) > _ROOM_FOR_LETTERS for label in on_the_left):
            canvas.set_layout_engine("constrained")  # which doubles the time to draw
        unsigned = {"Date": None, "Creator": None}
        renderer = renderer_class(_WIDTH * _POINTS, height * _POINTS, text, metadata=unsigned)
        canvas.draw(renderer)
        renderer.finalize()
    names: dict[str, str] = {}  # Matplotlib's are random
    random_name = r'(?:(?<= id=")|(?<=href="#)|(?<==\"url\(#))\w*[0-9a-f]{10}\b'
    return re.sub(random_name, lambda m: names.setdefault(m[0], f"n{len(names)}"), text.getvalue())


def file_content(draw: Callable[..., Any], height: float, kind: str) -> bytes:
    """``draw(ax=...)`` as a file of one of Matplotlib's kinds, such as "png" or "pdf"."""
    from matplotlib.figure import Figure

    content = io.BytesIO()
    with _DRAWING, filtered("ignore", message="Glyph .* missing"):
        canvas = Figure(figsize=(6.4, height), layout="constrained")
        draw(ax=canvas.subplots())
        canvas.savefig(content, format=kind, dpi=300)
    return content.getvalue()


def _default_style() -> contextlib.AbstractContextManager:
    """Only a style that the user has set need be put aside, for as long as the drawing takes."""
    from matplotlib import rcParams, rcParamsDefault, style

    unused = ("backend", "interactive", "figure.figsize", "figure.dpi", "figure.subplot", "savefig")
    names = (name for name in rcParamsDefault if not name.startswith(unused))
    is_default = all(rcParams[name] == rcParamsDefault[name] for name in names)
    return contextlib.nullcontext() if is_default else style.context("default")
