"""A result as plain tables, and the files that hold them."""
