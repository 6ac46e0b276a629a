"""The `sbart-jax` command: arguments in, messages out."""

import logging
import sys
from collections.abc import Sequence

from ..support.errors import InputError
from . import commands
from .arguments import parse
from .process import tune_process


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 on success, 1 if some or all of the work failed, 2 for bad input."""
    arguments = vars(parse(argv))
    if argv is None:
        tune_process()
    log, handler = logging.getLogger("sbart_jax"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("note: %(message)s"))
    # The verdict follows on standard output.
    handler.addFilter(lambda record: not getattr(record, "in_verdict", False))
    log.addHandler(handler)
    try:
        return getattr(commands, arguments.pop("command"))(**arguments)
    except InputError as error:
        print(f"sbart-jax: error: {error}", file=sys.stderr)
        return 2
    except OSError as error:
        print(f"sbart-jax: error: {error}. Earlier results are unchanged.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("sbart-jax: interrupted. Earlier results are unchanged.", file=sys.stderr)
        return 130
    finally:
        log.removeHandler(handler)
