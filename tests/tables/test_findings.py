"""Every view says what the findings say."""

import re

import numpy as np
import pytest

from sbart_jax.pipeline.tabulate.causes import by_cause
from sbart_jax.spectra.exposure import Metadata
from sbart_jax.support.columns import read_csv, write_csv
from sbart_jax.support.findings import (
    TEXT_FIELDS,
    Subject,
    brief,
    left_out,
    note,
    subjects,
    warning,
    whole_text,
)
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
        (warning("any", "so."), "the series of 16 exposures has 1 warning as a whole"),
        (warning("berv_mended", "so.", exposures=subjects(METAS[:2])), "every fault found"),
        (flagging("poor_fit", [1, 5]), "2 of 16 exposures have a warning"),
        (flagging("poor_fit", [1]), "1 of 16 exposures has a warning"),
    ],
)
def test_the_verdict_finds_no_fault_only_without_a_warning(finding, opening):
    assert verdict_on([finding], RVS)[0].startswith(f"Verdict: {opening}")


def test_the_flags_column_holds_each_flag_once():
    findings = [flagging("poor_fit", [1]), flagging("poor_fit", [1, 2]), flagging("no_drift", [2])]
    assert flags_column(findings, RVS).tolist()[:4] == ["", "poor_fit", "poor_fit no_drift", ""]


@pytest.mark.parametrize("kind", FLAGS)
def test_a_flag_is_short_and_never_asks_to_leave_out_a_whole_era(kind):
    (finding,) = with_fitting_advice([flagging(kind, range(8))], RVS)
    assert "leave out these" not in finding.advice.lower()
    assert len(brief(finding)) <= 400
    assert ".fits" not in brief(finding)


@pytest.mark.parametrize("kind", [*FLAGS, "users_own"])
@pytest.mark.parametrize("count", [1, 3])
def test_a_flag_is_written_in_sentences_that_count_correctly(kind, count):
    finding = flagging(kind, range(count))
    assert finding.kind == kind
    assert finding.advice
    for text in filter(None, (getattr(finding, name) for name in TEXT_FIELDS)):
        assert re.fullmatch(r"[A-Z0-9][^{}]*\.", text)
    wrong = r"1 exposures|1 exposure (have|were)|these exposures" if count == 1 else "this exposure"
    assert not re.search(wrong, whole_text(finding))


def test_a_note_is_labelled_and_a_size_is_given_as_an_effect():
    assert brief(note("a", "Found.", era="X")) == "Note [a, X]: Found. No action is needed."
    sized = warning("b", "Found.", size=2.64, action="Done.", advice="Do.", explanation="Why.")
    assert brief(sized) == (
        "Warning [b]: Found. The estimated effect on the RVs is 2.6 m/s. Done. Do."
    )


def test_nor_does_all_the_advice_together():
    findings = [flagging("adc_failure", range(4)), flagging("intervention", range(4, 8))]
    first, second = with_fitting_advice(findings, RVS)
    assert first.advice.startswith("Leave out these exposures")
    assert second.advice.startswith("Too few")


def strangers(rows):
    return left_out((METAS[row].file, "does not match the template: so") for row in rows)


def test_an_era_that_mostly_fails_to_match_is_one_finding():
    elsewhere = flag("poor_fit", "B", subjects(METAS[9:10]))
    found = [*strangers([0, 1, 2]), flagging("other_star", [3, 4]), elsewhere]
    _, kept, finding = by_cause(found, METAS)
    assert kept is elsewhere
    assert (finding.kind, finding.era) == ("era_mismatch", "A")
    assert finding.summary.startswith("5 of the 8 spectra of this instrument era do not match")
    assert finding.exposures == subjects(METAS[3:8])


def test_a_few_strangers_are_put_down_to_another_star():
    assert [f.kind for f in by_cause(strangers([0]), METAS)] == ["left_out"]
    assert [f.kind for f in by_cause(strangers([0, 1]), METAS)] == ["left_out", "many_strangers"]
