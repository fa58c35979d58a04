"""Whatever labels a row or a category comes back as it was."""

import datetime
import decimal
import uuid

import numpy as np
import pandas as pd
import pytest

from jaxlbs import DataError
from jaxlbs.storage import archive


def again(value, folder):
    archive.write(folder / "file", "thing", value, [])
    return archive.read(folder / "file", "thing", lambda content: content)


@pytest.mark.parametrize(
    "value",
    [
        [None, True, 2**64 - 1, 0.1 + 0.2, -np.inf, "ζ\udc80", b"\xff"],
        {("a", 1): {"record": "fit"}, 2.5: {"b"}, None: ()},
        (datetime.date(2020, 2, 29), datetime.time(1, 2), pd.Timestamp("2020-01-01 01:02:03.5")),
        (decimal.Decimal("1.10"), uuid.UUID(int=5), pd.Interval(0, 2.5), pd.Timedelta(days=1.5)),
    ],
)
def test_plain_values(tmp_path, value):
    assert repr(again(value, tmp_path)) == repr(value)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(3, name="row"),
        pd.Index(["a", "b"]),
        pd.Index([1, "1", (2, 3)], tupleize_cols=False),
        pd.Index([1, None], dtype="Int64"),
        pd.Index([0.5, np.nan]),
        pd.DatetimeIndex(["2020-01-01", None]),
        pd.DatetimeIndex(["2020-01-01", "2020-07-01"], tz="Europe/Paris"),
        pd.period_range("2020-01", periods=2, freq="M"),
        pd.interval_range(0, 2),
        pd.MultiIndex.from_tuples([("a", 1), ("b", 2)], names=["site", "id"]),
    ],
)
def test_row_labels(tmp_path, index):
    pd.testing.assert_index_equal(again(index, tmp_path), index, exact="equiv")


def test_columns_keep_the_order_of_their_categories(tmp_path):
    frame = pd.DataFrame({"x": [0.5, 1], "k": pd.Categorical(["lo", "hi"], ["lo", "hi"])})
    pd.testing.assert_frame_equal(again(frame, tmp_path), frame)


def test_any_other_object_is_refused_before_a_file_is_made(tmp_path):
    with pytest.raises(DataError, match="which is a complex"):
        again([1j], tmp_path)
    assert not list(tmp_path.iterdir())
