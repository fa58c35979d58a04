"""Whether two outputs say the same, whatever the last digit and the libraries' layout."""

import json
import re

import numpy as np
from matplotlib import pyplot
from PIL import Image

_NUMBER = re.compile(r"([-+]?\d+(?:\.\d*)?(?:e[-+]?\d+)?)")


def same_text(old, new):
    before, after = (_NUMBER.split(text) for text in (old, new))
    words = [["".join(part.split()) for part in own[::2]] for own in (before, after)]
    return words[0] == words[1] and all(map(_same_number, before[1::2], after[1::2]))


def _same_number(old, new):
    digits, _, exponent = old.partition("e")
    last = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2])) if "." in digits else 0
    return abs(float(old) - float(new)) <= max(1.5 * last, 1e-4 * abs(float(old)))


def keep_figure(figure, path, write):
    """Whether the file was stale. It holds a digest of what was drawn, since pixels vary."""
    digest = json.dumps([_digest(ax) for ax in figure.axes])
    stale = not path.exists()
    if not stale:
        with Image.open(path) as image:
            stale = not same_text(image.info.get("Comment", ""), digest)
    if write:
        path.parent.mkdir(exist_ok=True)
        figure.savefig(path, dpi=110, metadata={"Comment": digest, "Software": None})
    pyplot.close(figure)
    return stale


def _digest(ax):
    shapes = [line.get_xydata() for line in ax.lines]
    shapes += [path.vertices for drawn in ax.collections for path in drawn.get_paths()]
    sizes = [f"{np.mean(np.abs(own[np.isfinite(own)])):.3e}" for own in shapes if len(own)]
    return [
        ax.get_title(),
        ax.get_xlabel(),
        ax.get_ylabel(),
        *ax.get_legend_handles_labels()[1],
        *sizes,
    ]
