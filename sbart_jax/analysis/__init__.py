"""The analyses of the paper, and comparisons of methods."""

from typing import TYPE_CHECKING

from ..support.lazy import lazy_names

__all__ = [
    "Calibration",
    "FittedGuide",
    "GuideComparison",
    "JointComparison",
    "NutsResult",
    "PosteriorComparison",
    "SelfConsistency",
    "ZeroPoints",
    "check_calibration",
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
    from ..inference.fitted_guide import FittedGuide
    from .calibration import Calibration, check_calibration
    from .comparison import (
        GuideComparison,
        JointComparison,
        PosteriorComparison,
        compare_guides,
        compare_posteriors,
    )
    from .consistency import SelfConsistency, self_consistency
    from .precision import compare_scatter, template_size_scan, template_snr_ratio
    from .zero_points import ZeroPoints, nightly_zero_points

__getattr__, __dir__ = lazy_names(
    __name__,
    {
        "Calibration": "calibration",
        "FittedGuide": ".inference.fitted_guide",
        "GuideComparison": "comparison",
        "JointComparison": "comparison",
        "NutsResult": ".inference.any_model",
        "PosteriorComparison": "comparison",
        "SelfConsistency": "consistency",
        "ZeroPoints": "zero_points",
        "check_calibration": "calibration",
        "compare_guides": "comparison",
        "compare_posteriors": "comparison",
        "compare_scatter": "precision",
        "nightly_zero_points": "zero_points",
        "run_nuts": ".inference.any_model",
        "self_consistency": "consistency",
        "template_size_scan": "precision",
        "template_snr_ratio": "precision",
    },
)
