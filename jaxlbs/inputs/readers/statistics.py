"""The files of Stata, SPSS and SAS."""

import codecs
import io
import re

import numpy as np

from jaxlbs.inputs.readers.encoding import about_code_page
from jaxlbs.inputs.readers.frames import from_pandas
from jaxlbs.inputs.readers.layout import Wanted
from jaxlbs.inputs.readers.libraries import library
from jaxlbs.inputs.readers.options import ReadOptions
from jaxlbs.inputs.table import Table

_READERS = {
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00": "read_dta",
    rb"\$FL[23]": "read_sav",
    rb"\x00{12}\xc2\xea\x81\x60": "read_sas7bdat",
    rb"HEADER RECORD\*{7}LIB": "read_xport",
    rb"(?s).{456,480}SPSSPORT": "read_por",
}
_STATA_WITHOUT_ENCODING = rb"<stata_dta><header><release>117|[\x66-\x73][\x01\x02]"
_ICONV_NAMES = {"iso8859-": "iso-8859-", "mac-roman": "macintosh", "euc_": "euc-", "-sig": ""}


def reader_for(content: bytes) -> str | None:
    """The function of pyreadstat that reads this file, if any does."""
    return next((name for start, name in _READERS.items() if re.match(start, content)), None)


def read_statistics(content: bytes, function: str, wanted: Wanted, options: ReadOptions) -> Table:
    """The file's table, with the labels of its columns and codes."""
    named = {}
    if options.encoding and function != "read_por":
        named["encoding"] = _iconv_name(options.encoding)
    with library("pyreadstat", "a Stata, SPSS or SAS file", "stats") as pyreadstat:
        frame, about = getattr(pyreadstat, function)(io.BytesIO(content), **named)
    table = from_pandas(frame)
    table.value_labels = about.variable_value_labels
    table.descriptions = about.column_names_to_labels
    table.places = np.arange(1, len(frame) + 1)
    if named:
        table.found["encoding"] = options.encoding
    elif re.match(_STATA_WITHOUT_ENCODING, content):
        texts = [frame[n].unique() for n in frame if n in wanted and frame[n].dtype.kind == "O"]
        if not all(str(cell).isascii() for cells in texts for cell in cells):
            table.notes.append(about_code_page("The file"))
    return table


def _iconv_name(encoding: str) -> str:
    name = codecs.lookup(encoding).name
    for python, iconv in _ICONV_NAMES.items():
        name = name.replace(python, iconv)
    return name.upper()
