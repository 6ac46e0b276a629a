"""The version of sbart-jax."""

__version__ = "0.1.0"
