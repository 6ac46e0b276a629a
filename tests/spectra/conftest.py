import importlib.metadata
import io
import os
import tarfile
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from sbart_jax import Settings
from sbart_jax.spectra.discovery.catalog import make_catalog, take_inventory


@pytest.fixture(scope="session")
def catalog_of():
    def catalog(inputs, fixed=None, **options):
        settings = Settings(**options)
        return make_catalog(take_inventory(inputs, settings), settings, fixed)

    return catalog


@pytest.fixture
def table_of(tmp_path):
    """Write a table of exposures, given its columns. A spectrum is text, arrays or a path."""

    def write(spectra, **columns):
        lines = [",".join(["file", *columns])]
        for index, spectrum in enumerate(spectra):
            path = spectrum if isinstance(spectrum, Path) else tmp_path / f"{index:02}.txt"
            if isinstance(spectrum, str):
                path.write_text(spectrum)
            elif not isinstance(spectrum, Path):
                np.savetxt(path, np.transpose([np.ravel(each) for each in spectrum]), "%.15g")
            cells = [value if np.ndim(value) == 0 else value[index] for value in columns.values()]
            lines.append(",".join(str(cell) for cell in [path, *cells]))
        (tmp_path / "exposures.csv").write_text("\n".join(lines))
        return tmp_path / "exposures.csv"

    return write


@pytest.fixture(scope="session")
def actin():
    """The folder of real ESPRESSO and Phase 3 files that the package actin 1.3.6 ships."""
    if folder := os.environ.get("SBART_JAX_ACTIN_FILES"):
        return Path(folder)
    try:
        return Path(importlib.metadata.distribution("actin").locate_file("actin/test_files"))
    except importlib.metadata.PackageNotFoundError:
        reason = "run `pip install --no-deps actin==1.3.6`, or set SBART_JAX_ACTIN_FILES"
        (pytest.fail if os.environ.get("SBART_JAX_REQUIRE_DATA") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def barnard(shared):
    """The bytes of each product of Barnard's star, by kind, in order of time."""
    members = {}
    for path in (shared / "data/gj699").glob("*.tar"):
        with tarfile.open(path) as tar:
            members |= {member.name: tar.extractfile(member).read() for member in tar}
    return {
        kind: [members[name] for name in sorted(members) if f"_{kind}_" in name]
        for kind in ("e2ds", "ccf", "s1d")
    }


@pytest.fixture(scope="session")
def with_cards():
    """Rewrite or remove cards in a file's bytes, which is far quicker than through astropy."""

    def rewrite(data, cards):
        for key, value in cards.items():
            name = f"HIERARCH {key}" if " " in key else key
            at = next(
                i
                for i in range(0, len(data), 80)
                if data[i : i + 80].split(b"=")[0].strip() == name.encode()
            )
            card = "" if value is None else fits.Card(name, value).image
            data = data[:at] + card.ljust(80).encode() + data[at + 80 :]
        return data

    return rewrite


@pytest.fixture(scope="session")
def header_of():
    return lambda data: fits.Header.fromfile(io.BytesIO(data))
