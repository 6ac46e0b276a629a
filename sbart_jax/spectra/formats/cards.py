"""Find a keyword among the cards of a FITS header, without parsing them all.

Only a few dozen of 3,000 cards are read, so the cards are indexed by a hash of their keywords.
"""

from functools import cached_property, lru_cache

import numpy as np

CARD = 80
_LONG = "HIERARCH "
_LOWER = np.uint8(32)  # The bit that makes a letter lower case.
_COLUMNS = np.arange(40, dtype=np.uint8)  # Enough to tell nearly all keywords apart.
_FACTORS = np.cumprod(np.full(len(_COLUMNS) // 4, 0x9E3779B97F4A7C15, np.uint64))


class Cards:
    """An index of a header's cards. Case is ignored, and the first of repeated keywords counts."""

    def __init__(self, cards: bytes) -> None:
        self.text = cards.decode("latin-1")
        rows = np.frombuffer(cards, np.uint8).reshape(-1, CARD)
        numbers = _fingerprints(rows)
        # With further blanks after HIERARCH, a keyword's bytes lie elsewhere.
        irregular = (rows[:, 0] | _LOWER == ord("h")) & (rows[:, len(_LONG)] <= ord(" "))
        for row in np.flatnonzero(irregular).tolist():
            numbers[row] = _spellings(self._keyword(CARD * row))[0]
        self._starts = dict(zip(numbers[::-1], range(len(cards) - CARD, -1, -CARD), strict=True))

    @cached_property
    def keywords(self) -> dict[str, int]:
        """Every keyword in the header's order, with the position of its card in `text`."""
        starts: dict[str, int] = {}
        for start in range(0, len(self.text), CARD):
            starts.setdefault(self._keyword(start), start)
        return starts

    def start_of(self, keyword: str) -> int | None:
        """Return the position of a keyword's card in `text`, or None if there is no such card."""
        short, long = _spellings(keyword)
        end = len(self.text)
        if (first := min(self._starts.get(short, end), self._starts.get(long, end))) == end:
            return None
        # If two keywords share a hash, the full index tells them apart.
        return first if self._keyword(first) == keyword else self.keywords.get(keyword)

    def _keyword(self, start: int) -> str:
        key = self.text[start : start + CARD].partition("=")[0].upper()
        return key[len(_LONG) :].strip() if key.startswith(_LONG) else key.rstrip()


def _fingerprints(rows: np.ndarray) -> list[int]:
    """Hash the non-blank characters before the first = in each of the (cards, 80) bytes."""
    rows = np.ascontiguousarray(rows[:, : len(_COLUMNS)])
    ends = (rows == ord("=")).argmax(axis=1).astype(np.uint8) - np.uint8(1)  # 255 if there is none
    keys = (rows | _LOWER) * ((ends[:, None] >= _COLUMNS) & (rows > ord(" ")))
    return (keys.view(np.uint32) @ _FACTORS).tolist()


@lru_cache(maxsize=8192)
def _spellings(keyword: str) -> list[int]:
    """Return the hashes of a keyword without and with HIERARCH."""
    cards = "".join(each.ljust(CARD)[:CARD] for each in (keyword, _LONG + keyword))
    return _fingerprints(np.frombuffer(cards.encode("latin-1", "replace"), np.uint8).reshape(2, -1))
