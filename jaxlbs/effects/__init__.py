"""What the coefficients say of a variable: ratios between its values, and tests of its terms."""
