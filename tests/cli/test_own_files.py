"""No command replaces or deletes a file that it did not write, or misreports what it left."""

import shutil

import pytest
from helpers import assert_same, spectra_in

import sbart_jax
from sbart_jax.cli import main
from sbart_jax.results import report


def command(*words):
    return main([str(word) for word in words])


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def out(clean, tmp_path):
    clean.save(tmp_path / "out")
    return tmp_path / "out"


@pytest.mark.parametrize("name", ["survey.csv", "rejected.csv"])
def test_a_survey_does_not_destroy_its_input_table(tmp_path, capsys, name):
    (tmp_path / name).write_text("file,bjd\na.txt,2459000.5\n")
    before = contents(tmp_path)
    assert command("survey", tmp_path / name, "--out", tmp_path, "--overwrite") == 2
    assert f"{name} already exists" in capsys.readouterr().err
    assert contents(tmp_path) == before


@pytest.mark.parametrize("flags", [[], ["--overwrite"]])
def test_a_run_keeps_a_users_rejected_csv(clean_folder, tmp_path, flags):
    (tmp_path / "rejected.csv").write_text("mine")
    for spectra in (clean_folder, tmp_path / "missing.fits"):
        assert command("run", spectra, "--out", tmp_path, *flags) == 2
        assert contents(tmp_path) == {"rejected.csv": b"mine"}


def test_a_users_report_is_neither_deleted_nor_replaced(clean_folder, out):
    (out / "report.html").write_text("mine")
    assert command("run", clean_folder, "--out", out, "--overwrite") == 0
    assert command("run", clean_folder, "--out", out, "--overwrite", "--report") == 2
    assert command("report", out) == 2
    assert (out / "report.html").read_text() == "mine"


@pytest.mark.parametrize("template", ["", "template_HARPS15.fits"])
@pytest.mark.parametrize("flags", [[], ["--overwrite"]])
def test_a_result_is_not_replaced_by_fewer_rows_on_its_own_template(
    clean_folder, out, capsys, template, flags
):
    before, one = contents(out), spectra_in(clean_folder)[0]
    assert command("run", one, "--template", out / template, "--out", out, *flags) == 2
    message = capsys.readouterr().err
    assert "5 exposures" in message
    assert f"--out {out} --append" in message
    assert "--overwrite" not in message
    assert contents(out) == before


def test_all_the_spectra_may_be_run_again_on_the_results_template(clean_folder, clean, out):
    assert command("run", clean_folder, "--template", out, "--out", out, "--overwrite") == 0
    assert_same(sbart_jax.load(out), clean, within=0.05)


@pytest.mark.parametrize(("failure", "status"), [(KeyboardInterrupt, 130), (OSError, 1)])
def test_a_failed_report_leaves_the_earlier_result(
    clean_folder, out, monkeypatch, capsys, failure, status
):
    def fail(result):
        raise failure

    monkeypatch.setattr(report, "render", fail)
    before = contents(out)
    flags = ["--overwrite", "--report", "--window", 150]
    assert command("run", clean_folder, "--out", out, *flags) == status
    assert "Earlier results are unchanged" in capsys.readouterr().err
    assert contents(out) == before


def test_an_interruption_after_the_write_does_not_deny_it(clean_folder, out, monkeypatch, capsys):
    def interrupt(result):
        raise KeyboardInterrupt

    monkeypatch.setattr(sbart_jax.Result, "__repr__", interrupt)
    assert command("run", clean_folder, "--out", out, "--overwrite") == 130
    assert "unchanged" not in capsys.readouterr().err


def test_a_carriage_return_in_a_file_name_survives(folder, tmp_path):
    odd = shutil.move(spectra_in(folder)[0], folder / "a\rb_e2ds_A.fits")
    assert command("run", folder, "--out", tmp_path / "out") == 0
    assert sbart_jax.load(tmp_path / "out").table["file"][0] == str(odd)


def test_an_export_replaces_only_the_results_own_files(out, clean, tmp_path):
    assert command("export", out, "--format", "rdb") == 0
    assert command("export", out, "--format", "rdb") == 0
    (out / "rvs_radvel.csv").write_text("mine")
    shutil.copytree(out, tmp_path / "other")
    other = sbart_jax.load(tmp_path / "other")
    other.record["star"] = "Another"
    other.save(tmp_path / "other", overwrite=True)
    before = contents(out)
    assert command("export", out, "--format", "radvel", "--overwrite") == 2
    assert command("export", out, "--format", "csv") == 2
    assert command("export", tmp_path / "other", "--out", out, "--format=rdb", "--overwrite") == 2
    assert contents(out) == before
