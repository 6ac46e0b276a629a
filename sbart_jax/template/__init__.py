"""The stellar template. `KINDS` has the builder for each value of --template."""

from .builder import Builder
from .mean import MeanBuilder
from .smooth import SmoothBuilder

KINDS: dict[str, type[Builder]] = {"smooth": SmoothBuilder, "mean": MeanBuilder}
