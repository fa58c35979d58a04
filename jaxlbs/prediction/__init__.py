"""Survival in the population: curves, bands, summaries and standardisation."""
