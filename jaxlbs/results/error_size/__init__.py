"""How the conclusions depend on the size of the measurement error."""
