"""Every notebook runs from top to bottom, and its first cell installs with care."""

import json
import os
import subprocess
from importlib import metadata
from pathlib import Path
from types import SimpleNamespace

import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


def test_notebooks_are_stored_without_outputs():
    assert len(NOTEBOOKS) == 4
    assert not any(cell["outputs"] for path in NOTEBOOKS for cell in code_cells(path))


@each_notebook
def test_the_first_cell_installs_only_what_is_missing_and_keeps_jax(path, monkeypatch):
    commands = []

    def first_cell(installed, returncode=0):
        def run(command, **_):
            commands.append(command[1:])
            return SimpleNamespace(returncode=returncode, stderr="not installable")

        packages = [SimpleNamespace(name=name, version="0.7.2") for name in installed]
        with monkeypatch.context() as patch:
            patch.setattr(subprocess, "run", run)
            patch.setattr(metadata, "distributions", lambda: packages)
            exec("".join(code_cells(path)[0]["source"]), {})

    others = ["jax", "jaxlib", "scikit-survival"]
    first_cell(["jaxlbs", *others])
    assert not commands
    first_cell(others)
    assert commands == [["-m", "pip", "install", "..", "jax==0.7.2", "jaxlib==0.7.2"]]
    with pytest.raises(RuntimeError, match="Is SOURCE set"):
        first_cell(others, returncode=1)


@pytest.mark.slow
@each_notebook
def test_a_notebook_runs_and_draws(path, tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    pytest.importorskip("ipykernel")
    pytest.importorskip("sksurv")  # or the first cell would install it
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", os.environ["JAXLBS_TEST_CACHE"])
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, timeout=900).execute(cwd=str(tmp_path))
    nbformat.write(notebook, tmp_path / path.name)  # to look at after a failure below
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert "nan" not in "".join(output.get("text", "") for output in outputs).split()
