"""The cross-check of a header's drift against the RVs of the series."""

from types import SimpleNamespace

import numpy as np
import pytest
from helpers import edit

from sbart_jax import Settings
from sbart_jax.diagnostics import drift
from sbart_jax.diagnostics.inputs import DiagnosticInputs
from sbart_jax.spectra.discovery.catalog import make_catalog, take_inventory
from sbart_jax.spectra.exposure import Metadata

DRIFTS = np.array([0.3, -0.2, 0.1, 0.0, 0.4, -0.3, 0.2, 0.1, -0.1, np.nan])


def judged(metas, rv):
    known = SimpleNamespace(
        era="era", metas=metas, rv=rv, rv_err=np.full(len(rv), 0.5), secular=np.zeros(len(rv))
    )
    findings = drift.judge(
        DiagnosticInputs(*(getattr(known, name, None) for name in DiagnosticInputs._fields))
    )
    return {finding.kind: finding for finding in findings}


@pytest.mark.parametrize(
    ("claimed", "true", "star", "unreliable"),
    [(60, 0, 1, True), (60, 60, 1, False), (60, 0, 200, True), (4, 0, 0.3, True), (4, 4, 9, False)],
)
def test_the_velocities_judge_an_odd_drift(claimed, true, star, unreliable):
    drifts, rv = DRIFTS.copy(), star * np.sin(2.0 * np.arange(10))
    drifts[3] = claimed
    rv[3] += true - claimed
    metas = [Metadata(file=str(index), drift=each) for index, each in enumerate(drifts)]
    found = judged(metas, rv)
    assert set(found) == {"no_drift"} | ({"wild_drift"} if unreliable else set())
    assert not unreliable or [each.file for each in found["wild_drift"].exposures] == ["3"]
    assert drift.drift_errors(metas)[0][-1] < (0.3 if claimed == 60 else 1.5)


def test_a_spectrograph_that_always_drifts_far_raises_nothing():
    random = np.random.default_rng(0)
    metas = [Metadata(drift=each) for each in random.normal(-30, 12, 200)]
    assert judged(metas, random.normal(0, 20, 200)) == {}


def test_a_drift_that_is_not_at_hand_widens_the_error(shared, tmp_path):
    for index, path in enumerate(sorted((shared / "data/alf_cen_b").glob("*.fits"))[:2]):
        (tmp_path / f"{index}.fits").write_bytes(path.read_bytes())
    edit(tmp_path / "1.fits", {"ESO DPR TYPE": "STAR,WAVE,K1"})
    catalog = make_catalog(take_inventory(tmp_path, Settings()), Settings())
    metas = [source.meta for source in catalog.sources]
    assert drift.drift_errors(metas)[0].tolist() == [0, 0.5]
    (finding,) = judged(metas, np.zeros(2)).values()
    assert [each.file for each in finding.exposures] == [metas[1].file]
    assert "ccf or e2ds" in finding.advice
