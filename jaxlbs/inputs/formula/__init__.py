"""From a formula to the terms of a model."""
