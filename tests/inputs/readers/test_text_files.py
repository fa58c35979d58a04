import gzip
import io
import re
import subprocess
import sys

import numpy as np
import pytest
from inputs.cohorts import N, assert_noted, assert_same, cohort, prepared, refused, table, with_cell

from jaxlbs.inputs import limits


def csv(frame=None, **options):
    frame = table() if frame is None else frame
    return frame.to_csv(**({"index": False, "lineterminator": "\n"} | options))


CSV = csv()
HEADER, *LINES = CSV.splitlines()


def lines(*parts):
    return "\n".join(parts) + "\n"


def spelled(spell, column="time", **options):
    return csv(table(**{column: table()[column].map(spell)}), **options)


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "cohort.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


ORDINARY = {
    "plain": CSV,
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")},
    "utf-32": CSV.encode("utf-32"),
    "gzip": gzip.compress(CSV.encode()),
    "windows": csv(lineterminator="\r\n"),
    "old mac": csv(lineterminator="\r"),
    **{f"separator {mark!r}": csv(sep=mark) for mark in "\t;| "},
    "declared separator": "sep=:\n" + csv(sep=":"),
    "decimal comma": csv(sep=";", decimal=","),
    "quoted decimal comma": csv(decimal=","),
    "all quoted": csv(quoting=1),
    "padded": CSV.replace(",", " , "),
    "upper-case names": lines(HEADER.upper(), *LINES),
    "empty rows": lines("", HEADER, "  ", *LINES[:5], ",,,,,", *LINES[5:], ",,,,,", ""),
    "trailing separator": lines(HEADER, *(line + "," for line in LINES)),
    "write.csv": csv(index=True),
    "code fence": lines("```csv", HEADER, *LINES, "```"),
    "thousands commas": spelled("{:,.1f}".format),
    "thousands spaces": spelled(lambda t: f"{t:,}".replace(",", "\u202f"), sep=";", decimal=","),
    "thousands apostrophes": spelled(lambda t: f"{t:,}".replace(",", "’")),
    "exponents": spelled("{:.6E}".format, "bmi"),
    "typographic minus": CSV.replace("-", "−"),
    "accountant's minus": re.sub(r"-([\d.]+)", r"(\1)", CSV),
    "trailing minus": re.sub(r"-([\d.]+)", r"\1-", CSV),
    "full-width digits": CSV.replace("7", "７"),
    "remarks of two lines": csv(table(remark="seen twice,\nthen lost")),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_file_reads_as_the_clean_frame_without_a_note(saved, name):
    found = cohort(saved(ORDINARY[name]))
    assert_same(found)
    assert found.terms.names == ("bmi", "z", "group[T.b]", "group[T.c]")
    assert found.notes == ()


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (lines("Cohort, 2024", "time,12:00", "", CSV), "found in line 4. Left out 2 lines above"),
        (lines(HEADER, "days,days,,kg/m2,,", *LINES), "Left out line 2, which holds units"),
        (lines(HEADER, *LINES, "Total,9000,30,1080,0,"), "Left out line 42, a total or a remark"),
        (lines(HEADER, *LINES, "", "Source: registry"), "Left out line 43, a total or a remark"),
        (csv(index=True, index_label=False, sep=" ", quoting=2), "taken for R's row names"),
        (lines(HEADER + ",remark", *LINES), "Found 40 lines with fewer cells than the header"),
        (csv(table(place="Köln")).encode("cp1252"), "not UTF-8, and was read as cp1252"),
        (
            spelled(lambda t: f"{t:,}".replace(",", "."), sep=";", decimal=","),
            "between thousands, since other columns have ',' before decimals",
        ),
    ],
    ids=lambda value: value if len(value) < 70 else "",
)
def test_what_is_left_out_or_inferred_is_noted(saved, content, note):
    found = cohort(saved(content))
    assert_same(found)
    assert_noted(found, note)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16-le"])
@pytest.mark.parametrize("name", ["größe", "âge", "año", "età", "kg/m²", "µmol"])
def test_western_names_and_labels_need_no_option(saved, name, encoding):
    groups = {"a": "Genève", "b": "København", "c": "São Paulo"}
    path = saved(spelled(groups.get, "group").replace("bmi", name).encode(encoding))
    assert cohort(path, [name, "group"]).terms.labels["group"] == tuple(groups.values())


@pytest.mark.parametrize(
    ("name", "encoding"), [("délka_těla", "cp1250"), ("рост", "cp1251"), ("身長", "cp932")]
)
def test_another_code_page_is_asked_for(saved, name, encoding):
    path = saved(CSV.replace("bmi", name).encode(encoding))
    refused("encoding, as in read=", path, f"{name} + z + group")
    assert_same(cohort(path, f"{name} + z + group", read={"encoding": encoding}))


@pytest.mark.parametrize("spelling", ["", "NA", "n/a", "NaN", ".", ".a", "NULL", "#N/A", "-", "?"])
def test_a_missing_value_is_left_out_and_its_line_named(saved, spelling):
    found = cohort(saved(csv(with_cell("bmi", spelling))))
    assert_same(found, cohort(table().drop(index=3)))
    assert found.notes == (
        "Left out 1 row with missing values (1 in 'bmi'): line 5. That loses 1 of 30 events and "
        "0.57% of the follow-up.",
    )


def test_missing_values_can_be_named_and_unnamed(saved):
    path = saved(csv(with_cell("bmi", -99.0, frame=with_cell("group", "refused", row=4))))
    assert_same(cohort(path, read={"missing": "-99,refused"}), cohort(table().drop(index=[3, 4])))
    path = saved(spelled({"a": "None", "b": "NA", "c": "-"}.get, "group"))
    assert cohort(path).terms.labels["group"] == ("-", "None")
    assert cohort(path, read={"not_missing": "NA"}).terms.labels["group"] == ("-", "NA", "None")


@pytest.mark.parametrize(("mark", "separator"), [(",", ","), (".", ";"), (".", "\t")])
def test_a_mark_that_nothing_settles_is_asked_for(saved, mark, separator):
    frame = table(bmi=np.arange(N), z=np.arange(N) % 7)
    times = frame["time"].map(lambda t: f"{t:,}".replace(",", mark))
    path = saved(csv(frame.assign(time=times), sep=separator))
    refused("may stand before decimals or between thousands", path)
    assert_same(cohort(path, read={"decimal": "." if mark == "," else ","}), cohort(frame))


def test_one_mistyped_mark_does_not_rescale_a_column(saved):
    three_places = table(bmi=table()["bmi"].map("{:.3f}".format))
    assert_same(cohort(saved(csv(three_places))))
    refused("may stand before decimals", saved(csv(with_cell("bmi", "25,5", frame=three_places))))
    refused("in line 5: '25,5'. A column must keep to one", saved(csv(with_cell("bmi", "25,5"))))


def test_read_options_overrule_what_is_found(saved):
    path = saved(lines(HEADER.replace(",", ":"), csv(sep=":")).encode("cp500"))
    found, settled = prepared(path, read={"encoding": "cp500", "separator": ":", "header": "2"})
    assert_same(found)
    assert settled.read == {"encoding": "cp500", "separator": ":", "header": 2}


@pytest.mark.parametrize(
    ("content", "read", "message"),
    [
        ("", None, "is empty"),
        (HEADER, None, "no rows of data"),
        (",,,\n,,,\n", None, "no rows of data"),
        (lines(HEADER, *LINES, LINES[0] + ",7"), None, "Line 42 has 7 cells, but the header has 6"),
        (CSV.replace(",a\n", ',"a\n', 2), None, "A quotation mark in line 2 is not closed"),
        (CSV.replace(",a\n", ",a\0\n"), None, "Line 2 of the file holds a NUL byte"),
        (gzip.compress(CSV.encode())[:-20], None, "cannot be read as a compressed file"),
        (CSV.encode() + b"\xe9", {"encoding": "utf-8"}, "Line 42 of the file is not utf-8 text"),
        (CSV, {"header": 99}, "The header cannot be line 99"),
        (CSV, {"shet": "a"}, "read has no option 'shet'. Did you mean 'sheet'?"),
        (CSV, {"encoding": "hex"}, "encoding must be an encoding"),
        (CSV, {"separator": ";;"}, "separator must be one character"),
        (CSV, {"decimal": ";"}, "decimal must be '.' or ','"),
        (CSV, {"header": 0}, "header must be a row's number"),
        (CSV, "sheet=2", "read must be a dict"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 70 else "",
)
def test_an_unusable_file_is_refused(saved, content, read, message):
    refused(message, saved(content), read=read)


def test_a_path_must_be_a_local_file(tmp_path):
    refused("Cannot read the file", tmp_path / "absent.csv")
    refused("Cannot read the file", tmp_path)
    refused("is a URL", (tmp_path / "cohort.csv").as_uri())


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CSV.encode("utf-16"))))
    assert_same(cohort("-"))
    monkeypatch.setattr(sys, "stdin", None)
    refused("Nothing is piped to standard input", "-")


@pytest.mark.parametrize(
    ("limit", "size", "what"),
    [
        ("MAX_ROWS", N - 1, "rows"),
        ("MAX_FILE_BYTES", len(CSV) - 1, "bytes"),
        ("MAX_TERMS", 3, "terms"),
        ("MAX_CELLS", 4 * N - 1, "cells"),
    ],
)
@pytest.mark.parametrize("content", [CSV, ORDINARY["gzip"]], ids=["plain", "gzip"])
def test_limits(saved, monkeypatch, limit, size, what, content):
    monkeypatch.setattr(limits, limit, size)
    refused(f"Too many {what}", saved(content))
    monkeypatch.setattr(limits, limit, size + 1)
    assert_same(cohort(saved(content)))


def test_a_plain_csv_needs_no_heavy_import(saved):
    code = (
        "import sys; from jaxlbs.inputs.prepare import Options, prepare;"
        "options = Options('bmi + z', time='time', event='event', error_var={'z': 0.1});"
        "prepare(sys.argv[1], options);"
        "print({'jax', 'formulaic', 'scipy'} & set(sys.modules))"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, saved(CSV)], text=True)
    assert printed.strip() == "set()"
