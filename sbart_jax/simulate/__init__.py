"""Spectra with known velocities, in the instruments' real formats."""
