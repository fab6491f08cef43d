"""Run the notebooks, and store their outputs with small pictures."""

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

WIDTH, COLOURS = 860, 128
PROGRESS_BAR = re.compile(r"\r[^\r\n]*%\|[^\r\n]*|\r +(?=\r)|\r")  # as a shell command prints it


def shrunk(encoded):
    image, file = Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB"), io.BytesIO()
    image.thumbnail((WIDTH, 2 * WIDTH))
    image.quantize(COLOURS, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE).save(
        file, "png", optimize=True
    )
    return base64.b64encode(file.getvalue()).decode()


def is_readable(output):
    """Progress bars and widgets say nothing without a kernel."""
    return output.get("name") != "stderr" and "application/vnd.jupyter.widget-view+json" not in output.get(
        "data", {}
    )


os.environ.pop("MPLBACKEND", None)
for path in map(Path, sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb"))):
    with tempfile.TemporaryDirectory() as folder:
        settings = {
            "record_timing": False,
            "store_widget_state": False,
            "resources": {"metadata": {"path": folder}},
        }
        notebook = NotebookClient(nbformat.read(path, 4), timeout=900, **settings).execute()
    for cell in filter(lambda cell: cell.cell_type == "code", notebook.cells):
        cell.outputs = list(filter(is_readable, cell.outputs))
        for output in filter(lambda output: "text" in output, cell.outputs):
            output.text = PROGRESS_BAR.sub("", output.text)
        cell.outputs = [output for output in cell.outputs if output.get("text", "-").strip()]
        for data in (output.data for output in cell.outputs if "image/png" in output.get("data", {})):
            data["image/png"] = shrunk(data["image/png"])
    nbformat.write(notebook, path)
