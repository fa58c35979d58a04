"""The library's messages in the command's own syntax."""

import functools
import re

from jaxlbs.cli.parser import fit_help

_BOTH = re.compile(r"""\b\w+=(?:\{"[^\n]*?"\})? \((--[a-z-]+(?: "[^\n]*?")?)\)""")
_ASSIGNED = re.compile(r"""(?<= )([a-z_]+)=(["'])([\w-]+)\2""")
_QUOTED = re.compile(r"`([a-z_]+)`")
_CALLS = {
    "plot_over_time()": "--figure over_time=FILE",
    "plot_survival()": "--figure survival=FILE",
    "plot_effect()": "--effect",
    "standardised_contrast()": "--measure",
    "jaxlbs.pool (jaxlbs pool)": "jaxlbs pool",
    "`new`": "--predict",
    "`probabilities`": "--quantiles",
}


def with_flags(message: object) -> str:
    """Each option by its flag, in place of its name in Python."""
    text = _BOTH.sub(r"\1", str(message))
    for call, flag in _CALLS.items():
        text = text.replace(call, flag)
    text = _ASSIGNED.sub(lambda found: _flag(found[1], found[0], f" {found[3]}"), text)
    return _QUOTED.sub(lambda found: _flag(found[1], found[0]), text)


def _flag(name: str, otherwise: str, value: str = "") -> str:
    flag = f"--{name.replace('_', '-')}"
    return flag + value if flag in _flags() else otherwise


@functools.cache
def _flags() -> set[str]:
    return set(re.findall(r"--[a-z-]+", fit_help()))
