"""A formula is Python code. One from a file is evaluated only if it can do nothing but compute."""

import ast

import numpy as np

from jaxlbs.errors import DataError
from jaxlbs.inputs.formula.parsing import PLACEHOLDER, ParsedFormula
from jaxlbs.inputs.formula.terms import quiet_formulaic

_SYNTAX = (
    *(ast.Expression, ast.Call, ast.keyword, ast.Constant, ast.List, ast.Tuple, ast.Dict),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.IfExp, ast.Load),
    *(ast.operator, ast.unaryop, ast.boolop, ast.cmpop),
)
_CONTRASTS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
_NAMES = _CONTRASTS | {
    *("C", "I", "center", "scale", "standardize", "poly", "bs", "cc", "cr", "cs"),
    *("log", "log2", "log10", "exp", "exp2", "exp10", "sqrt", "abs", "int", "float", "range"),
    "list",
}
_MEMBERS = {
    "np": {name for name, value in vars(np).items() if isinstance(value, np.ufunc)}
    | {"where", "clip", "round", "digitize", "isin", "interp", "sinc", "pi", "e", "inf"},
    "contr": {"treatment", "SAS", "sum", "helmert", "diff", "poly", "custom"},
}
_METHODS = {"abs", "astype", "between", "clip", "isin", "pow", "round"}


def check_harmless(parsed: ParsedFormula) -> None:
    if parsed.is_plain:
        return
    with quiet_formulaic(parsed):
        from formulaic import Formula

        terms = list(Formula(" + ".join(parsed.pieces) + " + 1"))
        # formulaic rewrites what stands in backticks, so it would not run the text checked here.
        for code in {factor.expr for term in terms for factor in term.factors}:
            if "`" in code or "\\" in code or not _computes(ast.parse(code, mode="eval")):
                raise DataError(
                    f"A saved fit cannot hold the term {parsed.restore(code)!r}, which is more "
                    "than arithmetic and the usual transforms. Compute that column first."
                )


def _computes(node: ast.AST) -> bool:
    if isinstance(node, ast.Name):
        return node.id in _NAMES or bool(PLACEHOLDER.fullmatch(node.id))
    if isinstance(node, ast.Attribute):
        if isinstance(node.value, ast.Name) and node.value.id in _MEMBERS:
            return node.attr in _MEMBERS[node.value.id]
        return node.attr in _METHODS and _computes(node.value)
    return isinstance(node, _SYNTAX) and all(map(_computes, ast.iter_child_nodes(node)))
