"""The manual's examples and the notebooks run, and the manual names all that is public."""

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

import sbart_jax
from sbart_jax.cli import main
from sbart_jax.support.flags import FLAGS

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"(<!-- not run: .*? -->\n)?^```(sh|python)\n((?s:.*?))^```", re.MULTILINE)


def examples(page):
    return [(kind, code) for skipped, kind, code in BLOCK.findall(page.read_text()) if not skipped]


MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
WITH_LONG_FITS = ("posteriors.md", "terms.md", "joint-model.md")
PAGES = [
    pytest.param(page, marks=[pytest.mark.slow] if page.name in WITH_LONG_FITS else [])
    for page in MANUAL
    if examples(page)
]


@pytest.mark.filterwarnings("ignore:(?s).*ArviZ")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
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
                    assert main(shlex.split(line, comments=True)[1:]) == 0
                else:
                    subprocess.run(line, shell=True, check=True)
    finally:
        pyplot.close("all")
        jax.config.update("jax_enable_x64", False)


REFRESH = runpy.run_path(str(ROOT / "notebooks/refresh.py"))
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
QUICKER = {"ORDERS": 6, "EXPOSURES": 8, "DRAWS": 200, "GUIDES": ["laplace"], "METHODS": ["laplace"]}


def execute(path, tmp_path):
    notebook = nbformat.read(path, 4)
    for cell in notebook.cells:
        for name, value in QUICKER.items():
            cell.source = re.sub(rf"(?m)^{name} = .*", f"{name} = {value}", cell.source)
    REFRESH["execute"](notebook, tmp_path)
    return REFRESH["outputs"](notebook)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_are_stored_small_with_their_figures(path):
    assert not list(REFRESH["faults"](nbformat.read(path, 4)))


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks(path, tmp_path, request, monkeypatch):
    if "SBART_JAX_TEST_DATA" in path.read_text(encoding="utf-8"):
        monkeypatch.setenv("SBART_JAX_TEST_DATA", str(request.getfixturevalue("shared")))
    assert any("image/png" in output.get("data", {}) for output in execute(path, tmp_path))


@pytest.mark.parametrize(
    ("name", "source"), [("barnard", "mzechmeister/HARPS"), ("atmosphere", "gummiks/hpfserval")]
)
def test_notebooks_on_real_spectra_stop_politely_without_them(name, source, tmp_path, monkeypatch):
    monkeypatch.setenv("SBART_JAX_TEST_DATA", str(tmp_path))
    (output,) = execute(next(ROOT.glob(f"notebooks/*{name}*")), tmp_path)
    assert source in output["text"]


@pytest.mark.slow
def test_the_notebook_on_line_shapes_falls_back_on_the_simulator(tmp_path, monkeypatch):
    monkeypatch.setenv("SBART_JAX_TEST_DATA", str(tmp_path))
    outputs = execute(next(ROOT.glob("notebooks/*line_shapes*")), tmp_path)
    text = "".join(output.get("text", "") for output in outputs)
    assert "is simulated" in text
    assert "On nights left out" in text


def test_the_settings_page_is_current():
    script = runpy.run_path(str(ROOT / "docs/settings_tables.py"))
    assert script["page"]() == script["PAGE"].read_text()


def test_every_public_name_has_a_line_in_the_api():
    api = (ROOT / "docs/api.md").read_text()
    for module in (sbart_jax, sbart_jax.model, sbart_jax.analysis):
        for name in module.__all__:
            assert getattr(module, name).__doc__
            assert f"::: {module.__name__}.{name}\n" in api
            assert f"| `{module.__name__}.{name}` |" in api
    for name in sbart_jax.plots.__all__:
        assert f"| `sbart_jax.plots.{name}` |" in api


def test_every_column_is_documented(clean):
    page = (ROOT / "docs/reference/outputs.md").read_text()
    names = [name.removesuffix("_err") for name in clean.table.colnames]
    assert [name for name in names if f"`{name}`" not in page and f"`{name}_err`" not in page] == []


def test_every_finding_is_documented():
    page = (ROOT / "docs/reference/findings.md").read_text()
    source = "".join(path.read_text() for path in ROOT.glob("sbart_jax/**/*.py"))
    kinds = {*FLAGS, *re.findall(r'\b(?:note|warning)\(\s*"(\w+)",', source)}
    # These two label the free text of results older than format version 3.
    kinds -= {"doubt", "notice"}
    assert sorted(kind for kind in kinds if f"`{kind}`" not in page) == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_links_work_in_a_clone():
    broken = []
    for page in MANUAL:
        for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text()):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {link}")
    assert broken == []


def test_the_index_lists_every_page():
    index = (ROOT / "docs/index.md").read_text()
    pages = [page.relative_to(ROOT / "docs").as_posix() for page in ROOT.glob("docs/**/*.md")]
    assert [page for page in pages if f"({page})" not in index] == ["index.md"]
    assert [path.stem for path in NOTEBOOKS if f"`{path.stem}`" not in index] == []
