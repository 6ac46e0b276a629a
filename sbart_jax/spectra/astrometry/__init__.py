"""The star's identity and position, and the barycentric correction."""
