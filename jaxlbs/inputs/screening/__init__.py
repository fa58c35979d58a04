"""Whether a cohort that can be fitted is the one that its owner means."""
