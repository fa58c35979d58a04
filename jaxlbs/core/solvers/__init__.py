"""Newton's method with implicit derivatives, and what a solve takes and returns."""
