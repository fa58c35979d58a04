"""Every notebook shows its outputs, and installs with care. `test_docs.py` runs them."""

import json
import subprocess
import zipfile
from importlib import metadata
from pathlib import Path
from types import SimpleNamespace

import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


@each_notebook
def test_a_notebook_opens_with_how_to_install_and_shows_its_pictures(path):
    assert "Colab" in "".join(json.loads(path.read_text("utf-8"))["cells"][0]["source"])
    outputs = [output for cell in code_cells(path) for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@each_notebook
def test_the_first_cell_installs_only_what_is_missing_and_keeps_jax(path, monkeypatch, tmp_path):
    commands = []

    def first_cell(installed, returncode=0, source=".."):
        def run(command, **_):
            commands.append(command[1:])
            return SimpleNamespace(returncode=returncode, stderr="not installable")

        packages = [SimpleNamespace(name=name, version="0.7.2") for name in installed]
        with monkeypatch.context() as patch:
            patch.setattr(subprocess, "run", run)
            patch.setattr(metadata, "distributions", lambda: packages)
            exec("".join(code_cells(path)[0]["source"]).replace('".."', repr(source)), {})

    others = ["jax", "jaxlib", "scikit-survival", "blackjax"]
    first_cell(["jaxlbs", *others])
    assert not commands
    first_cell(others)
    assert commands == [["-m", "pip", "install", "..", "jax==0.7.2", "jaxlib==0.7.2"]]
    with pytest.raises(RuntimeError, match="Is SOURCE set"):
        first_cell(others, returncode=1)
    with zipfile.ZipFile(upload := str(tmp_path / "upload.zip"), "w") as archive:
        for name in ("__MACOSX/main/._pyproject.toml", "main/pyproject.toml"):
            archive.writestr(name, "")
    first_cell(others, source=upload)
    assert [own.name for own in Path(commands[-1][3]).iterdir()] == ["pyproject.toml"]
