import re

import pytest
from helpers import assert_same, python

import sbart_jax
from sbart_jax.cli import main

# Any attempt to reach the network ends the process.
OFFLINE = """
import os, sys
sys.addaudithook(lambda event, _: event in ("socket.connect", "socket.getaddrinfo") and os._exit(9))
from sbart_jax.cli import main
sys.exit(main())
"""


def imported_by(*arguments):
    done = python("-X", "importtime", "-m", "sbart_jax", *arguments)
    assert done.returncode == 0
    return set(re.findall(r"\| +(\w+)$", done.stderr, re.MULTILINE))


def test_help_imports_neither_jax_nor_astropy():
    imported = imported_by("--help")
    assert "argparse" in imported
    assert not imported & {"jax", "astropy", "numpy"}


def test_a_plain_run_imports_no_sampler(clean_folder, tmp_path):
    imported = imported_by("run", clean_folder, "--out", tmp_path)
    assert "jax" in imported
    assert not imported & {"numpyro", "optax", "arviz", "matplotlib", "distributed"}


def test_the_demo_recovers_its_planet_offline_and_without_noise(tmp_path):
    done = python("-c", OFFLINE, "demo", cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    injected, found, error = map(
        float, re.search(r"injected (\S+) m/s, recovered (\S+) ± (\S+)", done.stdout).groups()
    )
    assert abs(found - injected) < 3 * error < 0.5
    assert (tmp_path / "sbart-jax-demo/report.html").exists()


def test_simulate_run_and_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my.toml").write_text('template = "mean"\nwindow = 150\n')
    assert main(["simulate", "--out", "in", "--orders", "6", "--epochs", "6"]) == 0
    flags = ["--settings", "my.toml", "--window", "120", "--export", "rdb,ecsv"]
    assert main(["run", "in", "--out", "out", *flags, "--no-mask-activity-lines"]) == 0
    assert "6 RVs measured with --method laplace" in capsys.readouterr().out
    result = sbart_jax.load("out")
    assert_same(result, sbart_jax.run("in", template="mean", mask_activity_lines=False))
    assert result.record["settings"]["window"] == 120
    assert main(["report", "out"]) == 0
    assert {"report.html", "rvs.ecsv", "rvs_HARPS15.rdb"} < {p.name for p in tmp_path.glob("out/*")}


def test_nothing_usable_gives_a_reason_and_no_traceback(tmp_path, capsys):
    (tmp_path / "a.fits").touch()
    assert main(["run", str(tmp_path / "a.fits"), "--out", str(tmp_path / "out")]) == 2
    assert "a.fits: empty file" in capsys.readouterr().err
    assert "empty file" in (tmp_path / "out/rejected.csv").read_text()


def test_an_unknown_flag_gets_the_nearest_name(capsys):
    with pytest.raises(SystemExit):
        main(["run", "in", "--out", "out", "--paralax", "5"])
    assert "did you mean --parallax?" in capsys.readouterr().err


def test_help_lists_every_setting_once_with_the_common_ones_first(capsys):
    with pytest.raises(SystemExit):
        main(["run", "--help"])
    text = capsys.readouterr().out
    listed = re.findall(r"(?m)^  --([a-z-]+)", text)
    assert all(listed.count(name.replace("_", "-")) == 1 for name in vars(sbart_jax.Settings()))
    assert listed.index("out") < listed.index("parallax") < listed.index("saturation")
    assert text.index("common options:") < text.index("the template:") < text.index("  --folds")
