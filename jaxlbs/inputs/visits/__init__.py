"""A second table, with a row for each visit.

`reading` joins it to the subjects and checks it. `pieces` cuts their follow-up at the visits, with
each value carried forward, and keeps the markers' readings beside that. `new_subjects` reads the
visits of those who are to be predicted for.
"""
