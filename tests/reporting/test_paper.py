"""A paper's first table, and the exports that keep text as text."""

import io

import pandas as pd
import pytest
from support import REGISTRY, fit

import jaxlbs


@pytest.mark.parametrize("options", [{}, {"periods": {"x1": 24}}])
def test_the_first_table_describes_the_subjects(options):
    data = REGISTRY.assign(x2=REGISTRY["x2"][3:])
    table, data = fit(data, "x1 + x2 + arm", strata="site", **options).describe("site"), data[3:]
    own = data[data["site"] == 1]
    column = table["site = 1"]
    assert list(table) == ["All", "site = 0", "site = 1"]
    assert column["Subjects"] == str(len(own))
    assert column["Events, n (%)"] == f"{own['event'].sum()} ({100 * own['event'].mean():.1f})"
    assert float(column["Person-time"]) == (own["time"] - own["entry"]).sum()
    assert column["x2, mean (SD)"] == f"{own['x2'].mean():.1f} ({own['x2'].std():.1f})"
    assert column["arm = b, n (%)"].startswith(f"{sum(own['arm'] == 'b')} (")
    assert table.loc["Rows left out for a blank x2", "All"] == "3"
    with pytest.raises(jaxlbs.DataError, match="at most 12 values"):
        fit().describe("x1")


def test_names_stay_text_in_every_export(tmp_path):
    name = r"=1+<b>&\input{x}_%"
    table = fit(REGISTRY.assign(**{name: REGISTRY["x1"]}), [name]).describe()
    assert f"'{name}, mean (SD)" in pd.read_csv(io.StringIO(table.to_csv())).iloc[:, 0].tolist()
    assert "=1+&lt;b&gt;&amp;" in table.to_html()
    table[3:].to_latex(tmp_path / "one.tex")
    escaped = r"=1+\textless{}b\textgreater{}\&\textbackslash{}input\{x\}\_\%, mean (SD) & "
    assert escaped in (tmp_path / "one.tex").read_text()
