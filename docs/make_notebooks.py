"""Run the notebooks, and store them with their outputs as pages: python docs/make_notebooks.py.

The site shows these pages, so building it runs no notebook.
"""

import base64
import io
import os
import tempfile
from pathlib import Path

import nbclient
import nbformat
from PIL import Image

DOCS = Path(__file__).parent
FOLDER = DOCS / "notebooks"


def stored_figure(encoded, name):
    """Write a figure with a palette, which keeps it small, and return its Markdown."""
    picture = Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB")
    picture.quantize(128, Image.Quantize.FASTOCTREE).save(FOLDER / name, optimize=True)
    return f"![The figure that the code above draws]({name})"


def output_blocks(cell, stem):
    """The Markdown of what a cell printed, drew and returned."""
    # Progress bars and warnings go to stderr, and warnings hold the paths of this run.
    outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    for number, output in enumerate(outputs):
        data = output.get("data", {})
        if "image/png" in data:
            yield stored_figure(data["image/png"], f"{stem}-{cell.id}-{number}.png")
        else:
            yield f"```text\n{output.get('text', data.get('text/plain')).rstrip()}\n```"


def as_page(path):
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        resources = {"metadata": {"path": folder}}
        nbclient.NotebookClient(notebook, timeout=600, resources=resources).execute()
    blocks = [f"<!-- docs/make_notebooks.py made this page from examples/{path.name}. -->"]
    for cell in notebook.cells:
        if cell.cell_type == "code":
            code = cell.source.removesuffix(";")  # The formatter refuses it outside a notebook.
            blocks += [f"```python\n{code}\n```", *output_blocks(cell, path.stem)]
        else:
            blocks.append(cell.source)
    blocks.append(f"To run this yourself, open [{path.name}](../../examples/{path.name}).")
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    os.environ.pop("XBRED_ENSEMBLE", None)  # The pages show the made-up data.
    FOLDER.mkdir(exist_ok=True)
    for path in sorted(DOCS.parent.glob("examples/*.ipynb")):
        (FOLDER / f"{path.stem}.md").write_text(as_page(path), "utf-8")
