import html
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

import sbart_jax
from sbart_jax.support.findings import Subject, note, paragraph, warning
from sbart_jax.tables.findings import finding_columns
from sbart_jax.tables.record import findings_of


def page_of(result, tmp_path):
    result.write_report(tmp_path / "report.html", overwrite=True)
    return (tmp_path / "report.html").read_text()


def test_the_page_is_self_contained_and_holds_every_warning(exposures, tmp_path):
    result = sbart_jax.run(exposures, method="nuts", max_samples=200)
    page = page_of(result, tmp_path)
    assert re.findall(r'(?:src|href)="(.{14})', page) == ["data:image/png"] * 8
    assert "http:" not in page
    assert len(result.notices) > 1
    assert all(html.escape(paragraph(finding)) in page for finding in findings_of(result))


def test_the_files_of_a_finding_are_in_a_table_and_not_in_its_text(clean, tmp_path):
    exposures = tuple(Subject(f"in/<{k}>.fits", 2459000.0 + k, f"detail {k}") for k in range(2))
    columns = finding_columns([note("a", "Later."), warning("b", "First.", exposures=exposures)])
    page = page_of(replace(clean, tables=clean.tables | {"findings": columns}), tmp_path)
    row = "<tr><td>&lt;1&gt;.fits</td><td>2459001.00000</td><td>detail 1</td></tr>"
    assert page.index("First.<details open>") < page.index(row) < page.index("Later.")
    assert page.count("&lt;1&gt;.fits") == 1


def test_a_caption_is_shown_only_when_it_is_true(clean, tmp_path):
    def page_with(rate, **columns):
        tables = clean.tables | {"rvs": clean.tables["rvs"] | columns}
        record = clean.record | {"secular_acceleration": rate}
        return page_of(replace(clean, tables=tables, record=record), tmp_path)

    claims = ("subtracted from 2 of the 6 RVs", "acceleration of 4.5 m/s", "is optimistic")
    plain = page_with(0.0, drift=np.zeros(6))
    assert "No instrumental drift was subtracted" in plain
    assert not any(claim in plain for claim in claims)
    rv_corrected = clean.tables["rvs"]["rv"] + np.arange(6)
    changed = page_with(4.5, drift=np.array([0, 0, 0, 0, 0.2, 0.3]), rv_corrected=rv_corrected)
    assert all(claim in changed for claim in claims)


def test_a_result_without_velocities_still_has_a_page(exposures, tmp_path):
    page = page_of(sbart_jax.run(exposures[:2]), tmp_path)
    assert "template_too_small" in page
    assert "<h2>Periodogram" not in page
    assert "A periodogram needs RVs at 5 or more times." in page


def test_a_result_of_format_1_has_a_page(tmp_path):
    page = page_of(sbart_jax.load(Path(__file__).resolve().parents[1] / "stored/v1/mean"), tmp_path)
    assert page.index("Verdict: ") < page.index("<img")
    assert "<h2>Telluric" not in page
