"""The `sbart-jax` command."""

from .entry import main

__all__ = ["main"]
