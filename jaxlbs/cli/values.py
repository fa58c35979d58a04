"""From the text of a flag to the value that `jaxlbs.fit` takes."""

import argparse
from collections.abc import Callable
from typing import Any


def number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number such as 4 or 0.25") from None


def numbers(text: str) -> tuple[float, ...]:
    return tuple(number(part) for part in names(text))


def names(text: str) -> list[str]:
    return [part.strip() for part in text.split(",")]


def number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def models(text: str) -> list[float | str]:
    return [number_or_name(part) for part in names(text)]


def weighted_term(text: str) -> tuple[str, float]:
    """TERM=WEIGHT, where the term may hold = itself."""
    term, _, weight = text.rpartition("=")
    if not term:
        raise argparse.ArgumentTypeError(f"write TERM=WEIGHT, not {text!r}")
    return term, number(weight)


def named_file(text: str) -> tuple[str | None, str]:
    """NAME=FILE, or a file alone."""
    name, equals, path = text.partition("=")
    return (name, path) if equals and name.isidentifier() else (None, text)


def table_file(text: str) -> tuple[str, str]:
    name, path = named_file(text)
    return name or "coefficients", path


def named(
    convert: Callable[[str], object], last: bool = False
) -> Callable[[str], tuple[str, object]]:
    """A reader of NAME=VALUE. With ``last``, the name may hold = itself."""

    def pair(text: str) -> tuple[str, object]:
        name, _, value = text.rpartition("=") if last else text.partition("=")
        if not (name.strip() and value):
            raise argparse.ArgumentTypeError(f"write NAME=VALUE, not {text!r}")
        if convert is number and "=" in value:
            raise argparse.ArgumentTypeError(f"give the flag once for each name in {text!r}")
        return name.strip(), convert(value)

    return pair


class Collect(argparse.Action):
    """Gathers the pairs of a repeated flag in a dict, in the order given."""

    def __call__(
        self, parser: Any, namespace: Any, values: Any, option_string: str | None = None
    ) -> None:
        name, value = values
        pairs = vars(namespace).setdefault(self.dest, {})
        if name in pairs:
            raise argparse.ArgumentError(self, f"{name!r} is given twice")
        pairs[name] = value


class Several(argparse.Action):
    """One value, or the list of those of a repeated flag."""

    def __call__(
        self, parser: Any, namespace: Any, values: Any, option_string: str | None = None
    ) -> None:
        before = vars(namespace).get(self.dest, [])
        found = [*([before] if isinstance(before, str) else before), values]
        setattr(namespace, self.dest, found if before else values)


class OneOrNamed(Collect):
    """One value for all, or NAME=VALUE for each."""

    def __call__(
        self, parser: Any, namespace: Any, values: Any, option_string: str | None = None
    ) -> None:
        name, _, value = values.rpartition("=")
        before = vars(namespace).get(self.dest)
        if isinstance(before, str) or (before and not name):
            raise argparse.ArgumentError(self, "give one value for all, or NAME=VALUE for each")
        if name:
            super().__call__(parser, namespace, (name.strip(), value))
        else:
            setattr(namespace, self.dest, value)


class Joined(argparse.Action):
    """One list, whether commas or spaces part its items."""

    def __call__(
        self, parser: Any, namespace: Any, values: Any, option_string: str | None = None
    ) -> None:
        setattr(namespace, self.dest, [item for part in values for item in part])


class ColumnOrPaths(argparse.Action):
    """The column of a prediction; or NAME=PATH for a fit, which are gathered as ``paths``."""

    def __call__(
        self, parser: Any, namespace: Any, values: Any, option_string: str | None = None
    ) -> None:
        name, _, path = values.rpartition("=")
        if name and parser.prog.endswith(" fit"):
            Collect(self.option_strings, "paths")(parser, namespace, (name.strip(), path))
        else:
            setattr(namespace, self.dest, values)
