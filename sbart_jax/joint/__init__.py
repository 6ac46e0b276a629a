"""The fully Bayesian model: all exposures at once, with the template integrated out."""
