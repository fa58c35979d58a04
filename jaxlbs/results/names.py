"""Finding a term or a variable that the user names."""

from collections.abc import Iterable

from jaxlbs.errors import DataError
from jaxlbs.inputs.wording import matches, show, suggestion


def named(name: object, names: Iterable[str], kind: str) -> str:
    """The one of ``names``, which are of this ``kind``, that the user means by ``name``."""
    known = list(names)
    found = matches(name, known)
    if len(found) != 1:
        raise DataError(f"There is no {kind} {show(name)}. {suggestion(name, known, kind + 's')}")
    return known[found[0]]
