"""From RVs to planets: the period search, the orbits' posterior, and the tables of a paper."""
