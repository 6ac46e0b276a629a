"""What a header can know to be wrong with its exposure: the flags of `Metadata.faults`."""

from dataclasses import replace

from .exposure import Metadata

FAULTS = {
    "failed_check": "they failed the pipeline's quality check, and were kept (--keep-failed).",
    "adc_failure": "ESPRESSO's dispersion corrector failed, which can shift a velocity by m/s. "
    "Leave them out.",
    "drift_uncorrected": "the pipeline removed no drift from them, although it did from others.",
    "intervention": "they were taken during work on the instrument, and may lie on neither "
    "era's zero point. Leave them out.",
}


def without_common_faults(metas: list[Metadata]) -> list[Metadata]:
    """An era that never measured its drift, as with the sky on fibre B, has no odd one out."""
    if not all("drift_uncorrected" in meta.faults for meta in metas):
        return metas
    return [
        replace(meta, faults=tuple(fault for fault in meta.faults if fault != "drift_uncorrected"))
        for meta in metas
    ]
