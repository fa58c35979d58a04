"""Averages over the true values that enter the score linearly, for one cause and for several."""
