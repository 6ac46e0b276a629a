"""Inference on a likelihood: the MAP fit, the estimators, and the drivers of NUTS and VI."""
