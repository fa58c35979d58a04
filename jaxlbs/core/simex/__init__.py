"""SIMEX as a pure function, and its extrapolants."""
