"""The package's logger, which receives every warning and note."""

import logging

log = logging.getLogger("sbart_jax")
