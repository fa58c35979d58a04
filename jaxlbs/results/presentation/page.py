"""A fit as HTML: a summary for notebooks, and a self-contained report."""

import functools
import json

from jaxlbs.results.base import Estimates
from jaxlbs.results.presentation import markup, provenance
from jaxlbs.results.presentation.plotting import Plots, coefficients_height, error_prone_terms
from jaxlbs.results.presentation.report import display_table, facts, model_name

_MOST_CURVES = 12
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white;
       max-width: 66rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; } h2 { font-size: 1.2rem; margin-top: 2.2rem; }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .7rem; text-align: right; vertical-align: top; white-space: nowrap; }
thead th { border-bottom: 2px solid #555; } tbody tr:nth-child(even) { background: #f4f5f7; }
th:first-child, tbody th { text-align: left; }
.pairs td { white-space: normal; overflow-wrap: anywhere; }
.warnings { border-left: 4px solid #c77700; background: #fff6e5; padding: .6rem 1rem;
            overflow-wrap: anywhere; }
.warnings ul { margin: .3rem 0; }
.figures { display: grid; gap: 1.5rem; margin-top: 1rem;
           grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)); }
figure { margin: 0; break-inside: avoid; } img { width: 100%; }
figcaption { color: #555; font-size: .9rem; overflow-wrap: anywhere; }
"""


def summary(fit: Estimates, heading: str = "strong") -> str:
    """What the printed report says."""
    parts = [
        markup.element(heading, model_name(fit._analysis.options.r)),
        markup.pairs(facts(fit)),
        markup.table(display_table(fit).rename_axis("term")),
        markup.warnings(fit.warnings),
    ]
    return f"<div>{''.join(parts)}</div>"


def report(fit: Plots, further: str = "") -> str:
    """The whole page. ``further`` is the HTML of more sections."""
    settings = {
        name: value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        for name, value in provenance.settings(fit).items()
    }
    sections = {
        "Plots": markup.gallery(_figures(fit)) + further,
        "Settings": markup.pairs(settings),
        "Versions": markup.pairs(provenance.versions()),
    }
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        markup.element("title", f"{model_name(fit._analysis.options.r)} - jaxlbs"),
        f"<style>{_STYLE}</style>\n</head>\n<body>",
        summary(fit, "h1"),
        *(markup.element("h2", title) + content for title, content in sections.items()),
        "</body>\n</html>\n",
    ]
    return "\n".join(lines)


def _figures(fit: Plots) -> list[str]:
    cohort = fit._analysis.cohort
    figures = [
        markup.figure(
            functools.partial(fit.plot_coefficients, per_sd=True),
            "Coefficients with 95% intervals, per standard deviation of each term.",
            max(coefficients_height(fit), markup.HEIGHT),
        )
    ]
    if fit._analysis.is_simex:
        for term in error_prone_terms(fit)[:_MOST_CURVES]:
            caption = f"The SIMEX curve of {term}. Error grows to the right, and is absent at -1."
            figures.append(markup.figure(functools.partial(fit.plot_simex, term), caption))
    caption = "The transformation H at x = 0, with pointwise 95% intervals."
    figures.append(markup.figure(fit.plot_transformation, caption))
    if cohort.entry is not None:
        caption = "Entry and residual times. Under length-biased sampling the curves coincide."
        figures.append(markup.figure(fit.plot_stationarity, caption))
    return figures
