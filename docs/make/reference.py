"""The reference page, from the docstrings. It is plain Markdown, so it reads without the site."""

import enum
import functools
import inspect
import re
import textwrap

import jaxlbs
from jaxlbs.cli.parser import build_parser
from jaxlbs.diagnostics.error_size import TippingPoint
from jaxlbs.effects.strata_test import StrataTest
from jaxlbs.execution.totals import SolverSummary
from jaxlbs.inference.independence import Independence
from jaxlbs.inference.stationarity import Stationarity
from jaxlbs.inference.wald import WaldTest
from jaxlbs.pooling import Pooled
from jaxlbs.reporting.paper import PaperTable
from jaxlbs.reporting.performance import Performance
from jaxlbs.result.problem import Problem
from jaxlbs.sensitivity_analysis import Sensitivity

HEAD = """# Reference

Every public name, from its docstring; and every flag of [the command](command.md), from its help.

<!-- Made by `python docs/make api.md`. Edit the docstrings, not this file. -->
"""
RETURNED = [
    Pooled,
    Problem,
    Performance,
    PaperTable,
    Sensitivity,
    WaldTest,
    StrataTest,
    TippingPoint,
    Stationarity,
    Independence,
    SolverSummary,
]
_SECTION = re.compile(r"^(Args|Attributes|Raises|Returns|Example):\n((?:(?: {4}.*)?\n)*)", re.M)


def make(path, write):
    """What was stale."""
    first = ["fit", "load", "pool", "side_by_side", "sensitivity", "simulate"]
    others = [name for name in jaxlbs.__all__ if name not in [*first, "Fit", "core", "datasets"]]
    groups = {
        "jaxlbs": _names("jaxlbs", jaxlbs, [*first, *others]),
        "A fit": {"jaxlbs.Fit": jaxlbs.Fit},
        **{kind.__doc__.splitlines()[0]: {"": kind} for kind in jaxlbs.Fit.__bases__},
        "What a fit returns": {kind.__name__: kind for kind in RETURNED},
        "jaxlbs.datasets": _names("datasets", jaxlbs.datasets, jaxlbs.datasets.__all__),
        "jaxlbs.core": _names("core", jaxlbs.core, jaxlbs.core.__all__),
    }
    parts = [HEAD]
    for title, names in groups.items():
        parts += [f"## {title}\n", *(part for item in names.items() for part in _entry(*item))]
    text = "\n".join([*parts, *_flags()])
    stale = [path.name] * (text != path.read_text("utf-8"))
    if write:
        path.write_text(text, "utf-8")
    return stale


def _flags():
    yield "## The command's flags\n"
    commands = next(own for own in build_parser()._actions if own.dest == "command")
    for group in commands.choices["fit"]._action_groups[2:]:
        rows = [f"| {group.title.capitalize()} | |", "|---|---|"]
        for flag in group._group_actions:
            value = "" if flag.nargs == 0 else flag.metavar or flag.dest.upper()
            usage = f"{', '.join(flag.option_strings)} {value}".strip()
            rows.append(f"| `{usage}` | {flag.help.replace('|', 'given')} |")
        yield "\n".join(rows) + "\n"


def _names(prefix, module, names):
    return {f"{prefix}.{name}": getattr(module, name) for name in names}


def _entry(name, value):
    if not name:  # the methods of a fit that answer one question
        yield _markdown(inspect.cleandoc(value.__doc__).partition("\n")[2])
        yield from _members("Fit", value)
        return
    yield f"### `{name}`\n"
    if isinstance(value, str):
        yield "The version, as text.\n"
        return
    if isinstance(value, functools.cached_property):
        value = property(value.func)
    if not value.__doc__:
        raise ValueError(f"{name} has no docstring.")
    record = inspect.isclass(value) and (hasattr(value, "_fields") or name.startswith("core."))
    if isinstance(value, enum.EnumType):
        yield f"{', '.join(f'`{one.name}` ({one.value})' for one in value)}.\n"
    elif record or (callable(value) and not inspect.isclass(value)):
        yield f"```text\n{_call(name, value)}\n```\n"
    yield _markdown(inspect.cleandoc(value.__doc__))
    if inspect.isclass(value):
        yield from _members(value.__name__, value)


def _members(name, kind):
    for member, own in vars(kind).items():
        shown = inspect.isfunction(own) or isinstance(own, property | functools.cached_property)
        if shown and not member.startswith("_") and own.__doc__:
            yield from _entry(f"{name}.{member}", own)


def _call(name, value):
    words, starred = [], False
    for own in inspect.signature(value).parameters.values():
        if own.kind == own.KEYWORD_ONLY and not starred:
            words.append("*")
        starred |= own.kind in (own.KEYWORD_ONLY, own.VAR_POSITIONAL)
        stars = {own.VAR_POSITIONAL: "*", own.VAR_KEYWORD: "**"}.get(own.kind, "")
        default = getattr(own.default, "__name__", None) or repr(own.default)
        words.append(stars + own.name + ("" if own.default is own.empty else f"={default}"))
    call = f"{name}({', '.join(word for word in words if word != 'self')})"
    return textwrap.fill(call, 88, subsequent_indent="    ", break_on_hyphens=False)


def _markdown(docstring):
    def section(found):
        title, body = found[1], textwrap.dedent(found[2]).strip()
        if title == "Example":
            return f"```pycon\n{body}\n```\n\n"
        if title == "Returns":
            return f"**Returns.** {body}\n\n"
        items = re.findall(r"^(\S[^:]*): (.*(?:\n .*)*)", body, re.M)
        lines = (f"- `{name}`: {' '.join(text.split())}\n" for name, text in items)
        return f"**{title.replace('Args', 'Arguments')}**\n\n{''.join(lines)}\n"

    text = docstring.replace("``", "`").replace("::\n", ":\n")
    return _SECTION.sub(section, text + "\n").strip() + "\n"
