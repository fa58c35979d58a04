"""Variances, intervals and tests, from estimates and their influences."""
