"""Seeded damage to a clean file: the result is a sound cohort or a DataError, never a crash."""

import numpy as np
import pytest
from inputs.cohorts import cohort, table

from jaxlbs import DataError

SCRAPS = [*',;\t"\n\r.- e(', "NA", "1e999", "é", "９", "²", "TRUE", "\ufeff", "1/2/2003", "bmi", ""]


@pytest.mark.parametrize("seed", range(4))
def test_a_damaged_file_is_read_soundly_or_refused(tmp_path, seed):
    rng, path, outcomes = np.random.default_rng(seed), tmp_path / "cohort.csv", set()
    clean = table().head(14).to_csv(index=False, sep=",;\t "[seed])
    for _ in range(100):
        text = clean
        for _ in range(rng.integers(1, 4)):
            at = rng.integers(len(text))
            text = text[:at] + rng.choice(SCRAPS) + text[at + rng.integers(3) :]
        path.write_bytes(text.encode())
        try:
            found = cohort(path, "bmi + z")
        except DataError:
            outcomes.add("refused")
            continue
        outcomes.add("read")
        assert np.isfinite(found.x).all()
        assert (np.diff(found.time) >= 0).all()
        assert (found.entry <= found.time).all()
        assert len(found.x) == 14 or found.notes, text
    assert outcomes == {"read", "refused"}
