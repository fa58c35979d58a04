"""Who is followed, and when: the clock, the rows used, subjects and strata."""
