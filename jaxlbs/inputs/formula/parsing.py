"""From the user's covariates to a formula in which no column name appears.

Each variable is replaced by a placeholder before formulaic sees the text. Any name then works, and
nothing from a file's header can be evaluated.
"""

import keyword
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from jaxlbs.common.wording import matches, option, show, tidy
from jaxlbs.errors import DataError
from jaxlbs.inputs.table import Table

PLACEHOLDER = re.compile(r"_jaxlbs(\d+)_")

_TOKEN = re.compile(
    r"""Q\(\s*(?P<quote>['"])(?P<quoted>.*?)(?P=quote)\s*\)|`(?P<ticked>[^`]*)`"""
    r"""|"[^"]*"|'[^']*'|(?P<name>[^\W\d][\w.\u0300-\u036f]*(?:\ +[\w.\u0300-\u036f]+)*)"""
    r"""|\d+\.?\d*(?:[eE][+-]?\d+)?|\.[^\W\d]\w*|\*\*|\S"""
)
_BUILT_IN = {"abs", "int", "float", "range", "list"}
_RIGHT_SIDE = (
    "Give only its right side, such as 'age + C(sex)', and name the outcome with "
    f"{option('time')} and {option('event')}."
)
_FROM_R = {
    "factor": "Write C(...) for categories.",
    "as.factor": "Write C(...) for categories.",
    "strata": f"Name the column with {option('strata')}.",
    "cluster": f"Name the column with {option('cluster')}.",
    "offset": f"Name the column with {option('offset')}.",
    "relevel": "Write C(x, Treatment('label')) to choose the reference category.",
    "Surv": _RIGHT_SIDE,
    "lag": "Rows have no order here. Compute the column first.",
    "hashed": "Write C(...) for categories.",
    **dict.fromkeys(
        ("ns", "rcs", "pspline"), "Write cr(x, df=3, constraints='center') for a natural spline."
    ),
}
_OF_ONE_COLUMN = re.compile(
    r"C|I|center|scale|standardize|poly|bs|c[rsc]|(np\.)?(log(2|10|1p)?|exp(2|10)?|sqrt|abs)"
)


@dataclass
class ParsedFormula:
    """A formula over placeholders.

    Attributes:
        variables: The variable behind each placeholder, as the user spelled it.
        pieces: The parts of the formula between its top-level plus signs.
        in_category: The variables that stand anywhere inside C(...).
        declared: Those that are the whole first argument of C(...).
    """

    variables: list[str] = field(default_factory=list)
    pieces: list[str] = field(default_factory=list)
    in_category: set[str] = field(default_factory=set)
    declared: set[str] = field(default_factory=set)

    @property
    def is_plain(self) -> bool:
        """Whether the formula is only a sum of variables."""
        return all(map(PLACEHOLDER.fullmatch, self.pieces))

    def restore(self, text: str) -> str:
        """The text with the user's names in place of the placeholders."""
        return PLACEHOLDER.sub(lambda found: self.variables[int(found[1])], text)


def as_formula(covariates: Any) -> str | list[str]:
    """A formula, or a list of names. With no terms it is the empty list."""
    if isinstance(covariates, str):
        return [] if covariates.replace("~", " ").strip() in ("", "1") else covariates
    if not isinstance(covariates, Iterable | None):
        raise DataError(
            "The covariates must be a formula's right side, such as 'age + C(sex)', or a list of "
            "column names."
        )
    return [] if covariates is None else [str(name) for name in covariates]


def texts(formula: str | list[str]) -> list[str]:
    return [formula] if isinstance(formula, str) else formula


def parse_covariates(
    covariates: str | Sequence[str], table: Table, made: Sequence[str]
) -> ParsedFormula:
    """A formula or a list of names, parsed. ``made`` names variables that are no column."""
    parser = _Parser(table, made)
    if isinstance(covariates, str):
        pieces = [parser.piece(text) for text in _pieces(covariates, parser)]
    else:
        pieces = [parser.placeholder(name) for name in covariates]
    parser.parsed.pieces = list(dict.fromkeys(pieces))
    return parser.parsed


def _pieces(formula: str, parser: "_Parser") -> list[str]:
    formula = formula.strip().removeprefix("~")
    if parser.knows(formula):
        return [formula]
    pieces = []
    depth = 0
    start = 0
    for token in _TOKEN.finditer(formula):
        depth += (token[0] in "([{") - (token[0] in ")]}")
        if token[0] == "~" and not depth and not parser.knows(formula[start:].split("+")[0]):
            raise DataError(f"The formula cannot hold '~'. {_RIGHT_SIDE}")
        if token[0] == "+" and not depth:
            pieces.append(formula[start : token.start()])
            start = token.end()
    pieces.append(formula[start:])
    if not all(map(str.strip, pieces)):
        raise DataError(f"The formula {show(formula)} has a '+' with no term beside it.")
    return pieces


class _Parser:
    def __init__(self, table: Table, made: Sequence[str]) -> None:
        self.table = table
        self.made = made
        self.parsed = ParsedFormula()
        self._seen: dict[object, int] = {}

    def knows(self, name: str) -> bool:
        if name.strip().isdecimal():
            return False
        return self.table.has(name) or bool(matches(name, self.made))

    def placeholder(self, name: str, calls: Sequence[str] = (), declared: bool = False) -> str:
        made = matches(name, self.made)
        identity = self.made[made[0]] if made else self.table.position(name)
        if identity not in self._seen:
            self._seen[identity] = len(self._seen)
            exact = name in self.table.names and len(matches(tidy(name), self.table.names)) > 1
            self.parsed.variables.append(name if exact else tidy(name))
        variable = self.parsed.variables[self._seen[identity]]
        if "C" in calls:
            self.parsed.in_category.add(variable)
        if declared:
            self.parsed.declared.add(variable)
        return f"_jaxlbs{self._seen[identity]}_"

    def piece(self, text: str) -> str:
        """One summand with placeholders for its variables."""
        if self.knows(text):
            return self.placeholder(text.strip())
        out: list[str] = []
        calls: list[str] = []  # The function before each open bracket; "" for plain grouping.
        end = 0
        while token := _TOKEN.search(text, end):
            word = token[0]
            end = token.end()
            name = token["quoted"] or token["ticked"]
            if token["name"]:
                word = self._leading_name(word)
                end = token.start() + len(word)
                name = word if self._is_variable(word, text[end:].lstrip(), any(calls)) else None
            if name is not None:
                self._check_argument(name, out, calls)
                alone = out[-2:] == ["C", "("] and text[end:].lstrip()[:1] in (",", ")")
                word = self.placeholder(name, calls, alone)
            elif word in "([{":
                called = out and re.fullmatch(r"[\w.]+", out[-1])
                calls.append("I" if word == "{" else out[-1] if called else "")
            elif word in ")]}":
                calls = calls[:-1]
            elif word == "^" and any(calls):
                word = "**"
            elif not any(calls):
                self._check_operator(word, out, text)
            out.append(word)
        return re.sub(r"(?<=[\w'\"])\0(?=[\w'\"])", " ", "\0".join(out)).replace("\0", "")

    def _leading_name(self, words: str) -> str:
        """The longest start of 'body mass' or 'ph.ecog.abs' that is a column; else one word."""
        ends = [found.start() for found in re.finditer(r"[ .]|$", words)]
        known = next((words[:end] for end in reversed(ends) if self.knows(words[:end])), None)
        if known is not None and known not in ("np", "contr"):
            return known
        return words.split()[0] if any(map(keyword.iskeyword, words.split())) else words

    def _is_variable(self, word: str, rest: str, in_call: bool) -> bool:
        if in_call and re.match(r"=(?!=)", rest):
            return False
        called = rest.startswith("(")
        if not called and self.knows(word):
            return True
        from formulaic.transforms import TRANSFORMS

        provided = word.split(".")[0] in {*TRANSFORMS, *_BUILT_IN, "sqrt"} - set(_FROM_R)
        if called and not provided and not keyword.iskeyword(word):
            cure = _FROM_R.get(word, "Use NumPy's as np.name(...), or put a column in `backticks`.")
            raise DataError(f"The formula has no function {show(word)}. {cure}")
        return not called and not (in_call and (provided or keyword.iskeyword(word)))

    def _check_argument(self, name: str, before: list[str], calls: list[str]) -> None:
        """A second column would be taken for a setting of the function, or added to the first."""
        function = calls[-1] if calls else ""
        if before[-1:] == [","] and _OF_ONE_COLUMN.fullmatch(function):
            raise DataError(
                f"{function}(...) takes one column, and {show(name)} is a second. Give each column "
                f"its own, as in ... + {function}({name})."
            )
        if function == "C" and before[-1] in ("+", "*") and PLACEHOLDER.fullmatch(before[-2]):
            self.table.warn_about(
                name,
                f"Inside C(...), {before[-1]!r} does arithmetic with {show(name)}, and the results "
                f"are the categories. For its own categories, write ... {before[-1]} C({name}).",
            )

    def _check_operator(self, word: str, before: list[str], text: str) -> None:
        if word in ("~", "|"):
            raise DataError(f"The formula cannot hold {word!r}. {_RIGHT_SIDE}")
        if word in (",", "."):
            raise DataError(f"Name each term of {show(text.strip())}, and join them with '+'.")
        if word in ("^", "**") and before and PLACEHOLDER.fullmatch(before[-1]):
            name = self.parsed.restore(before[-1])
            raise DataError(
                f"In a formula, {show(text.strip())} is {show(name)} crossed with itself, not a "
                f"power. Write I({name}**2) for a square."
            )
