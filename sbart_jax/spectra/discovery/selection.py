"""Select exposures by conditions such as `snr>20` or `date<2015-06-01`."""

import math
import operator
import re
from collections.abc import Sequence
from dataclasses import fields
from fnmatch import fnmatchcase
from typing import Any

from ...support.errors import InputError
from ...support.options import suggestion
from ..exposure import Metadata, Source
from ..times import iso_date, julian_date

_CONDITION = re.compile(r"\s*([\w .-]+?)\s*(<=|>=|==|!=|<|>|=)\s*(.+?)\s*")
_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "=": operator.eq,
    "==": operator.eq,
    "!=": operator.ne,
}
_FIELDS = [field.name for field in fields(Metadata)]


def failed_conditions(sources: Sequence[Source], conditions: Sequence[str]) -> list[str]:
    """Return for each exposure the first condition that it fails, with its value, or ""."""
    failures = [""] * len(sources)
    for condition in conditions:
        parts = _CONDITION.fullmatch(condition)
        if not parts:
            raise InputError(f"cannot read the condition {condition!r}. Write it like 'snr>20'.")
        key, comparison, wanted = parts[1], parts[2], parts[3].strip("\"'")
        if key.lower() == "date":
            wanted = _in_utc(wanted)
        values = [_value(source, key, wanted) for source in sources]
        if sources and all(value is None for value in values):
            raise InputError(
                f"condition {condition!r}: no exposure has a value for {key}"
                + (suggestion(key, {*_FIELDS, "date"} - {key}) or ".")
            )
        for index, value in enumerate(values):
            if not failures[index] and not _holds(value, comparison, wanted, condition):
                failures[index] = f"{condition} (it is {'unknown' if value is None else value})"
    return failures


def _in_utc(text: str) -> str:
    """Return an ISO date or time in a form that can be compared with `iso_date` as text."""
    date = julian_date(text)
    if re.search(r":\d\d.*(Z|UTC?|[+-][\d:]+)$", text):
        return iso_date(date + 0.5 / 86400)[: len("2000-01-01T12:00:00")]
    return text.replace(" ", "T")


def _value(source: Source, key: str, wanted: str) -> Any:
    if key.lower() == "date":
        # Cut to the precision asked for, so that date<=2015-06-01 includes that day.
        return iso_date(source.meta.bjd)[: len(wanted)]
    if key.lower() == "file" and "/" not in wanted:
        return re.split(r"[/\\]", source.meta.file)[-1]
    if key.lower() in _FIELDS:
        value = getattr(source.meta, key.lower())
        return None if isinstance(value, float) and math.isnan(value) else value
    return source.keyword(key.upper().replace(".", " ").removeprefix("HIERARCH "))


def _holds(value: Any, comparison: str, wanted: str, condition: str) -> bool:
    if value is None:
        return comparison == "!="
    compare = _COMPARISONS[comparison]
    if not isinstance(value, str):
        try:
            return compare(value, float(wanted))
        except ValueError as error:
            raise InputError(f"condition {condition!r}: {wanted!r} is not a number.") from error
    if compare in (operator.eq, operator.ne):
        return compare(value == wanted or fnmatchcase(value.lower(), wanted.lower()), True)
    return compare(value, wanted)
