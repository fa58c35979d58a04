"""A fit as HTML: a summary for notebooks, and a self-contained report."""

import functools
import json

from jaxlbs import corrections
from jaxlbs.errors import held_warnings
from jaxlbs.inputs.follow_up.periods import uncut
from jaxlbs.inputs.screening.derived import computed_from
from jaxlbs.prediction.caveats import open_question
from jaxlbs.reporting import exports, markup, typical
from jaxlbs.reporting.figures import effects, plots, survival
from jaxlbs.reporting.text import facts, main_table, model_name, of_cause
from jaxlbs.state import FitState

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


def summary(state: FitState) -> str:
    """What the printed report says."""
    parts = [markup.element("strong", model_name(state)), markup.pairs(facts(state)), _main(state)]
    return f"<div>{''.join(parts)}</div>"


def _main(state: FitState) -> str:
    table, messages = main_table(state)
    table = table.rename_axis("term" if len(state.terms) else " ")
    return markup.table(table) + markup.warnings(messages)


def report(state: FitState, appended: str = "") -> str:
    """The whole page. ``appended`` is the HTML of more sections."""
    settings = {
        name: value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        for name, value in exports.settings(state).items()
    }
    sections = {
        "Cumulative incidence" if state.rivals else "Survival": _survival(state),
        "What was fitted": markup.pairs(facts(state)),
        "Plots": markup.gallery(one for own in state.causes for one in _figures(own)) + appended,
        "Settings": markup.pairs(settings),
        "Versions": markup.pairs(exports.versions(state)),
    }
    body = (markup.element("h2", title) + content for title, content in sections.items() if content)
    return document(model_name(state), _main(state), *body)


def document(title: str, first: str, *more: str) -> str:
    """A self-contained page with this title and these parts."""
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        markup.element("title", f"{title} - jaxlbs"),
        f"<style>{_STYLE}</style>\n</head>\n<body>",
        markup.element("h1", title) + first,
        *more,
        "</body>\n</html>\n",
    ]
    return "\n".join(lines)


def _survival(state: FitState) -> str:
    if question := open_question(state):
        return markup.warnings([question])
    subjects = typical.typical(state)
    curves, messages = typical.curves(state, subjects)
    caption = f"{'The risk from each cause' if state.rivals else 'Survival'} in the population"
    caption += f", at {subjects.shared}" if subjects.shared else ""
    caption += (
        ", with pointwise 95% limits, until few are left. Below, the numbers under observation."
    )
    caption += " Covariates are true values." if state.cohort.has_error else ""
    draw = functools.partial(survival.typical_curves, state, subjects, curves)
    figure = markup.gallery([markup.figure(draw, caption, *survival.room_for(len(subjects.rows)))])
    return figure + (markup.warnings(messages) if len(state.terms) else "")


def _figures(state: FitState) -> list[str]:
    figures = []
    cohort = state.cohort
    of = of_cause(state)
    if len(state.terms):
        draw = functools.partial(effects.forest, state, per_sd=True)
        caption = f"Coefficients{of} with 95% intervals, per standard deviation of any number."
        height = max(effects.forest_height(state), markup.HEIGHT)
        figures.append(markup.figure(draw, caption, height))
    bent = [name for name in cohort.terms.uses if cohort.terms.bends(name)][:_MOST_CURVES]
    for name in (name for name in bent if not computed_from(uncut(cohort), name)):
        caption = f"The effect of {name}{of}, with 95% limits, and its recorded values below."
        with held_warnings() as messages:
            figure = markup.figure(functools.partial(effects.effect, state, name), caption)
        figures.append(figure + markup.warnings(messages))
    if corrections.offers(state, "curve"):
        for term in plots.error_prone_terms(state)[:_MOST_CURVES]:
            caption = f"The SIMEX curve of {term}{of}. Error grows to the right; at -1 it is 0."
            figures.append(markup.figure(functools.partial(plots.simex, state, term), caption))
    assumed = state.stationarity is not None and cohort.sampling == "length-biased"
    if assumed and (cohort.cause is None or state.rivals):
        caption = "Entry and residual times. Under length-biased sampling the curves coincide."
        figures.append(markup.figure(functools.partial(plots.durations, state), caption))
    return figures
