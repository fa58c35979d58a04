"""The exceptions and the warning that jaxlbs raises."""


class DataError(ValueError):
    """The data or the options cannot be used. The message names the cause and the cure."""


class ConvergenceError(RuntimeError):
    """The estimating equations have no finite root that could be found."""


class FitWarning(UserWarning):
    """A doubt about a fit. Each one also stands in the printed report."""
