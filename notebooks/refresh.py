"""Run the notebooks, and store their outputs, so that they can be read without being run.

    python notebooks/refresh.py [NOTEBOOK ...]

Without a name it runs them all, as `make notebooks` does. The real files are downloaded on first use.
The outputs are tidied for a reader: pictures are made smaller, progress bars and widgets are dropped,
and warnings lose the path of the file that gave them.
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
from nbformat import NotebookNode
from PIL import Image

# These keep a notebook with ten pictures under the 400 kB that the tests allow.
PICTURE_WIDTH = 860  # pixels
PICTURE_COLOURS = 256

WIDGET = "application/vnd.jupyter.widget-view+json"
# A progress bar in text returns to the start of its line (\r), draws "50%|███", and at last blanks the line.
PROGRESS_BAR = re.compile(r"\r[^\r\n]*%\|[^\r\n]*|\r +(?=\r)|\r")
# Python prints a warning as "path:line: SomeWarning: message".
WARNING = re.compile(r":\d+: (\w+Warning: .*\n)")


def run(notebook: NotebookNode) -> None:
    """Execute the notebook in an empty folder, which takes the files that it saves."""
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(
            notebook,
            timeout=900,
            record_timing=False,
            store_widget_state=False,
            resources={"metadata": {"path": folder}},
        )
        client.execute()


def shrink_picture(encoded: str) -> str:
    """Return a PNG with fewer pixels and colours. Notebooks hold pictures as base64 text."""
    picture = Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB")
    picture.thumbnail((PICTURE_WIDTH, 2 * PICTURE_WIDTH))
    picture = picture.quantize(PICTURE_COLOURS, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
    file = io.BytesIO()
    picture.save(file, "png", optimize=True)
    return base64.b64encode(file.getvalue()).decode()


def tidy_text(stream: NotebookNode) -> str:
    """Return what a reader needs of printed text. Of the error stream, that is the warnings alone."""
    if stream.name == "stderr":
        return "".join(WARNING.findall(stream.text))
    return PROGRESS_BAR.sub("", stream.text)


def tidy_outputs(outputs: list[NotebookNode]) -> list[NotebookNode]:
    """Return the outputs of one cell as they are to be stored."""
    kept: list[NotebookNode] = []
    for output in outputs:
        if output.output_type == "stream":
            output.text = tidy_text(output)
            if kept and kept[-1].get("name") == output.name:
                kept[-1].text += output.text  # the kernel cuts a printout wherever the cell paused
            elif output.text.strip():
                kept.append(output)
        elif WIDGET not in output.data:  # a widget shows nothing without a running kernel
            if "image/png" in output.data:
                output.data["image/png"] = shrink_picture(output.data["image/png"])
            kept.append(output)
    return kept


def refresh(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    run(notebook)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = tidy_outputs(cell.outputs)
    nbformat.write(notebook, path)


if __name__ == "__main__":
    os.environ.pop("MPLBACKEND", None)  # with a backend such as Agg, the notebooks would show no pictures
    for name in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        print(name)
        refresh(Path(name))
