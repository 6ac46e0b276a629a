"""Run the notebooks, and store them with outputs that are small and the same on every machine.

    python notebooks/refresh.py [NOTEBOOK ...]

Set SBART_JAX_TEST_DATA to the folder of real spectra, which two of the notebooks need.
"""

import base64
import io
import os
import re
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

FOLDER = Path(__file__).resolve().parent
MAX_BYTES = 200_000
COLOURS = 128
LOCAL = re.compile(r"(?<![\w/.<:])/(?:[\w.-]+/)+|\b[A-Z]:\\\\| at 0x[0-9a-f]+")


def execute(notebook, folder):
    """Run it in `folder`. The kernel must choose its own way to show figures."""
    resources = {"metadata": {"path": str(folder)}}
    client = NotebookClient(
        notebook, timeout=1800, resources=resources, record_timing=False, coalesce_streams=True
    )
    client.execute(env={name: value for name, value in os.environ.items() if name != "MPLBACKEND"})


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def with_few_colours(encoded):
    image, smaller = Image.open(io.BytesIO(base64.b64decode(encoded))), io.BytesIO()
    palette = image.convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE, dither=0)
    palette.save(smaller, "png", optimize=True)
    return base64.b64encode(smaller.getvalue()).decode()


def tidy(notebook):
    notebook.metadata.language_info = {"name": "python"}
    for output in outputs(notebook):
        data = output.get("data", {})
        if "image/png" in data:
            data["image/png"] = with_few_colours(data["image/png"])
        if "text/html" in data:  # astropy names a table by its address in memory.
            data["text/html"] = re.sub(r' id="table\d+[-\d]*"', "", data["text/html"])


def faults(notebook):
    """Why it is not fit to be stored."""
    found = outputs(notebook)
    if not any("image/png" in output.get("data", {}) for output in found):
        yield "it shows no figure"
    if (size := len(nbformat.writes(notebook).encode())) > MAX_BYTES:
        yield f"it has {size} bytes"
    for output in found:
        texts = [text for kind, text in output.get("data", {}).items() if kind.startswith("text/")]
        for text in [output.get("text", ""), *texts]:
            if local := LOCAL.search(text):
                yield f"an output names a local path or address: {text[local.start() :][:80]}"


def refresh(path):
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        execute(notebook, folder)
    tidy(notebook)
    if found := list(faults(notebook)):
        sys.exit(f"{path.name} is left as it was: {'; '.join(found)}")
    nbformat.write(notebook, path)
    print(f"{path.name}: {path.stat().st_size // 1000} kB", flush=True)


if __name__ == "__main__":
    data = Path(os.environ.get("SBART_JAX_TEST_DATA", FOLDER.parents[1] / "shared"))
    os.environ["SBART_JAX_TEST_DATA"] = str(data.resolve())
    os.environ["PYTHONWARNINGS"] = (
        "ignore"  # Libraries' warnings name their files; ours are logged.
    )
    for path in map(Path, sys.argv[1:] or sorted(FOLDER.glob("*.ipynb"))):
        refresh(path)
