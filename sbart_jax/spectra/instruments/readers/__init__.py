"""The readers of pipelines' products: one module for each format that needs code."""
