import json

import pytest

from sbart_jax import InputError
from sbart_jax.support.atomic import files_in, staging_in
from sbart_jax.support.output_folder import OutputFolder


def write(folder, files, overwrite=True):
    output = OutputFolder(folder, "fit.json")
    with output.replace({"format_version": 1}, overwrite=overwrite) as staging:
        for name, text in files.items():
            (staging / name).parent.mkdir(exist_ok=True)
            (staging / name).write_text(text)


def texts(folder):
    return {name: (folder / name).read_text() for name in files_in(folder) if name != "fit.json"}


def test_only_our_own_files_are_replaced_or_deleted(tmp_path):
    write(tmp_path, {"a": "1", "b": "1", "sub/c": "1", "gone/d": "1"})
    (tmp_path / "sub/mine").write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        write(tmp_path, {"a": "2"}, overwrite=False)
    with pytest.raises(InputError, match=r"mine already exists.*never replaced"):
        write(tmp_path, {"a": "2", "sub/mine": "2"})
    assert texts(tmp_path)["a"] == "1"
    write(tmp_path, {"a": "2"})
    assert texts(tmp_path) == {"a": "2", "sub/mine": "mine"}
    assert not (tmp_path / "gone").exists()


def test_a_record_of_another_program_is_not_ours(tmp_path):
    for text in ("mine", "[]", '{"layout": {"files": ["a"]}}'):
        (tmp_path / "fit.json").write_text(text)
        with pytest.raises(InputError, match="never replaced"):
            write(tmp_path, {})
        assert (tmp_path / "fit.json").read_text() == text


def test_edits_to_our_files_are_never_lost(tmp_path, caplog):
    write(tmp_path, {"a.csv": "1", "b.csv": "1"})
    for name in ("a.csv", "b.csv"):
        (tmp_path / name).write_text("edited")
    write(tmp_path, {"a.csv": "2"})
    write(tmp_path, {"a.csv": "3"})
    assert texts(tmp_path) == {"a.csv": "3", "a.edited.csv": "edited", "b.csv": "edited"}
    assert "a.edited.csv" in caplog.text


def test_added_files_join_the_record(tmp_path):
    write(tmp_path, {"a": "1"})
    output = OutputFolder(tmp_path, "fit.json")
    with staging_in(tmp_path) as staging:
        (staging / "b").write_text("2")
        output.add(staging, output.record())
    assert texts(tmp_path) == {"a": "1", "b": "2"}
    write(tmp_path, {})
    assert texts(tmp_path) == {}


def test_a_record_cannot_reach_outside_its_folder(tmp_path):
    out, outside = tmp_path / "out", tmp_path / "outside"
    outside.mkdir()
    (outside / "data").write_text("mine")
    write(out, {})
    (out / "link").symlink_to(outside)
    names = ["../outside/data", str(outside / "data"), "link/data"]
    (out / "fit.json").write_text(json.dumps({"format_version": 1, "layout": {"files": names}}))
    with pytest.raises(InputError, match="is a file or a link"):
        write(out, {"link/new": "1"})
    write(out, {})
    assert texts(outside) == {"data": "mine"}
