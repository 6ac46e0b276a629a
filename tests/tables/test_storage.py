import json
import signal

import numpy as np
import pytest
from helpers import column, python

import sbart_jax
from sbart_jax import InputError

# Saves a result with 1 added to its velocities, and is killed at the given move of a file.
KILLED = """
import os, pathlib, signal, sys
import sbart_jax

moves = 0
def fatal(move):
    def wrapped(*arguments):
        global moves
        if (moves := moves + 1) == int(sys.argv[2]):
            os.kill(os.getpid(), signal.SIGKILL)
        return move(*arguments)
    return wrapped
pathlib.Path.rename, pathlib.Path.replace = fatal(pathlib.Path.rename), fatal(pathlib.Path.replace)
result = sbart_jax.load(sys.argv[1])
for name in ("rvs", "orders"):
    result.tables[name]["rv"] += 1
result.save(sys.argv[1], overwrite=True)
"""
FULL_DISK = """
import resource, signal, sys
from sbart_jax.cli import main

signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, 500_000))
sys.exit(main(sys.argv[1:]))
"""


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_load_restores_the_whole_result(clean, tmp_path):
    clean.save(tmp_path)
    loaded = sbart_jax.load(str(tmp_path))
    np.testing.assert_equal(loaded.tables, clean.tables)
    assert loaded.record == clean.record
    assert repr(loaded) == repr(clean)
    assert loaded.record["settings"]["outlier_sigma"] == 6
    assert len(loaded.record["inputs"]) == 6
    assert (tmp_path / "rvs.csv").read_text().startswith("bjd,rv,rv_err,instrument,")


def test_results_are_replaced_only_on_request(clean_folder, tmp_path):
    sbart_jax.run(clean_folder, out=tmp_path, export=["rdb"])
    (tmp_path / "notes.txt").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="--overwrite"):
        sbart_jax.run(clean_folder, out=tmp_path)
    with pytest.raises(InputError, match="no usable"):
        sbart_jax.run(tmp_path / "missing", out=tmp_path, overwrite=True)
    assert contents(tmp_path) == before
    sbart_jax.run(clean_folder, out=tmp_path, overwrite=True)
    assert before.keys() - contents(tmp_path).keys() == {"rvs_HARPS15.rdb"}


@pytest.mark.parametrize(("move", "added"), [(1, 0), (4, 1)])
def test_a_killed_save_leaves_the_old_result_or_the_new(clean, tmp_path, move, added):
    clean.save(tmp_path)
    assert python("-c", KILLED, tmp_path, move).returncode == -signal.SIGKILL
    loaded = sbart_jax.load(tmp_path)
    np.testing.assert_array_equal(column(loaded), column(clean) + added)
    np.testing.assert_array_equal(loaded.orders["rv"], clean.orders["rv"] + added)
    clean.save(tmp_path, overwrite=True)
    assert not list(tmp_path.glob(".*"))


def test_a_full_disk_leaves_the_old_result(clean_folder, clean, tmp_path):
    clean.save(tmp_path)
    before = contents(tmp_path)
    done = python("-c", FULL_DISK, "run", clean_folder, "--out", tmp_path, "--overwrite")
    assert done.returncode == 1
    assert "Earlier results are unchanged" in done.stderr
    assert "Traceback" not in done.stderr
    assert contents(tmp_path) == before


def test_damaged_and_newer_results_are_refused(clean, tmp_path):
    with pytest.raises(InputError, match="holds no result"):
        sbart_jax.load(tmp_path)
    clean.save(tmp_path)
    lines = (tmp_path / "rvs.csv").read_text().splitlines()
    (tmp_path / "rvs.csv").write_text("\n".join(lines[:-1]))
    with pytest.raises(InputError, match=r"rvs\.csv no longer has the 6 rows"):
        sbart_jax.load(tmp_path)
    (tmp_path / "run.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(InputError, match="format version 99, newer"):
        sbart_jax.load(tmp_path)
