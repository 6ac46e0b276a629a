"""Writing arrays as FITS images. Importing astropy for that would take 5% of a short run."""

from pathlib import Path

import numpy as np

_BLOCK, _CARD = 2880, 80  # bytes, as the FITS standard defines them
_PIECE = 32  # This many characters fit on a card even if all are quotes, which are doubled.

Cards = dict[str, str | int | bool]


def write_images(path: Path, primary: Cards, images: dict[str, np.ndarray]) -> None:
    """Write a FITS file with the `primary` header and one extension for each image.

    The images must hold uint8, signed integers or floats. Text must be printable ASCII.
    """
    with path.open("wb") as file:
        file.write(_header({"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True, **primary}))
        for name, image in images.items():
            data = np.zeros(image.nbytes + -image.nbytes % _BLOCK, np.uint8)
            data[: image.nbytes].view(image.dtype.newbyteorder(">"))[:] = image.ravel()
            bits = 8 * image.itemsize * (-1 if image.dtype.kind == "f" else 1)
            axes = {f"NAXIS{axis}": size for axis, size in enumerate(image.shape[::-1], 1)}
            cards: Cards = {"XTENSION": "IMAGE", "BITPIX": bits, "NAXIS": image.ndim, **axes}
            cards |= {"PCOUNT": 0, "GCOUNT": 1, "EXTNAME": name, "DATASUM": str(_checksum(data))}
            file.write(_header(cards))
            file.write(data.data)


def _checksum(data: np.ndarray) -> int:
    """Return the DATASUM of the FITS standard, a ones' complement sum of 32-bit words."""
    total = int(data.view(">u4").sum(dtype=np.uint64))
    return (total - 1) % 0xFFFFFFFF + 1 if total else 0


def _header(cards: Cards) -> bytes:
    lines = [line for key, value in cards.items() for line in _lines(key, value)]
    text = "".join(line.ljust(_CARD) for line in [*lines, "END"])
    return (text + " " * (-len(text) % _BLOCK)).encode("ascii")


def _lines(key: str, value: str | int | bool) -> list[str]:
    """Return the cards for one keyword. A long string continues on further cards."""
    if isinstance(value, bool):
        return [f"{key:8}= {'T' if value else 'F':>20}"]
    if not isinstance(value, str):
        return [f"{key:8}= {value:>20}"]
    pieces = [value[start : start + _PIECE] for start in range(0, len(value) or 1, _PIECE)]
    texts = [f"{piece}&" for piece in pieces[:-1]] + pieces[-1:]
    quoted = ["'{:8}'".format(text.replace("'", "''")) for text in texts]
    return [f"{key:8}= {quoted[0]}", *(f"CONTINUE  {text}" for text in quoted[1:])]
