"""The entry point of the `sbart-jax` command, which prints its messages and sets its status."""

import logging
import sys
from collections.abc import Sequence

from ..support.atomic import commits_so_far
from ..support.errors import InputError
from . import commands
from .arguments import parse
from .process import tune_process


class _MessageFormatter(logging.Formatter):
    """Labels a log message as a note, unless it is a finding, which has its own label."""

    def format(self, record: logging.LogRecord) -> str:
        message = record.getMessage()
        return message if message.startswith(("Note [", "Warning [")) else f"Note: {message}"


def _what_remains(commits_at_start: int) -> str:
    """Say what a command that stopped early has left on disk."""
    if commits_so_far() == commits_at_start:
        return "Earlier results are unchanged."
    return "Some output had already been written, and no file is half-written."


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Return 0 on success, 1 if any of the work failed, and 2 for bad input."""
    arguments = vars(parse(argv))
    if argv is None:
        tune_process()
    log, handler = logging.getLogger("sbart_jax"), logging.StreamHandler()
    handler.setFormatter(_MessageFormatter())
    # The verdict follows on standard output.
    handler.addFilter(lambda record: not getattr(record, "in_verdict", False))
    log.addHandler(handler)
    commits = commits_so_far()
    try:
        return getattr(commands, arguments.pop("command"))(**arguments)
    except InputError as error:
        print(f"sbart-jax: error: {error}", file=sys.stderr)
        return 2
    except OSError as error:
        print(f"sbart-jax: error: {error}. {_what_remains(commits)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"sbart-jax: interrupted. {_what_remains(commits)}", file=sys.stderr)
        return 130
    finally:
        log.removeHandler(handler)
