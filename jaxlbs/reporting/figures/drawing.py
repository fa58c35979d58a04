"""What every plot shares. matplotlib is imported only when axes are needed."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

GUIDE: dict[str, Any] = {"color": "0.7", "linewidth": 0.8, "zorder": 0}
_LONGEST_LABEL = 60
LONGEST_LEGEND = 12
_FEWEST_STEPS = 16
_RESOLUTION = 1_000


def axes(given: "Axes | None", height: float = 4.0) -> "Axes":
    """The caller's axes, or those of a new figure."""
    if given is not None:
        return given
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]


def plain(value: object) -> str:
    """Text that matplotlib shows as it is: not as mathematics, and not hidden from a legend."""
    from matplotlib import rcParams

    text = "".join(letter if letter.isprintable() else " " for letter in str(value))
    if len(text) > _LONGEST_LABEL:
        text = f"{text[: _LONGEST_LABEL // 2]}…{text[1 - _LONGEST_LABEL // 2 :]}"
    if rcParams["text.parse_math"]:
        text = text.replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def shade(ax: "Axes", at: ArrayLike, limits: pd.DataFrame, line: "Line2D", **options: Any) -> None:
    """Fill from the column ``lower`` to the column ``upper``, in the colour of a line."""
    lower = limits["lower"].to_numpy()
    upper = limits["upper"].to_numpy()
    style: dict[str, Any] = {"color": line.get_color(), "alpha": 0.18, "linewidth": 0}
    ax.fill_between(np.asarray(at), lower, upper, **style, **options)


def steps(
    ax: "Axes",
    frame: pd.DataFrame,
    column: str,
    label: object,
    joined: bool = False,
    whole: bool = False,
) -> "Line2D":
    """A column as a right-continuous step function of the column ``time``, with its interval.

    A few times are drawn as points, since steps would claim that nothing happens between them.
    ``joined`` draws straight lines instead, for times that are only some of the steps.
    ``whole`` says that they are all of them, however few.
    """
    times = frame["time"].to_numpy()
    if len(times) < _FEWEST_STEPS and not whole:
        (line,) = ax.plot(times, frame[column].to_numpy(), "o", label=plain(label))
        ax.vlines(times, frame["lower"], frame["upper"], color=line.get_color(), alpha=0.5)
        return line
    frame = frame[visible_steps(frame[column].to_numpy()) | visible_steps(times)]
    times = frame["time"].to_numpy()
    style = "default" if joined else "steps-post"
    (line,) = ax.plot(times, frame[column].to_numpy(), drawstyle=style, label=plain(label))
    shade(ax, times, frame, line, step=None if joined else "post")
    return line


def visible_steps(values: np.ndarray) -> np.ndarray:
    """Which points of a step function can be told from the one before, in any picture."""
    if len(values) <= _RESOLUTION or not np.ptp(values):
        return np.ones(len(values), bool)
    height = np.floor(_RESOLUTION * values[:-1] / np.ptp(values))
    return np.append(np.diff(height, prepend=np.inf) != 0, True)


def logarithmic(ax: "Axes", which: str) -> None:
    """Make the x or the y axis logarithmic, with plain numbers at its ticks."""
    from matplotlib import ticker

    ax.set(**{f"{which}scale": "log"})
    axis = ax.xaxis if which == "x" else ax.yaxis
    low, high = axis.get_view_interval()
    spaced = ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,))
    axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]) if high < 6 * low else spaced)
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())


def finish(ax: "Axes", across: str, up: str) -> "Axes":
    """Label the axes, and add a legend if one would help."""
    ax.set(xlabel=plain(across), ylabel=plain(up))
    ax.spines[["top", "right"]].set_visible(False)
    if 1 < len(ax.get_legend_handles_labels()[1]) <= LONGEST_LEGEND:
        ax.legend(frameon=False, loc="best")
    return ax
