"""Files that jaxlbs writes, and those that it must be able to read again."""
