"""The version of sbart-jax, and a fingerprint of its code."""

import hashlib
import time
from functools import cache
from pathlib import Path

__version__ = "0.3.0"

_PACKAGE = Path(__file__).parents[1]
_IMPORTED = time.time()


@cache
def code_fingerprint() -> str:
    """Return a digest of the package's source and tables, wherever they are installed."""
    digest = hashlib.sha256()
    for path in _files():
        digest.update(path.relative_to(_PACKAGE).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()


def changed_since_import() -> bool:
    """Return whether the package has changed on disk since this process imported it."""
    return any(path.stat().st_ctime > _IMPORTED for path in _files())


@cache
def _files() -> list[Path]:
    return sorted(p for p in _PACKAGE.rglob("*.*") if p.suffix in (".py", ".npz", ".toml"))
