"""Where notices go."""

import logging

log = logging.getLogger("sbart_jax")
