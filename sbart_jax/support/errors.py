"""The one exception that bad input raises."""


class InputError(ValueError):
    """A file, array or setting cannot be used. The message names it and the cause."""
