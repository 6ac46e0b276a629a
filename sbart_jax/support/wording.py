"""Small pieces of English grammar, so that every message counts and lists things correctly."""

from collections.abc import Iterable


def plural(count: int, one: str, many: str | None = None) -> str:
    """Return a count with its noun, such as "1 exposure" or "3 exposures".

    Give `many` when the plural is not `one` plus "s". The words may include a verb:
    `plural(3, "spectrum has", "spectra have")` is "3 spectra have".
    """
    return f"{count} {inflect(count, one, many)}"


def inflect(count: int, one: str, many: str | None = None) -> str:
    """Return the words that agree with a count, without the count itself.

    For example, `inflect(3, "Its RV was", "Their RVs were")` is "Their RVs were".
    """
    if count == 1:
        return one
    return f"{one}s" if many is None else many


def these(count: int, one: str = "exposure", many: str | None = None) -> str:
    """Return "this exposure" or "these exposures", or the same for another noun."""
    return f"{inflect(count, 'this', 'these')} {inflect(count, one, many)}"


def listing(words: Iterable[object], conjunction: str = "and", most: int | None = None) -> str:
    """Join words as in a sentence: "a", "a and b", or "a, b and c".

    A list longer than `most` is cut short: "a, b and 5 more".
    """
    items = [str(word) for word in words]
    if most is not None and len(items) > most:
        items = [*items[:most], f"{len(items) - most} more"]
    if len(items) < 2:
        return "".join(items)
    return f"{', '.join(items[:-1])} {conjunction} {items[-1]}"


def cli_flag(setting: str) -> str:
    """Return the command-line flag of a setting: "--pm-ra" for `pm_ra`."""
    return "--" + setting.replace("_", "-")
