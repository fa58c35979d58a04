import json
import pickle
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from inputs.cohorts import N, assert_noted, assert_same, cohort, prepared, refused, table, with_cell

FORMS = {
    "dict": lambda d: {name: d[name].to_numpy() for name in d},
    "lists": lambda d: d.to_dict("list"),
    "series": lambda d: dict(d.items()),
    "records": lambda d: d.to_dict("records"),
    "structured": lambda d: d.to_records(index=False, column_dtypes={"group": "S1", "z": ">f8"}),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow-backed": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "categorical": lambda d: d.astype({"group": "category", "event": "category"}),
    "objects": lambda d: d.astype(object),
    "text": lambda d: d.astype(str),
    "repeated index": lambda d: d.set_axis(["x"] * N),
    "columns in the index": lambda d: d.set_index(["group", "z"]),
    "timedelta": lambda d: d.assign(
        **{n: pd.to_timedelta(d[n], unit="D") for n in ("entry", "time")}
    ),
    "bytes": lambda d: d.assign(group=d["group"].map(str.encode), z=[b"%a" % z for z in d["z"]]),
    "categorical bytes": lambda d: d.assign(group=d["group"].map(str.encode).astype("category")),
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "polars": lambda d: pytest.importorskip("polars").DataFrame(d.to_dict("list")),
    "lazy polars": lambda d: pytest.importorskip("polars").LazyFrame(d.to_dict("list")),
    "arrow": lambda d: pytest.importorskip("pyarrow").table(d.to_dict("list")),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_table_gives_the_same_cohort(form):
    found = cohort(FORMS[form](table()))
    assert_same(found)
    assert found.notes == ()


@pytest.mark.parametrize("form", ["lists", "nullable", "arrow-backed", "categorical", "polars"])
@pytest.mark.parametrize("column", ["time", "event", "bmi", "group"])
def test_nulls_are_missing(form, column):
    found = cohort(FORMS[form](with_cell(column, None)))
    assert_same(found, cohort(table().drop(index=3)))


def test_a_masked_value_is_missing():
    arrays = FORMS["dict"](table())
    arrays["bmi"] = np.ma.array(arrays["bmi"], mask=np.arange(N) == 3)
    assert_same(cohort(arrays), cohort(table().drop(index=3)))


def test_the_columns_of_a_plain_array_go_by_position():
    found = cohort(table().iloc[:, :5].to_numpy(), [3, 4], entry=0, time=1, event=2)
    assert_same(found, cohort(covariates="bmi + z"))


def test_a_polars_enum_keeps_its_order():
    polars = pytest.importorskip("polars")
    frame = FORMS["polars"](table()).cast({"group": polars.Enum(["c", "a", "b"])})
    assert cohort(frame).terms.names[2:] == ("group[T.a]", "group[T.b]")


def test_the_callers_data_is_neither_changed_nor_shared():
    frame = table(w=1.0).set_axis([f"id{i}" for i in range(N)])
    before = frame.copy()
    found = cohort(frame, "bmi + z", weights="w", origin=30, time_from_entry=True)
    for array in (found.x, found.time, found.entry, found.weights):
        array[:] = 0
    pd.testing.assert_frame_equal(frame, before)
    assert list(found.index) == [f"id{i}" for i in found.rows]


def test_a_cohort_can_be_pickled_and_its_settings_are_json():
    found, settled = prepared(covariates="bs(bmi, df=4) + z*C(group)", error_cov={"z": {"z": 0.1}})
    copy = pickle.loads(pickle.dumps(found))
    np.testing.assert_array_equal(copy.terms.rebuild(copy.variables), found.x)
    assert json.loads(json.dumps(vars(settled)))["error_cov"] == {"z": {"z": 0.1}}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (7, "not this int"),
        (table().head(0), "no rows"),
        ({"time": [1, 2], "event": [1]}, "'time' has shape (2,) and 'event' has shape (1,)"),
        ({"time": np.ones((2, 2))}, "must have one dimension"),
        ({"time": pd.Series([1, 2]), "z": pd.Series([1, 2], [1, 0])}, "different indexes"),
        (table(z=[[1, 2]] * N), "'z' must hold one plain value in each row"),
    ],
)
def test_what_is_no_table_is_refused(data, message):
    refused(message, data)


@pytest.fixture
def workbook(tmp_path):
    pytest.importorskip("openpyxl")

    def save(sheets, **options):
        with pd.ExcelWriter(tmp_path / "cohort.xlsx") as writer:
            for name, frame in sheets.items():
                frame.to_excel(writer, sheet_name=name, index=False, **options)
        return tmp_path / "cohort.xlsx"

    return save


def test_the_sheet_and_the_table_in_it_are_found(workbook):
    notes = pd.DataFrame({"time": ["days since onset"]})
    found, settled = prepared(workbook({"Notes": notes, "Data": table()}, startrow=2, startcol=1))
    assert_same(found)
    assert settled.read == {"sheet": "Data"}
    refused("in row 7: 'high'", workbook({"Data": with_cell("bmi", "high")}, startrow=2))


def test_sheets_that_fit_alike_are_asked_about(workbook):
    path = workbook({"Old": table().head(30), "New": table()})
    refused("The sheets 'Old' and 'New' all have these columns", path)
    refused("There is no sheet 'Nev'. Did you mean 'New'?", path, read={"sheet": "Nev"})
    for sheet in ("new", "2", 2):
        assert_same(cohort(path, read={"sheet": sheet}))


def test_parquet(tmp_path):
    pytest.importorskip("pyarrow")
    table().to_parquet(tmp_path / "cohort")
    assert_same(cohort(tmp_path / "cohort"))


@pytest.mark.parametrize("writer", ["write_dta", "write_sav", "write_xport", "write_por"])
@pytest.mark.filterwarnings("ignore")
def test_stata_spss_and_sas(tmp_path, writer):
    getattr(pytest.importorskip("pyreadstat"), writer)(table(), str(tmp_path / "cohort"))
    found, expected = cohort(tmp_path / "cohort"), cohort()
    if writer == "write_por":  # It holds numbers as text in base 30.
        np.testing.assert_allclose(found.x, expected.x, 1e-14)
        found = replace(found, x=expected.x)
    assert_same(found, expected)


@pytest.mark.parametrize(("town", "encoding"), [("Plzeň", "cp1250"), ("Тверь", "windows-1251")])
def test_the_encoding_of_bytes_and_of_old_stata_files(tmp_path, town, encoding):
    pytest.importorskip("pyreadstat")
    path, frame = tmp_path / "old.dta", table(group=np.resize(["Bern", "#####"], N))
    frame.to_stata(path, version=114)
    path.write_bytes(path.read_bytes().replace(b"#####", town.encode(encoding)))
    for data in (path, table(group=[b"Bern", town.encode(encoding)] * (N // 2))):
        assert_noted(cohort(data), "name its encoding")
        found = cohort(data, read={"encoding": encoding})
        assert (found.terms.labels["group"], found.notes) == (("Bern", town), ())


@pytest.mark.parametrize("read", [{"encoding": "cp1250"}, {"sheet": "A"}, {"header": 2}])
def test_a_read_option_that_has_no_use_is_noted(read):
    assert_noted(cohort(read=read), f"The read option {next(iter(read))} was not used")


def test_value_labels_name_the_event_and_warn_of_categories(tmp_path):
    pytest.importorskip("pyreadstat")
    frame = table(event=2 - table()["event"], z=np.arange(N) % 5)
    labels = {"event": {1: "Dead", 2: "Alive"}, "z": dict(enumerate("vwxyz"))}
    frame.to_stata(tmp_path / "cohort.dta", value_labels=labels)
    for options in ({}, {"event_value": "dead"}):
        found = cohort(tmp_path / "cohort.dta", **options)
        assert_same(found, cohort(table(z=frame["z"])))
    assert_noted(found, "Column 'z' has value labels")


@pytest.mark.parametrize(
    ("start", "module", "extra"),
    [
        (b"RDX3\n", "rdata", "stats"),
        (b"PAR1\0", "pyarrow.parquet", "parquet"),
        (b"$FL2", "pyreadstat", "stats"),
    ],
)
def test_a_damaged_file_and_an_absent_extra_are_named(tmp_path, monkeypatch, start, module, extra):
    pytest.importorskip(module)
    (tmp_path / "cohort").write_bytes(start + b"and then nothing")
    refused("It may be damaged", tmp_path / "cohort")
    monkeypatch.setitem(sys.modules, module, None)
    refused(f"needs the extra jaxlbs[{extra}]", tmp_path / "cohort")
