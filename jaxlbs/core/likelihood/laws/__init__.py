"""What a row's true values may be, given its readings.

Values that enter the score linearly have a `records.Law`, which averages any outcome over them:
`classical` for readings that scatter about the truth, and `berkson` for the reverse. A new kind of
reading is a new file with such a law. Categories, and numbers that the formula bends, are `listed`
instead: each row is summed over the values that they may have, whatever its law and its outcome.
"""
