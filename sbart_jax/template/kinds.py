"""The builder for each kind of template that --template can name."""

from .builder import Builder
from .mean import MeanBuilder
from .smooth import SmoothBuilder

KINDS: dict[str, type[Builder]] = {"smooth": SmoothBuilder, "mean": MeanBuilder}
