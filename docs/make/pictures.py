"""The two pictures that explain an idea, and belong to no example."""

import numpy as np
from likeness import keep_figure
from matplotlib import pyplot

import jaxlbs


def prevalent_cohort():
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(9.6, 3.7), layout="constrained")
    rng = np.random.default_rng(3)
    onsets, lengths = np.linspace(-7.5, -0.3, 24), 3 * rng.weibull(1.2, 24)
    for row, (onset, end) in enumerate(zip(onsets, onsets + lengths, strict=True)):
        style = {"color": "C0", "lw": 2.2} if end > 0 else {"color": "0.75", "lw": 1.5}
        left.plot([onset, end], [row, row], marker="x", markevery=[1], markersize=5, **style)
    left.axvline(0, color="0.2", linestyle="--", linewidth=1)
    left.set(
        yticks=[], xlabel="years from recruitment", title="Only those alive on the day are enrolled"
    )
    left.spines["left"].set_visible(False)

    failure = 3 * rng.weibull(1.2, 50_000)
    entry = rng.uniform(0, 15, len(failure))
    cohort = {"entry": entry[failure > entry], "time": failure[failure > entry]}
    times = np.linspace(0, 9, 91)
    ignored = jaxlbs.fit(cohort, time="time", ties="breslow").predict_survival(times=times)
    allowed = jaxlbs.fit(
        cohort, time="time", entry="entry", estimator="weighted", ties="breslow"
    ).predict_survival(times=times)
    right.plot(times, ignored["survival"], "C1", label="the cohort, taken at face value")
    right.plot(times, allowed["survival"], "C0", label="the cohort, allowing for its sampling")
    right.plot(times, np.exp(-((times / 3) ** 1.2)), "--", color="0.2", label="the population")
    right.set(xlabel="years from onset", ylabel="survival", title="So the cohort lives too long")
    right.legend(frameon=False)
    return figure


def simex():
    cohort = jaxlbs.simulate(1000, model="po", error_var=0.75)
    columns = {"time": "time", "event": "event", "entry": "entry", "model": "po"}
    columns |= {"estimator": "weighted", "extrapolant": "quadratic"}
    fit = jaxlbs.fit(cohort, "w1 + w2", **columns, error_var=cohort.attrs["error_var"], draws=20)
    amounts, values = 1 + fit.curve.index.to_numpy(), fit.curve["w1"].to_numpy()
    figure, ax = pyplot.subplots(figsize=(6.4, 3.7), layout="constrained")
    along = np.linspace(0, 3, 100)
    ax.axhline(1, color="0.2", linestyle="--", linewidth=1)
    ax.plot(along, np.polynomial.Polynomial.fit(amounts, values, 2)(along), color="0.6")
    ax.plot(amounts[1:], values[1:], "o", color="0.4")
    ax.plot(1, values[0], "C1o", 0, fit.coef["w1"], "C0D", markersize=8)
    for text, place, offset, colour in [
        ("the truth", (2.6, 1), (0, 5), "0.2"),
        ("1. Fit the data as recorded", (1, values[0]), (10, 6), "C1"),
        ("2. Add more error, and refit", (2, values[4]), (0, 12), "0.3"),
        ("3. Follow the curve back to no error", (0, fit.coef["w1"]), (22, -6), "C0"),
    ]:
        ax.annotate(text, place, offset, textcoords="offset points", color=colour)
    ax.set(xlabel="error variance, in multiples of the recorded one (1 + ζ)", ylabel="coefficient")
    ax.margins(y=0.12)
    return figure


def make(folder, write):
    """What was stale."""
    stale = []
    for name, draw in {"prevalent-cohort.png": prevalent_cohort, "simex.png": simex}.items():
        figure = draw()
        for ax in figure.axes:
            ax.spines[["top", "right"]].set_visible(False)
        stale += [name] * keep_figure(figure, folder / name, write)
    return stale
