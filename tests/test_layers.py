"""Imports point the way that data flows, and no file leads back to itself."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "jaxlbs"
LAYERS = [
    {"_version", "common", "errors"},
    {"options", "storage"},
    {"core", "inputs", "datasets"},
    {"execution"},
    {"inference"},
    {"state"},
    {"corrections"},
    {"prediction", "diagnostics"},
    {"effects"},
    {"reporting"},
    {"storage/format1/old_likelihood", "storage/format1/old_exp10"},
    {"storage/fits"},
    {"result"},
    {"fitting"},
    {"sensitivity_analysis", "pooling"},
    {"__init__"},
    {"cli"},
    {"__main__"},
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}
FORBIDDEN = {
    "core": {"pandas", "formulaic", "matplotlib", "scipy"},
    "inputs": {"jax", "matplotlib"},
    "execution": {"formulaic", "matplotlib"},
}
FILES = sorted(PACKAGE.rglob("*.py"))


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def imported_files(path):
    """The package's own files that this one imports, wherever in it and under whatever guard."""
    for name in imports(path):
        if name[0] == "jaxlbs":
            stems = [PACKAGE.joinpath(*name[1:end]) for end in (None, -1)]
            found = [file for s in stems for file in (s.with_suffix(".py"), s / "__init__.py")]
            yield next(file for file in found if file in FILES)


def layer(path):
    name = path.relative_to(PACKAGE).with_suffix("").as_posix()
    return name if name in RANK else name.split("/")[0]


@pytest.mark.parametrize("name", sorted(RANK))
def test_a_layer_imports_only_from_below(name):
    files = [path for path in FILES if layer(path) == name]
    assert files
    for path in files:
        assert not {parts[0] for parts in imports(path)} & FORBIDDEN.get(name, set()), path
        for other in imported_files(path):
            below = RANK[layer(other)] < RANK[name] or RANK[layer(other)] == 0
            assert layer(other) == name or below, (path, other)


def test_every_file_has_a_layer_and_none_is_in_a_circle():
    assert set(map(layer, FILES)) == set(RANK)
    graphlib.TopologicalSorter({path: set(imported_files(path)) for path in FILES}).prepare()


def test_jaxopt_is_confined_to_one_file():
    assert [p.name for p in FILES if any(n[0] == "jaxopt" for n in imports(p))] == ["damping.py"]


def test_only_the_corrections_know_which_is_in_use():
    asks = re.compile(
        r"\.correction\b(?! import)|\.details\b|CORRECTIONS|is_simex|_by_simex|\.curve is "
    )
    inside = ("corrections", "storage/format1/old_likelihood")
    outside = (path for path in FILES if layer(path) not in inside)
    assert [p.name for p in outside if asks.search(p.read_text("utf-8"))] == []
