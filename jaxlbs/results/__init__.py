"""The fit object, and all that is read off it."""
