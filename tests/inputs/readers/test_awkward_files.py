"""Stray cells, hidden sheets, durations, long cells and ordered categories."""

import csv
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from support import COHORT

from jaxlbs.inputs.prepare import prepare
from jaxlbs.options import Options

openpyxl = pytest.importorskip("openpyxl")  # a machine with a card may lack these
pl = pytest.importorskip("polars")

DATA = COHORT[["time", "event", "x1"]][:60]


def cohort(data, covariates="x1", **options):
    return prepare(data, Options(covariates, time="time", event="event", **options))[0]


def workbook(*titles):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title in titles:
        sheet = book.create_sheet(title)
        for row in [DATA.columns, *DATA.itertuples(index=False)]:
            sheet.append(list(row))
    return book


@pytest.mark.parametrize("cell", ["F70", "Z1048576", "XFD1048576"])
@pytest.mark.parametrize("where", ["data", "notes"])
def test_a_stray_cell_changes_nothing(cell, where, tmp_path, monkeypatch):
    book = workbook("data")
    book.create_sheet("notes")
    book[where][cell] = "x"
    book.save(tmp_path / "a.xlsx")
    if cell != "F70":
        monkeypatch.setattr("python_calamine.CalamineWorkbook", None)  # it would hold every cell
    found = cohort(tmp_path / "a.xlsx")
    np.testing.assert_allclose(found.x, cohort(DATA).x)
    assert found.notes == ()


def test_a_hidden_sheet_counts_only_if_it_is_named_or_alone_has_the_columns(tmp_path):
    book = workbook("old", "data")
    book["old"].sheet_state = "hidden"
    book["old"].delete_rows(2, 10)
    book.save(path := tmp_path / "a.xlsx")
    assert (len(cohort(path).x), len(cohort(path, read={"sheet": "old"}).x)) == (60, 50)
    book["data"].delete_cols(3)
    book.save(path)
    assert len(cohort(path).x) == 50


def test_open_documents_durations_are_days(tmp_path):
    def row(*cells):
        return "<table:table-row>{}</table:table-row>".format(
            "".join(f"<table:table-cell office:value-type={cell}/>" for cell in cells)
        )

    hours = 5 + 7 * np.arange(20)
    rows = row(*(f'"string" office:string-value="{name}"' for name in ("time", "event")))
    for own in hours:
        rows += row(f'"time" office:time-value="PT{own:02}H30M00S"', '"float" office:value="1"')
    sheet = (
        f'<office:spreadsheet><table:table table:name="a">{rows}</table:table></office:spreadsheet>'
    )
    with zipfile.ZipFile(path := tmp_path / "a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f"<office:body>{sheet}</office:body>")
    np.testing.assert_allclose(cohort(path, ()).time, (hours + 0.5) / 24)


@pytest.mark.parametrize("row", [0, 50])
def test_a_cell_may_be_of_any_length(row, tmp_path):
    limit = csv.field_size_limit()
    notes = np.where(np.arange(60) == row, "seen, well. " * 30_000, "")
    DATA.assign(notes=notes).to_csv(tmp_path / "a.csv", index=False)
    np.testing.assert_allclose(cohort(tmp_path / "a.csv").x, cohort(DATA).x)
    assert csv.field_size_limit() == limit


ORDER = ["low", "mid", "high"]
GRADES = [None, *np.resize(["mid", "high", "low"], 59).tolist()]
ORDERED = pa.Table.from_pandas(DATA.assign(g=pd.Categorical(GRADES, ORDER, ordered=True)))
ENUM = pl.DataFrame(DATA.to_dict("list") | {"g": pl.Series(GRADES, dtype=pl.Enum(ORDER))})


@pytest.mark.parametrize(
    "table",
    [
        lambda: dict(zip(ORDERED.column_names, ORDERED.columns, strict=True)),
        lambda: {name: ORDERED[name].chunk(0) for name in ORDERED.column_names},
        lambda: dict(ORDERED.to_pandas(types_mapper=pd.ArrowDtype)),
        lambda: {name: ENUM[name].to_arrow() for name in ENUM.columns},
        lambda: ENUM.to_arrow(),
        lambda: ENUM.to_arrow().to_pandas(types_mapper=pd.ArrowDtype),
        lambda: ENUM.to_pandas(use_pyarrow_extension_array=True),
    ],
)
def test_a_category_keeps_its_order(table):
    assert cohort(table(), "g").terms.labels["g"] == tuple(ORDER)
