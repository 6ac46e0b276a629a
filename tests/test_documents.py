"""The manual's examples and the notebooks run, and the manual names all that is public."""

import os
import re
import runpy
import shlex
import subprocess
from pathlib import Path

import jax
import nbformat
import pytest
from helpers import simulation
from matplotlib import pyplot
from nbclient import NotebookClient

import sbart_jax
from sbart_jax.cli import main
from sbart_jax.tables.flags import FLAGS

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"(<!-- not run: .*? -->\n)?^```(sh|python)\n((?s:.*?))^```", re.MULTILINE)


def examples(page):
    return [(kind, code) for skipped, kind, code in BLOCK.findall(page.read_text()) if not skipped]


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if examples(page)]


@pytest.mark.filterwarnings("ignore:(?s).*ArviZ")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, folder, monkeypatch):
    monkeypatch.chdir(folder.parent)
    if any("archive" in code for _, code in examples(page)):
        for star in ("Gl699", "HD 10700", "HD 20794"):
            simulation(star=star, amplitude=0).write(Path("archive", star))
    namespace = {}
    try:
        for kind, code in examples(page):
            if kind == "python":
                exec(code, namespace)
                continue
            for line in code.replace("\\\n", "").splitlines():
                if line.startswith("sbart-jax "):
                    assert main(shlex.split(line)[1:]) == 0
                else:
                    subprocess.run(line, shell=True, check=True)
    finally:
        pyplot.close("all")
        jax.config.update("jax_enable_x64", False)


def execute(path, tmp_path):
    notebook = nbformat.read(path, 4)
    for cell in notebook.cells:
        cell.source = re.sub(r"^ORDERS = \d+", "ORDERS = 6", cell.source, flags=re.MULTILINE)
    resources = {"metadata": {"path": str(tmp_path)}}
    NotebookClient(notebook, timeout=600, resources=resources).execute(
        env={name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    )
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks(path, tmp_path, request, monkeypatch):
    if "barnard" in path.name:
        monkeypatch.setenv("SBART_JAX_TEST_DATA", str(request.getfixturevalue("shared")))
    assert any("image/png" in output.get("data", {}) for output in execute(path, tmp_path))


def test_the_notebook_on_real_spectra_stops_politely_without_them(tmp_path, monkeypatch):
    monkeypatch.setenv("SBART_JAX_TEST_DATA", str(tmp_path))
    (output,) = execute(next(ROOT.glob("notebooks/*barnard*")), tmp_path)
    assert "mzechmeister/HARPS" in output["text"]


def test_the_settings_page_is_current():
    script = runpy.run_path(str(ROOT / "docs/settings_tables.py"))
    assert script["page"]() == script["PAGE"].read_text()


def test_every_public_name_column_and_flag_is_documented(clean):
    api, outputs = ((ROOT / "docs" / name).read_text() for name in ("api.md", "outputs.md"))
    for module in (sbart_jax, sbart_jax.model, sbart_jax.analysis):
        for name in module.__all__:
            assert getattr(module, name).__doc__
            assert f"::: {module.__name__}.{name}\n" in api
    for name in [*clean.table.colnames, *FLAGS]:
        assert f"`{name.removesuffix('_err')}`" in outputs
