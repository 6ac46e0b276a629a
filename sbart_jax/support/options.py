"""Dataclass fields that carry their type, range and meaning, for checks, --help and the manual."""

import math
import os
from collections.abc import Iterable
from dataclasses import field, fields
from datetime import date
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

from .errors import InputError
from .wording import cli_flag, listing

_TYPE_NAMES = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def option(
    default: Any,
    kind: type,
    meaning: str,
    *,
    within: tuple[float, float] | None = None,
    choices: tuple[str, ...] | None = None,
) -> Any:
    """Declare a field. A tuple as the default makes it a list of `kind`."""
    return field(
        default=default,
        metadata={"kind": kind, "meaning": meaning, "within": within, "choices": choices},
    )


def check_options(instance: Any) -> None:
    """Check each field of a frozen dataclass, and store it as its plain type."""
    for spec in fields(instance):
        value = getattr(instance, spec.name)
        if isinstance(spec.default, tuple):
            many = isinstance(value, Iterable) and not isinstance(value, str)
            value = tuple(
                _checked(spec.name, v, spec.metadata) for v in (value if many else [value])
            )
        elif value is not None or spec.default is not None:
            value = _checked(spec.name, value, spec.metadata)
        object.__setattr__(instance, spec.name, value)


def _checked(name: str, value: Any, rule: Any) -> Any:
    kind, within, choices = rule["kind"], rule["within"], rule["choices"]
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    elif isinstance(value, date):
        value = value.isoformat()
    elif isinstance(value, list | tuple) and kind is str and len(value) == 2:
        value = "{}:{}".format(*value)
    setting = f"The setting {name} ({cli_flag(name)})"
    accepted = {float: Real, int: Integral}.get(kind, kind)
    if not isinstance(value, accepted) or isinstance(value, bool) != (kind is bool):
        raise InputError(f"{setting} must be {_TYPE_NAMES[kind]}, not {value!r}.")
    value = kind(value)
    if within and not (math.isfinite(value) and within[0] <= value <= within[1]):
        low, high = within
        allowed = f"at least {low:.10g}" if math.isinf(high) else f"from {low:.10g} to {high:.10g}"
        raise InputError(f"{setting} must be {allowed}, not {value}.")
    if choices and value not in choices:
        ending = suggestion(value, choices) or "."
        raise InputError(f"{setting} must be {listing(choices, 'or')}, not {value!r}{ending}")
    return value


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a clause such as "; did you mean parallax?", or "" if no known word is close."""
    spellings = {name.lower(): name for name in known}
    nearest = get_close_matches(word.lower(), list(spellings), n=1, cutoff=0.5)
    return f"; did you mean {spellings[nearest[0]]}?" if nearest else ""
