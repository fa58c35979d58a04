"""From bytes, frames and arrays to a table."""
