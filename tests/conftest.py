import os
from pathlib import Path

import jax
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def shared():
    """The folder of real spectra (data/) and other programs' results (reference/)."""
    default = Path(__file__).resolve().parents[2] / "shared"
    folder = Path(os.environ.get("SBART_JAX_TEST_DATA", default)).resolve()
    if not (folder / "data").is_dir():
        reason = f"no real spectra in {folder}: set SBART_JAX_TEST_DATA"
        if os.environ.get("SBART_JAX_REQUIRE_DATA"):
            pytest.fail(reason)
        pytest.skip(reason)
    return folder


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
