"""Compressed files, archives, R's files, and formats that are refused by name."""

import bz2
import gzip
import io
import lzma
import sys
import tarfile
import zipfile
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from inputs.cohorts import assert_noted, assert_same, cohort, dated, refused, table

from jaxlbs.inputs import limits

ZSTD_HOME = "compression" if sys.version_info >= (3, 14) else "backports"
CSV = table().to_csv(index=False).encode()


def zipped(files):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return stream.getvalue()


def tarred(content):
    stream, member = io.BytesIO(), tarfile.TarInfo("export/cohort.csv")
    member.size = len(content)
    with tarfile.open(fileobj=stream, mode="w:gz") as archive:
        archive.addfile(member, io.BytesIO(content))
    return stream.getvalue()


PACKERS = {
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": import_module(f"{ZSTD_HOME}.zstd").compress,
    "zip": lambda content: zipped({"d/": "", "d/a.csv": content, "__MACOSX/d/._a.csv": "x"}),
    "tar.gz": tarred,
    "gzip in a zip": lambda content: zipped({"a.csv.gz": gzip.compress(content)}),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "cohort").write_bytes(content)
        return tmp_path / "cohort"

    return save


@pytest.mark.parametrize("packer", PACKERS)
def test_packed_text_is_read_within_the_limit(saved, monkeypatch, packer):
    packed = PACKERS[packer](CSV)
    found = cohort(saved(packed))
    assert_same(found)
    assert found.notes == ()
    refused("It may be damaged", saved(packed[: len(packed) // 2]))
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 20_000)
    refused("Too many bytes", saved(PACKERS[packer](CSV * 30)))


def test_a_workbook_in_an_archive(saved):
    pytest.importorskip("openpyxl")
    table().to_excel(book := io.BytesIO(), index=False)
    assert_same(cohort(saved(zipped({"cohort.xlsx": book.getvalue()}))))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (zipped({"a.csv": CSV, "b.csv": CSV}), "holds 2 files: 'a.csv' and 'b.csv'. Unpack it"),
        (zipped({}), "holds 0 files"),
        (b"7z\xbc\xaf\x27\x1c\0\x04", "is none of text, Excel, Parquet"),
        (b"SQLite format 3\0", "is none of text, Excel, Parquet"),
        (b'[{"time": 1}]', "The file is JSON"),
        (b"\xd0\xcf\x11\xe0 and then nothing", "cannot be read as a workbook"),
    ],
    ids=range(6),
)
def test_what_cannot_be_read_is_named(saved, content, message):
    refused(message, saved(content))


def test_rows_of_units_over_dates_and_dashes(saved):
    header, body = dated().to_csv(index=False).split("\n", 1)
    for units in (
        "date,date,-,-,,,ISO",
        ",,-,-,-,,",
        ",,,kg/m2,,,",
        "In,Out,Died,BMI,Z,Arm,Onset\n,,,kg/m2,,,",
    ):
        found = cohort(saved(f"{header}\n{units}\n{body}".encode()), onset="onset")
        assert_same(found)
        assert_noted(found, "Left out line 2, which holds units")


def test_a_remark_that_spreads_over_cells(saved):
    found = cohort(saved(CSV + b"Checked by,,,A. N. Other,,\n"))
    assert_same(found)
    assert_noted(found, "Left out line 42, a total or a remark")


def test_r_data_keeps_the_meaning_of_its_classes():
    """``cohorts.R`` wrote the files."""
    pytest.importorskip("rdata")
    folder, options = Path(__file__).parent, {"entry": None, "event": "status"}
    both = folder / "cohorts.RData"
    refused("The data frames 'd' and 'older' all have these columns", both, "arm", **options)
    for path, read in ((folder / "cohorts.rds", None), (both, {"sheet": "d"})):
        for clock in (
            {"time": "left", "onset": "born"},
            {"time": "weeks"},
            {"time": "seen", "onset": "born"},
        ):
            found = cohort(path, "arm + dose", **options, **clock, read=read)
            np.testing.assert_array_equal(found.time, [7, 14, 21, 35, 42])
            np.testing.assert_array_equal(found.event, [1, 0, 1, 0, 1])
            np.testing.assert_array_equal(found.x.T, [[0, 1, 0, 0, 1], [3, 1, 4, 5, 9]])
            assert found.terms.names == ("arm[T.actif é]", "dose")
            assert_noted(found, "(1 in 'dose'): row 4")
