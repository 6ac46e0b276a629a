"""Whatever the masks, shape and S/N, a run ends in right velocities, flags or an InputError."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import SMALL, column
from hypothesis import given, settings
from hypothesis import strategies as st

import sbart_jax

SERIES, TRUTH = SMALL.exposures(), SMALL.truth()
GAPS = st.tuples(
    st.sets(st.integers(0, 5), min_size=1),  # exposures
    st.sets(st.integers(0, 5), min_size=1),  # orders
    st.floats(0, 1),  # the first pixel, as a share of the order
    st.sampled_from([0.01, 0.3, 0.9, 1.0]),  # the length
    st.sampled_from([1.0, 0.99, 0.5]),  # the share of its pixels that is masked
    st.sampled_from([np.nan, 0.0, np.inf]),
)


def spoilt(gaps, snr, count, seed, cut):
    random, series = np.random.default_rng(seed), []
    for index, exposure in enumerate(SERIES[:count]):
        noise = np.float32(exposure.flux.mean() / snr)
        flux = exposure.flux + noise * random.standard_normal(exposure.flux.shape, np.float32)
        error = np.hypot(exposure.error, noise)
        for exposures, orders, start, length, share, value in gaps:
            first = int(start * (1 - length) * 4096)
            gap = np.s_[sorted(orders), first : first + int(length * 4096)]
            if index in exposures:
                error[gap] = np.where(random.random(error[gap].shape) < share, value, error[gap])
        arrays = {"wavelength": exposure.wavelength[cut], "flux": flux[cut], "error": error[cut]}
        series.append(replace(exposure, **arrays, ccf_rv=exposure.ccf_rv if seed % 2 else np.nan))
    return series


def check(series):
    try:
        result = sbart_jax.run(series)
    except sbart_jax.InputError as error:
        assert "exposure 0" in str(error)
        return
    assert len(result.table) + len(result.rejected) == len(series)
    flags = np.array([set(each.split()) - {"relative"} for each in result.table["flags"]])
    assert all(flags[~np.isfinite(column(result) + column(result, "rv_err"))])
    if (trusted := flags == set()).sum() > 1:
        error = (column(result) - np.interp(column(result, "bjd"), TRUTH["bjd"], TRUTH["rv"]))[
            trusted
        ]
        sigma = column(result, "rv_err")[trusted]
        assert np.all(np.abs(error - np.average(error, weights=sigma**-2)) < 6 * sigma)


SNR = st.sampled_from([0.3, 2, 5, 30, 1000])


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.lists(GAPS, max_size=4), SNR, st.integers(1, 6), st.integers(0, 99))
def test_any_mask_and_snr(gaps, snr, count, seed):
    check(spoilt(gaps, snr, count, seed, np.s_[:]))


# Each shape is compiled, so there are few.
@pytest.mark.slow
@pytest.mark.parametrize("cut", [np.s_[5:, 1000:1016], np.s_[3:5, 333:1100]], ids=["1x16", "2x767"])
@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(st.lists(GAPS, max_size=2), SNR, st.integers(0, 99))
def test_any_shape(cut, gaps, snr, seed):
    check(spoilt(gaps, snr, 6, seed, cut))
