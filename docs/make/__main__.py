"""Make the manual's outputs, figures and reference, and the notebooks' outputs, from the code.

    python docs/make [--check] [NAME ...]

A name is that of a page or a notebook, or `pictures`. With --check nothing is written, and the exit
status is 1 if anything is stale.
"""

import argparse
import functools
import gc
import sys
import warnings
from pathlib import Path

import matplotlib
import pages
import pictures
import reference

import jaxlbs
import notebooks

ROOT = Path(__file__).resolve().parents[2]


def main():
    paths = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    jobs = {path.name: functools.partial(pages.make, path) for path in paths}
    jobs["api.md"] = functools.partial(reference.make, ROOT / "docs" / "api.md")
    jobs["pictures"] = functools.partial(pictures.make, ROOT / "docs" / "figures")
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        jobs[path.name] = functools.partial(notebooks.make, path)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(jobs))
    parser.add_argument("--check", action="store_true")
    arguments = parser.parse_args()
    matplotlib.use("agg")
    gc.set_threshold(100_000, 50, 100)  # JAX's tracing makes millions of objects
    warnings.simplefilter("ignore", jaxlbs.FitWarning)
    stale = [one for name in arguments.names or jobs for one in jobs[name](not arguments.check)]
    for one in stale:
        print("Stale:" if arguments.check else "Made anew:", one)
    return int(arguments.check and bool(stale))


sys.exit(main())
