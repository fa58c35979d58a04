"""A fit as text, pictures and files."""
