"""A file from which a stopped run of refits goes on."""

import os
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxlbs.common.arrays import Floats
from jaxlbs.common.wording import listing
from jaxlbs.corrections.refits.curve import BaselineSums, Curve, Resampled
from jaxlbs.errors import DataError, warn
from jaxlbs.execution.devices import available, on_every_host
from jaxlbs.inputs.cohort import Cohort
from jaxlbs.options import Options
from jaxlbs.storage import archive
from jaxlbs.storage.files import Destination, check_destination

_SECONDS = 5.0  # between writes, at the least
_WORK_PER_WRITE = 20  # so that writing takes at most a twentieth of the time
_ROUNDING = 1e-11
_WORK = ("curve", "resampled", "first_baseline", "later_baseline")


class Checkpoint:
    """Every host that shares the work reads the file, and the first of them writes it.

    Attributes:
        curve, resampled: How far the draws and the bootstrap have come.
        first_baseline, later_baseline: And the solves for H: a fit's first, and its latest other.
    """

    def __init__(self, path: Destination, cohort: Cohort, options: Options) -> None:
        self._path = path
        self._inputs = cohort.files
        self._identity = {"settings": _settings(cohort, options), "data": _fingerprints(cohort)}
        self.curve: Curve | None = None
        self.resampled: Resampled | None = None
        self.first_baseline: BaselineSums | None = None
        self.later_baseline: BaselineSums | None = None
        self._due = 0.0
        self._failing = False
        target = check_destination(path, cohort.files)
        if target.exists() and target.stat().st_size:
            self._read(options.draws)
        else:
            self._write()
        others = self.resampled, self.first_baseline, self.later_baseline
        for done in (self.curve and self.curve.draws, *(own and own.done for own in others)):
            if np.ptp(on_every_host(done or 0, available())):
                raise DataError("The hosts see different checkpoints. Put it on a shared disk.")

    def keep(self, name: str, make: Callable[[], Any], *, last: bool) -> None:
        """Set one of the attributes and write the file, if that is due."""
        began = time.monotonic()
        if not last and began < self._due:
            return
        setattr(self, name, make())
        try:
            self._write()
        except DataError as error:
            if not self._failing:
                warn(f"{error} The run goes on, and the checkpoint keeps what it already holds.")
            self._failing = True
        ended = time.monotonic()
        self._due = ended + max(_SECONDS, _WORK_PER_WRITE * (ended - began))

    def _write(self) -> None:
        if jax.process_index() == min(device.process_index for device in available()):
            content = self._identity | {name: getattr(self, name) for name in _WORK}
            archive.write(self._path, "checkpoint", content, self._inputs)

    def _read(self, draws: int | None) -> None:
        settings, data = self._identity.values()

        def differences(found: dict[str, Any]) -> list[str]:
            vars(self).update({name: found.get(name) for name in _WORK})
            stored = {"correction": "simex"} | found["settings"]  # the older files name none
            names = [name for name, value in stored.items() if settings[name] != value]
            return names + [k for k, v in found["data"].items() if not _alike(data[k], v)]

        name = repr(os.fspath(self._path))
        if other := archive.read(self._path, "checkpoint", differences):
            raise DataError(
                f"The checkpoint {name} is of another run, which differs in {listing(other, 20)}. "
                "It was left as it is. Name another file, or delete this one."
            )
        if self.curve and draws is not None and self.curve.draws > draws:
            raise DataError(
                f"The checkpoint {name} already holds {self.curve.draws:,} draws. Ask for at least "
                "so many, or name another file."
            )


def _settings(cohort: Cohort, options: Options) -> dict[str, Any]:
    """All that the replicates depend on. The extrapolant and the number of draws are free."""
    return {
        "correction": options.correction,
        "covariates": cohort.terms.names,
        "model": options.r,
        "sampling": cohort.design_kind,
        "ties": cohort.ties,
        "zetas": options.zetas,
        "seed": options.seed,
        "dtype": options.dtype,
        "variance": options.variance if options.variance in ("jackknife", "bootstrap") else None,
        "resamples": options.resamples if options.variance == "bootstrap" else None,
        "error-prone variables": (
            cohort.additive.variables if cohort.additive else (),
            tuple(one.variable for one in cohort.misclassified),
            cohort.error_is_estimated,
        ),
    }


def _fingerprints(cohort: Cohort) -> dict[str, Floats]:
    """Sums that tell data apart, but not the rounding of one machine from that of another."""
    error = cohort.additive
    columns: tuple[str, ...] = ("time", "entry", "event", "weights", "cluster", "strata")
    columns += ("offset", "subject")
    parts = {name: [getattr(cohort, name)] for name in columns}
    parts["event"].append(cohort.cause)
    parts["blanks"] = list(cohort.blanks.values())
    numeric = cohort.variables.select_dtypes("number").to_numpy()
    parts["values of the covariates"] = [*cohort.x.T, *numeric.T]
    parts["error"] = [*error.cov.ravel(), *error.row_scale.T, error.noise] if error else []
    parts["error"] += [
        part for one in cohort.misclassified for part in (one.matrix, one.codes, one.exact)
    ]
    return {k: np.array([_sums(v) for v in own if v is not None]) for k, own in parts.items()}


def _sums(values: Any) -> list[float]:
    values = np.ravel(values).astype(float)
    place = np.arange(1, len(values) + 1, dtype=np.uint64)
    weights = 1 + place * place * np.uint64(2654435761) % np.uint64(2**32 - 5) / 2**32
    return [np.sum(weights * values), np.sum(np.abs(values)), len(values)]


def _alike(own: Floats, found: Floats) -> bool:
    if own.shape != found.shape or not own.size:
        return own.shape == found.shape
    return bool((np.abs(own - found) <= _ROUNDING * own[:, 1:2]).all())
