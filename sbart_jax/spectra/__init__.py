"""From files to exposures."""
