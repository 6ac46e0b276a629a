"""Running every star of an archive."""
