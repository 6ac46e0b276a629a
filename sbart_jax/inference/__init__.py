"""Estimators: each goes from a likelihood to a velocity and its error."""
