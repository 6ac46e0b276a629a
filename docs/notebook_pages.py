"""An mkdocs hook that shows the stored notebooks, with their outputs, as pages of the site."""

import json
from pathlib import Path

from mkdocs.structure.files import File

NOTEBOOKS = sorted((Path(__file__).resolve().parents[1] / "notebooks").glob("*.ipynb"))


def on_config(config):
    config.nav.append({"Notebooks": [_address(path) for path in NOTEBOOKS]})


def on_files(files, config):
    for path in NOTEBOOKS:
        cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
        page = "\n\n".join(part for cell in cells for part in _markdown(cell))
        files.append(File.generated(config, _address(path), content=page))


def _address(path):
    return f"notebooks/{path.stem}.md"


def _markdown(cell):
    source = "".join(cell["source"])
    yield source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```"
    for output in cell.get("outputs", []):
        data = {kind: "".join(lines) for kind, lines in output.get("data", {}).items()}
        if "image/png" in data:
            yield f"![The cell's figure](data:image/png;base64,{data['image/png'].strip()})"
        else:
            text = data.get("text/plain") or "".join(output.get("text", ""))
            yield f"```text\n{text.rstrip()}\n```"
