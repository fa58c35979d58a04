"""Reasons to trust or distrust a fit: warnings, residuals, tests and the size of the error."""
