"""Physical constants, importable without jax."""

SPEED_OF_LIGHT = 299_792_458.0  # m/s
DAYS_PER_YEAR = 365.25
