"""Imports point one way."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "jaxlbs"
LEAVES = {"errors", "ties", "options", "_version"}
MAY_IMPORT = {
    "core": {"ties"},
    "inputs": LEAVES,
    "execution": LEAVES | {"core", "inputs"},
    "results": LEAVES | {"core", "inputs", "execution"},
    **dict.fromkeys(LEAVES, frozenset({"errors"})),
}
FORBIDDEN = {
    "core": {"pandas", "formulaic", "matplotlib", "scipy"},
    "inputs": {"jax", "matplotlib"},
    "execution": {"formulaic", "matplotlib"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", sorted(MAY_IMPORT))
def test_a_layer_imports_only_from_below(layer):
    files = [*PACKAGE.glob(f"{layer}/**/*.py"), *PACKAGE.glob(f"{layer}.py")]
    assert files
    for path in files:
        for name in imports(path):
            assert name[0] not in FORBIDDEN.get(layer, ()), path
            if name[0] == "jaxlbs":
                assert len(name) > 1, path
                assert name[1] in MAY_IMPORT[layer] | {layer}, (path, name)


def test_jaxopt_is_confined_to_one_file():
    users = [p.name for p in PACKAGE.rglob("*.py") if any(n[0] == "jaxopt" for n in imports(p))]
    assert users == ["damping.py"]
