"""Serve the panel as a page of its own, with Voilà: on loopback, and behind a token.

The folder in which it is started holds the user's data, which may have come from anyone. So no settings are
read from it, and no code is imported from it.
"""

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

_KERNEL_NAME = "eels-inpaint"
#: The environment variables that tell the kernel which file to open, and in which folder to work.
_FILE_VARIABLE = "EELS_INPAINT_FILE"
_FOLDER_VARIABLE = "EELS_INPAINT_FOLDER"
_REDIRECT = '<meta http-equiv="refresh" content="0;url={0}"><a href="{0}">Open the panel</a>'
#: A kernel holds the fit, and outlives a lost connection by this many seconds, as when a laptop sleeps.
_KEEP_KERNEL = 3600
_KERNEL_FLAGS = (
    f"--MappingKernelManager.cull_idle_timeout={_KEEP_KERNEL}",
    "--MappingKernelManager.cull_interval=60",
    # A kernel that was started again after a crash would hold no panel, and would answer no button.
    "--KernelRestarter.restart_limit=0",
)
#: Without its kernel the page looks as before, and its buttons do nothing. So it asks the server every few
#: seconds, connects again if it can, and otherwise says what has happened.
_WATCH_KERNEL = """{
const {baseUrl, kernelId} = JSON.parse(document.getElementById("jupyter-config-data").textContent);
const address = `${baseUrl}api/kernels/${kernelId}`;
const banner = document.body.appendChild(document.createElement("div"));
banner.setAttribute("role", "alert");
banner.style.cssText = `display: none; position: fixed; inset: 0 0 auto; z-index: 1000; padding: 14px;
  background: #b71c1c; color: white; font: 15px sans-serif; text-align: center`;
const say = text => {
  banner.textContent = text;
  banner.style.display = text ? "block" : "none";
  document.querySelector(".ei-panel")?.toggleAttribute("inert", Boolean(text));
};
setInterval(async () => {
  const reply = await fetch(address, {cache: "no-store"}).catch(() => null);
  const kernel = window.jupyterapp?.widgetManager?.kernel;
  if (!reply) {
    say("Cannot reach eels-inpaint. If it has ended, start it again. If not, your work is kept for an hour.");
  } else if (!reply.ok) {
    say("This session has ended, and what was not saved is gone. Reload the page to start afresh.");
  } else if (kernel && kernel.connectionStatus !== "connected") {
    say("Connecting again…");
    if (kernel.connectionStatus === "disconnected") kernel.reconnect();
  } else {
    say("");
  }
}, 3000);
// A page that is closed or reloaded can never come back to its kernel, which need not wait for it.
window.addEventListener("pagehide", event => {
  const headers = {Authorization: `token ${new URLSearchParams(location.search).get("token")}`};
  if (!event.persisted) fetch(address, {method: "DELETE", keepalive: true, headers});
});
}"""


def serve(path: Path | None, port: int, open_browser: bool) -> None:
    """Serve until Ctrl-C. `path` is the file to open first."""
    _stop_importing_from_working_folder()
    require_extra("voila", "ipykernel", "ipympl")
    from traitlets import default
    from voila.app import Voila

    class Server(Voila):
        @default("config_file_paths")
        def _read_no_settings(self) -> list[str]:
            """Voilà would run a voila.py in the working folder, and a voila.json could remove the token."""
            return []

        def launch_browser(self) -> None:
            """Pass the token in a private file, since other users can read a command line."""
            opener = Path(folder, "open.html")
            opener.write_text(_REDIRECT.format(html.escape(self.display_url)), encoding="utf-8")
            threading.Thread(target=webbrowser.open, args=(opener.as_uri(), 2), daemon=True).start()

    with tempfile.TemporaryDirectory(prefix="eels-inpaint-") as folder:
        notebook = _write_notebook(Path(folder))
        os.environ["JUPYTER_PATH"] = os.pathsep.join(filter(None, [folder, os.environ.get("JUPYTER_PATH")]))
        os.environ[_FILE_VARIABLE] = str(path or "")
        os.environ[_FOLDER_VARIABLE] = os.getcwd()
        # Only a token that the server has made itself is printed.
        os.environ.pop("JUPYTER_TOKEN", None)
        os.environ.pop("JUPYTER_TOKEN_FILE", None)
        flags = ["--token", "--Voila.ip=127.0.0.1", f"--port={port}", f"--Voila.open_browser={open_browser}"]
        Server.launch_instance([str(notebook), *flags, *_KERNEL_FLAGS])


def _write_notebook(folder: Path) -> Path:
    """Write the notebook that is served, and a kernel for it: the user's may be another environment's."""
    import nbformat

    kernel = {"name": _KERNEL_NAME, "display_name": _KERNEL_NAME, "language": "python"}
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    specification = folder / "kernels" / _KERNEL_NAME / "kernel.json"
    specification.parent.mkdir(parents=True)
    specification.write_text(json.dumps(kernel | {"argv": command}), encoding="utf-8")
    cell = nbformat.v4.new_code_cell(f"from {__name__} import page\n\npanel = page()")
    notebook = folder / "eels_inpaint.ipynb"
    nbformat.write(nbformat.v4.new_notebook(cells=[cell], metadata={"kernelspec": kernel}), notebook)
    return notebook


def _stop_importing_from_working_folder() -> None:
    """Both ``python -m`` and IPython put the working folder on the search path for modules."""
    libraries = Path(sys.prefix).resolve()
    here = Path.cwd().resolve()
    if not here.is_relative_to(libraries):
        sys.path[:] = [entry for entry in sys.path if Path(entry).resolve() != here]


def page() -> Any:
    """Show the panel. This is what the served notebook runs."""
    from IPython.display import Javascript, display

    os.chdir(os.environ[_FOLDER_VARIABLE])
    _stop_importing_from_working_folder()
    from .panel import Panel

    panel: Any = Panel(os.environ[_FILE_VARIABLE] or None)
    panel.in_notebook = False
    panel.gui(toolkit="ipywidgets")
    display(Javascript(_WATCH_KERNEL))
    return panel
