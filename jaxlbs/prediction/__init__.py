"""What will happen to someone, or to the population.

`predict` reads the question, and picks a `source` of risks: `scored_rows`, `people`, `paths` or a
`population`. Each gives `estimates` with their influences. `curves` and `summaries` turn those
into tables with limits, in the same way for every source.
"""
