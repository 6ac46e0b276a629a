"""The analyses of the paper, and comparisons of methods."""

from typing import TYPE_CHECKING

from ..support.lazy import lazy_names

__all__ = [
    "GuideComparison",
    "JointComparison",
    "NutsResult",
    "PosteriorComparison",
    "SelfConsistency",
    "ZeroPoints",
    "compare_guides",
    "compare_posteriors",
    "compare_scatter",
    "nightly_zero_points",
    "run_nuts",
    "self_consistency",
    "template_size_scan",
    "template_snr_ratio",
]

if TYPE_CHECKING:
    from ..inference.any_model import NutsResult, run_nuts
    from .consistency import SelfConsistency, self_consistency
    from .guides import GuideComparison, compare_guides
    from .joint import JointComparison
    from .posteriors import PosteriorComparison, compare_posteriors
    from .precision import compare_scatter, template_size_scan, template_snr_ratio
    from .zero_points import ZeroPoints, nightly_zero_points

__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "GuideComparison": "guides",
        "JointComparison": "joint",
        "NutsResult": ".inference.any_model",
        "PosteriorComparison": "posteriors",
        "SelfConsistency": "consistency",
        "ZeroPoints": "zero_points",
        "compare_guides": "guides",
        "compare_posteriors": "posteriors",
        "compare_scatter": "precision",
        "nightly_zero_points": "zero_points",
        "run_nuts": ".inference.any_model",
        "self_consistency": "consistency",
        "template_size_scan": "precision",
        "template_snr_ratio": "precision",
    },
)
