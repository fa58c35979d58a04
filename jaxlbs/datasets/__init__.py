"""Two real cohorts with delayed entry."""

from importlib.resources import files

import pandas as pd

__all__ = ["channing", "whas500"]


def channing() -> pd.DataFrame:
    """The 462 residents of Channing House, a retirement centre in California, 1964 to 1975.

    The rows are as published, faults included: one has ``exit`` before ``entry``, which a fit
    refuses, and four have no follow-up. ``channing().query("exit > entry")`` leaves 457.

    The data are from Hyde (1980), by way of the R package boot (Canty and Ripley), whose licence
    allows unlimited distribution.

    Returns:
        Columns ``sex`` ("Female" or "Male"), ``entry`` and ``exit`` (ages in months), ``time``
        (months of residence: ``exit - entry`` in all but two rows) and ``cens`` (despite its name,
        1 for a death and 0 for censoring).
    """
    with files(__package__).joinpath("channing.csv").open("rb") as file:
        return pd.read_csv(file)


def whas500(*, all_rows: bool = False) -> pd.DataFrame:
    """Patients of the Worcester Heart Attack Study, who enter on leaving hospital.

    The data are from Hosmer, Lemeshow and May (2008). They are read from scikit-survival, which
    the ``datasets`` extra installs.

    Args:
        all_rows: Return all 500 patients. By default the 40 who died on the last day of their
            stay are left out, leaving 460. Chen (2018) selects by discharge status, which this
            copy lacks, and so has one more.

    Returns:
        Numeric columns under scikit-survival's names. ``los`` (the stay) and ``lenfol`` (the
        follow-up) are days from admission, and ``fstat`` is 1 for a death. The measurements are
        ``age``, ``bmi``, ``hr``, ``sysbp`` and ``diasbp``. Coded 0 or 1 are ``afb``, ``av3``,
        ``chf``, ``cvd``, ``gender``, ``miord``, ``mitype`` and ``sho``.
    """
    try:
        from sksurv.datasets import load_whas500
    except ImportError as error:
        raise ImportError(
            "whas500() reads its data from scikit-survival. Install the 'datasets' extra "
            '(pip install ".[datasets]" in the jaxlbs folder), or: pip install scikit-survival'
        ) from error

    frame, outcome = load_whas500()
    frame = frame.assign(lenfol=outcome["lenfol"], fstat=outcome["fstat"])
    frame = frame.astype({name: "int64" for name in frame.select_dtypes(exclude="float")})
    if not all_rows:
        frame = frame[(frame["fstat"] == 0) | (frame["los"] < frame["lenfol"])]
    return frame.reset_index(drop=True)
