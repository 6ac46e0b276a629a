"""Pure JAX numerics. Nothing here reads a file."""
