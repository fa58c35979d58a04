"""What all of a fit's methods share."""

import dataclasses

from jaxlbs.state import FitState


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Record:
    _state: FitState
