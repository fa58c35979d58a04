"""The manual shows what the code now does, and every link leads somewhere."""

import doctest
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import jaxlbs
from jaxlbs import core, fitting, pooling

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
EXAMPLES = [page.name for page in PAGES[1:] if "```python" in page.read_text("utf-8")]
MANY_FITS = "unknown-error.md"  # which repay compiling as a user does
SLOW = ["extending.md", MANY_FITS, *(path.name for path in sorted(ROOT.glob("notebooks/*.ipynb")))]
THE_REST = " ".join([name for name in EXAMPLES if name not in SLOW] + ["pictures"])


def check(root, names):
    quick = {"JAX_DISABLE_MOST_OPTIMIZATIONS": str(int(names != MANY_FITS))}  # as the tests compile
    environment = os.environ | quick | {"JAX_TRACEBACK_IN_LOCATIONS_LIMIT": "0"}
    command = [sys.executable, root / "docs" / "make", "--check", *names.split()]
    return subprocess.run(command, capture_output=True, text=True, env=environment)


@pytest.mark.parametrize(
    "names",
    [
        "README.md api.md",
        pytest.param(THE_REST, marks=pytest.mark.slow, id="recipes"),
        *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW),
    ],
)
def test_outputs_and_figures_are_current(names):
    if names.endswith(".ipynb"):
        pytest.importorskip("nbclient")
    done = check(ROOT, names)
    assert done.returncode == 0, f"Run `python docs/make {names}`.\n{done.stdout}{done.stderr}"


def test_a_stale_output_and_a_stale_figure_are_noticed(tmp_path):
    shutil.copytree(ROOT / "docs", tmp_path / "docs")
    example = "from matplotlib import pyplot\npyplot.plot([0, 1])\nprint(0.125)"
    page = f"```python\n{example}\n```\n\n```output\n0.128\n```\n\n![A](docs/figures/simex.png)\n"
    (tmp_path / "README.md").write_text(page)
    done = check(tmp_path, "README.md")
    assert (done.returncode, done.stdout.count("Stale:")) == (1, 2), done.stderr


@pytest.mark.parametrize("module", [core, fitting, pooling])
def test_docstring_examples_hold(module):
    failed, tried = doctest.testmod(module)
    assert (failed, tried > 0) == (0, True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_pictures_are_described(page):
    text = page.read_text(encoding="utf-8")
    for target in re.findall(
        r"\]\(([^)#:]+)[)#]", re.sub(r"```.*?```|\$\$.*?\$\$", "", text, flags=re.S)
    ):
        assert (page.parent / target).exists(), target
    assert all(len(words) > 40 for words in re.findall(r"!\[([^]]*)\]", text))


def test_the_citation_names_this_version():
    assert f"\nversion: {jaxlbs.__version__}\n" in (ROOT / "CITATION.cff").read_text()
