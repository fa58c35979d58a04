"""Residuals, and tests of terms and of the model."""
