"""Diagnostics compare the exposures of one era, and report what makes an RV unreliable."""
