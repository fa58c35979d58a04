"""Real cohorts with delayed entry."""

from importlib.resources import files

import pandas as pd

__all__ = ["channing", "melanoma", "whas500"]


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
    return _shipped("channing.csv")


def melanoma() -> pd.DataFrame:
    """The 205 patients whose melanoma was removed in Odense, Denmark, from 1962 to 1977.

    The data are from Andersen, Borgan, Gill and Keiding (1993), by way of the same package as
    `channing`. With age as the time scale, a patient enters at the operation.

    Returns:
        Columns ``time`` (days from the operation), ``status`` (1 died of melanoma, 2 alive, 3 died
        of another cause), ``sex`` (1 for a man), ``age`` and ``year`` at the operation,
        ``thickness`` (mm) and ``ulcer`` (1 if ulcerated).
    """
    return _shipped("melanoma.csv")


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


def _shipped(name: str) -> pd.DataFrame:
    with files(__package__).joinpath(name).open("rb") as file:
        return pd.read_csv(file)
