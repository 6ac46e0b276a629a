"""Dataclass fields that know their type, range and meaning, for checks, flags and the manual."""

import math
import os
from collections.abc import Iterable
from dataclasses import field, fields
from datetime import date
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

from .errors import InputError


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
    accepted = {float: Real, int: Integral}.get(kind, kind)
    if not isinstance(value, accepted) or isinstance(value, bool) != (kind is bool):
        raise InputError(f"setting {name} must be of type {kind.__name__}, got {value!r}")
    value = kind(value)
    if within and not (math.isfinite(value) and within[0] <= value <= within[1]):
        raise InputError(f"setting {name} must lie in {within[0]:g} to {within[1]:g}, got {value}")
    if choices and value not in choices:
        raise InputError(
            f"setting {name} must be one of {', '.join(choices)}, got {value!r}"
            + suggestion(value, choices)
        )
    return value


def suggestion(word: str, known: Iterable[str]) -> str:
    """A clause that names the nearest known word, or nothing."""
    spellings = {name.lower(): name for name in known}
    nearest = get_close_matches(word.lower(), list(spellings), n=1, cutoff=0.5)
    return f"; did you mean {spellings[nearest[0]]}?" if nearest else ""
