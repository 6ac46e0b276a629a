"""What a header can know to be wrong with its exposure: the flags of `Metadata.faults`."""

FAULTS = {
    "failed_check": "they failed the pipeline's quality check, and were kept (--keep-failed).",
    "adc_failure": "ESPRESSO's dispersion corrector failed, which can shift a velocity by m/s. "
    "Leave them out.",
    "drift_uncorrected": "the pipeline removed no drift from them, although it did from others.",
    "intervention": "they were taken during work on the instrument, and may lie on neither "
    "era's zero point. Leave them out.",
}
