"""Finding the files that a user names, and sorting them into one star's exposures."""
