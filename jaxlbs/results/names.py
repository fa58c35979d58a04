"""Finding a term or a variable that the user names."""

from collections.abc import Iterable

from jaxlbs.errors import DataError
from jaxlbs.inputs.wording import matches, show, suggestion


def position_of(name: object, names: Iterable[str], kind: str) -> int:
    """Where ``name`` stands among ``names``, which are of this ``kind``."""
    known = list(names)
    found = matches(name, known)
    if len(found) != 1:
        raise DataError(f"There is no {kind} {show(name)}. {suggestion(name, known, kind + 's')}")
    return found[0]
