"""Whatever a keyword holds, a file is either read or refused by name."""

import numpy as np
import pytest

from sbart_jax import InputError
from sbart_jax.spectra.pixels import to_pixels

KEYS = {
    "lhs3154": ["QRA", "QDEC", "QEPOCH", "QPMRA", "ZA", "DATE-OBS", "JD_FW0", "OBJECT", "EXTNAME"],
    "hd149026": ["RA", "DEC", "SUBSYS", "CARACAL BJD", "CARACAL JD", "CARACAL BERV", "NAXIS1"],
    "s1d": [
        "CRVAL1",
        "CDELT1",
        "CRPIX1",
        "EXPTIME",
        "MJD-OBS",
        "ESO TEL TARG DELTA",
        "ESO INS MODE",
    ],
}


@pytest.mark.parametrize("kind", KEYS)
@pytest.mark.parametrize("junk", [None, "inf", 0, -1e30])
def test_junk(shared, barnard, with_cards, catalog_of, tmp_path, kind, junk):
    path, folder = tmp_path / "a.fits", shared / "data" / kind
    data = barnard[kind][0] if kind in barnard else min(folder.glob("*.fits")).read_bytes()
    for key in KEYS[kind]:
        path.write_bytes(with_cards(data, {key: junk}))
        catalog = catalog_of(path)
        assert len(catalog.sources + catalog.rejected + catalog.passed_over) == 1
        for source in catalog.sources:
            try:
                pixels = to_pixels(source.load())
            except InputError:
                continue
            assert all(np.isfinite(array).all() for array in pixels[:3])
