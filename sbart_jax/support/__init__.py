"""What every layer may use: errors, constants, settings, devices, text and atomic files."""
