"""Serve the panel as a page of its own, with Voilà: on loopback, and behind a token."""

import json
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

from . import require_extra

_KERNEL = "eels-inpaint"
_FILE, _FOLDER = "EELS_INPAINT_FILE", "EELS_INPAINT_FOLDER"


def serve(path: Path | None, port: int, open_browser: bool) -> None:
    require_extra("voila", "ipykernel", "ipympl")
    import nbformat
    from voila.app import Voila

    with tempfile.TemporaryDirectory(prefix="eels-inpaint-") as folder:
        # A kernel of our own, since the user's "python3" may be another environment's.
        kernel = {"name": _KERNEL, "display_name": _KERNEL, "language": "python"}
        (spec := Path(folder, "kernels", _KERNEL, "kernel.json")).parent.mkdir(parents=True)
        start = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
        spec.write_text(json.dumps(kernel | {"argv": start}), encoding="utf-8")
        cell = nbformat.v4.new_code_cell(f"from {__name__} import page\n\npanel = page()")
        notebook = nbformat.v4.new_notebook(cells=[cell], metadata={"kernelspec": kernel})
        nbformat.write(notebook, page_file := Path(folder, "eels_inpaint.ipynb"))

        searched = os.pathsep.join(filter(None, [folder, os.environ.get("JUPYTER_PATH")]))
        os.environ.update({"JUPYTER_PATH": searched, _FILE: str(path or ""), _FOLDER: os.getcwd()})
        os.environ.pop("JUPYTER_TOKEN", None)  # so that a fresh one is made, and printed
        flags = ["--token", "--Voila.ip=127.0.0.1", f"--port={port}", f"--Voila.open_browser={open_browser}"]
        Voila.launch_instance([str(page_file), *flags])


def page() -> Any:
    """What the served notebook runs."""
    from .panel import Panel

    os.chdir(os.environ[_FOLDER])
    panel: Any = Panel(os.environ[_FILE] or None)
    panel.in_notebook = False
    panel.gui(toolkit="ipywidgets")
    return panel
