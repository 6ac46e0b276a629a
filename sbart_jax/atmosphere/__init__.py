"""Earth's atmosphere: its transmittance, and the fit of that to an exposure."""
