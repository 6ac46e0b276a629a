"""Earth's atmosphere: its transmission, the telluric fit, and its use as a wavelength reference."""
