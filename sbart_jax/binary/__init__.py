"""Spectral disentangling: the velocities and spectra of both stars of a double-lined binary."""
