"""From the ways of stating measurement error to its model."""
