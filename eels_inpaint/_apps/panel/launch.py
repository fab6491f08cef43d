"""Serve the panel as a page of its own, with Voilà: on loopback, and behind a token."""

import html
import json
import os
import sys
import tempfile
import threading
import webbrowser
from pathlib import Path
from typing import Any

from . import require_extra

_KERNEL = "eels-inpaint"
_FILE, _FOLDER = "EELS_INPAINT_FILE", "EELS_INPAINT_FOLDER"
_PASSING_ON = '<meta http-equiv="refresh" content="0;url={0}"><a href="{0}">Open the panel</a>'
# A page that was reloaded or closed leaves its kernel without a connection. One that is open keeps it.
_CULLING = ["--MappingKernelManager.cull_idle_timeout=30", "--MappingKernelManager.cull_interval=5"]


def serve(path: Path | None, port: int, open_browser: bool) -> None:
    require_extra("voila", "ipykernel", "ipympl")
    import nbformat
    from voila.app import Voila

    class Server(Voila):
        def launch_browser(self) -> None:
            """With the token. It goes by a private file, since other users can read a command line."""
            address = html.escape(self.display_url)
            (opener := Path(folder, "open.html")).write_text(_PASSING_ON.format(address), encoding="utf-8")
            threading.Thread(target=webbrowser.open, args=(opener.as_uri(), 2), daemon=True).start()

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
        Server.launch_instance([str(page_file), *flags, *_CULLING])


def page() -> Any:
    """What the served notebook runs."""
    from .panel import Panel

    os.chdir(os.environ[_FOLDER])
    panel: Any = Panel(os.environ[_FILE] or None)
    panel.in_notebook = False
    panel.gui(toolkit="ipywidgets")
    return panel
