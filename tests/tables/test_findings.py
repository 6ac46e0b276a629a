"""Every view says what the findings say."""

import numpy as np
import pytest

from sbart_jax.pipeline.tabulate.causes import by_cause
from sbart_jax.spectra.exposure import Metadata
from sbart_jax.support.columns import read_csv, write_csv
from sbart_jax.support.findings import Subject, brief, left_out, note, subjects, warning
from sbart_jax.support.flags import FLAGS, flag
from sbart_jax.tables.findings import (
    finding_columns,
    flags_column,
    from_columns,
    verdict_on,
    with_fitting_advice,
)

METAS = [Metadata(file=f"{k}.fits", bjd=2459000.5 + k, instrument="AB"[k // 8]) for k in range(16)]
RVS = {n: np.array([getattr(meta, n) for meta in METAS]) for n in ("file", "bjd", "instrument")}


def flagging(kind, rows):
    return flag(kind, "A", subjects(METAS[row] for row in rows))


def test_findings_survive_their_file(tmp_path):
    odd = Subject('=a, "b"\né.fits', 2459000.25, "+700 m/s"), Subject("", 2459001.5)
    findings = [
        flag("other_star", "A", odd, size=1.25),
        warning("comb", "- a line.", era="B", size=3.0, action="=1", advice="c", explanation="d"),
        *left_out([("x.fits", "cut short")]),
    ]
    columns = finding_columns(findings)
    write_csv(columns, tmp_path / "findings.csv")
    kinds = {name: values.dtype.kind for name, values in columns.items()}
    assert repr(from_columns(read_csv(tmp_path / "findings.csv", kinds))) == repr(findings)


@pytest.mark.parametrize(
    ("finding", "opening"),
    [
        (note("any", "so."), "no fault found in 16"),
        (flagging("relative", range(8)), "no fault found in 16"),
        (warning("any", "so."), "none of the 16 exposures is in doubt by itself, but the series"),
        (warning("berv_mended", "so.", exposures=subjects(METAS[:2])), "faults were mended"),
        (flagging("poor_fit", [1, 5]), "2 of 16 exposures are in doubt"),
    ],
)
def test_the_verdict_finds_no_fault_only_without_a_warning(finding, opening):
    assert verdict_on([finding], RVS)[0].startswith(f"Verdict: {opening}")


def test_the_flags_column_holds_each_flag_once():
    findings = [flagging("poor_fit", [1]), flagging("poor_fit", [1, 2]), flagging("no_drift", [2])]
    assert flags_column(findings, RVS).tolist()[:4] == ["", "poor_fit", "poor_fit no_drift", ""]


@pytest.mark.parametrize("kind", FLAGS)
def test_a_flag_takes_two_lines_and_never_asks_to_leave_out_a_whole_era(kind):
    (finding,) = with_fitting_advice([flagging(kind, range(8))], RVS)
    assert "leave them out" not in finding.advice.lower()
    assert len(brief(finding)) <= 200
    assert ".fits" not in brief(finding)


def test_nor_does_all_the_advice_together():
    findings = [flagging("adc_failure", range(4)), flagging("intervention", range(4, 8))]
    first, second = with_fitting_advice(findings, RVS)
    assert first.advice == "Leave them out."
    assert second.advice.startswith("Too few")


def strangers(rows):
    return left_out((METAS[row].file, "does not match the template: so") for row in rows)


def test_an_era_that_mostly_fails_to_match_is_one_finding():
    elsewhere = flag("poor_fit", "B", subjects(METAS[9:10]))
    found = [*strangers([0, 1, 2]), flagging("other_star", [3, 4]), elsewhere]
    _, kept, finding = by_cause(found, METAS)
    assert kept is elsewhere
    assert (finding.kind, finding.era) == ("era_mismatch", "A")
    assert finding.summary == "5 of the era's 8 spectra do not match its template."
    assert finding.exposures == subjects(METAS[3:8])


def test_a_few_strangers_are_put_down_to_another_star():
    assert [f.kind for f in by_cause(strangers([0]), METAS)] == ["left_out"]
    assert [f.kind for f in by_cause(strangers([0, 1]), METAS)] == ["left_out", "many_strangers"]
