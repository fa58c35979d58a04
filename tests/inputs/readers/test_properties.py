"""The readers of text, numerals and dates: right on what they can spell, and safe on all else."""

import csv
import io
from contextlib import suppress
from datetime import date, datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from jaxlbs import DataError
from jaxlbs.inputs.columns.date_cells import read_date
from jaxlbs.inputs.columns.dates import since_onset
from jaxlbs.inputs.columns.numbers import numbers
from jaxlbs.inputs.columns.numerals import read_number
from jaxlbs.inputs.readers.delimited import read_delimited
from jaxlbs.inputs.readers.frames import from_pandas
from jaxlbs.inputs.readers.layout import Wanted
from jaxlbs.inputs.readers.options import ReadOptions

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=100,
    suppress_health_check=list(HealthCheck),
)
SCRAPS = [
    *",;\t|\"'\n\r .-+/:()eT0٣²９é−\ufeff\x1a\x85",
    *("a", "b", "12", "31", "2020", "201003", "1e999", "inf", "NA", "Jan", "10:30", "pm", " CET"),
    *("Z", "total", "sep=", "```", "1,234", "2020-01-31", "01/02/03"),
]
texts = st.lists(st.sampled_from(SCRAPS), max_size=8).map("".join) | st.text(max_size=12)
starts = st.sampled_from([b"", b"a,b\n", b"a;b\r\n1;2\r\n", b"\xff\xfe", b"\xef\xbb\xbfa b\n"])
bodies = st.lists(texts.map(str.encode) | st.binary(max_size=6), max_size=10).map(b"".join)


@seeded
@given(starts, bodies, st.sampled_from([None, 1, 2]))
def test_any_bytes_end_in_a_table_or_a_data_error(start, body, header):
    with suppress(DataError):
        table = read_delimited(start + body, Wanted(["a", "b"]), ReadOptions(header=header))
        assert (np.diff(table.places) > 0).all()
        assert len(numbers(table, "a")) == len(table)


@seeded
@given(
    st.lists(st.tuples(st.integers(), st.text("xé ,;\t\"'|", max_size=6)), min_size=1),
    st.sampled_from(",;\t|"),
)
def test_written_cells_are_read_back(rows, separator):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, quoting=csv.QUOTE_NONNUMERIC).writerows(
        [("a", "b"), *rows]
    )
    table = read_delimited(text.getvalue().encode(), Wanted(["a", "b"]), ReadOptions())
    assert list(zip(map(int, table.column("a")), table.column("b"), strict=True)) == rows


@seeded
@given(st.lists(texts, min_size=1, max_size=4), st.sampled_from([None, ".", ","]))
def test_any_cells_end_in_finite_numbers_or_a_data_error(cells, decimal):
    table = from_pandas(pd.DataFrame({"a": cells}, dtype=object))
    table.options = ReadOptions(decimal=decimal)
    with suppress(DataError):
        assert not np.isinf(numbers(table, "a")).any()


@seeded
@given(st.integers(-(10**12), 10**12), st.sampled_from([",.", ".,", " ,", "'."]))
def test_written_numbers_are_read_back(cents, marks):
    text = f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks))
    assert read_number(text, marks[1]) == cents / 100


@seeded
@given(
    st.lists(st.tuples(texts, texts), min_size=1, max_size=3),
    st.sampled_from([None, "dmy", "ymd"]),
    st.none() | texts,
)
@example([("inf", "201003")], "ymd", None)
def test_any_cells_end_in_days_or_a_data_error(rows, order, end):
    table = from_pandas(pd.DataFrame(rows, columns=["a", "b"], dtype=object))
    with suppress(DataError):
        assert not np.isinf(since_onset(table, ["a", "b"], order, end).spans).any()


@seeded
@given(
    st.dates(date(1800, 1, 1), date(2199, 12, 31)),
    st.times(),
    st.sampled_from(
        [("%d/%m/%Y", "dmy"), ("%m-%d-%Y", "mdy"), ("%Y%m%d", "dmy"), ("%d%b%Y", "mdy")]
    ),
    st.sampled_from([" %H:%M:%S", "T%H:%M:%SZ", " %I:%M:%S %p", " %H:%M:%S AEST"]),
)
def test_written_dates_are_read_back(day, time, form, clock):
    reading = read_date(f"{datetime.combine(day, time):{form[0]}{clock}}")
    assert reading.days[form[1]] == day.toordinal()
    assert reading.seconds == time.hour * 3600 + time.minute * 60 + time.second


@pytest.mark.parametrize("scrap", ["9", "t", "1,", "1 ", ":", "Jan ", '"', "\n"])
def test_a_long_run_of_one_scrap_does_not_hang(scrap):
    """Work that grew with the square of these lengths would take minutes."""
    cell = scrap * 60_000 + "x"
    assert read_number(cell, ".") is None
    assert not read_date(cell).days
    with suppress(DataError):
        assert len(read_delimited(f"a,b\n1,2\n{cell}".encode(), Wanted(["a"]), ReadOptions())) <= 2
