"""A page's examples, run in order. Each is followed by what it printed, and then what it drew."""

import contextlib
import io
import re
import tempfile

import jax
from likeness import keep_figure, same_text
from matplotlib import pyplot

_EXAMPLE = re.compile(
    r"^(?P<fenced>```python\n(?P<code>.*?)^```\n)"
    r"(?:\n```output\n(?P<output>.*?)^```\n)?"
    r"(?P<picture>\n!\[[^]]+\]\((?P<file>[^)]+)\)\n)?",
    re.S | re.M,
)


def make(path, write):
    """What was stale."""
    namespace, stale = {"__name__": "example"}, []

    def run(example):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example["code"], path.name, "exec"), namespace)
        output = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        if not same_text(example["output"] or "", output):
            stale.append(f"{path.name}, which now prints\n{output}")
        if example["file"] and not pyplot.get_fignums():
            raise ValueError(f"{path.name}: the example before {example['file']} draws nothing.")
        if example["file"] and keep_figure(pyplot.gcf(), path.parent / example["file"], write):
            stale.append(example["file"])
        pyplot.close("all")
        shown = f"\n```output\n{output}```\n" if output else ""
        return example["fenced"] + shown + (example["picture"] or "")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = _EXAMPLE.sub(run, path.read_text("utf-8"))
    jax.config.update("jax_enable_x64", False)
    if write:
        path.write_text(text, "utf-8")
    return stale
