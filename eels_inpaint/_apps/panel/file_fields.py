"""A field for a file's name, with a list in which to find the file by mouse."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import ipywidgets as w

from .fields import field, show
from .typed import typed_path

_MOST_FILES = 2000


def listing(folder: Path) -> list[tuple[str, Path]]:
    """The folder above, then its folders, then its files."""
    try:
        paths = sorted(folder.iterdir(), key=lambda path: path.name.casefold())[:_MOST_FILES]
        kinds = {path: _is_folder(path) for path in paths if not path.name.startswith(".")}
    except OSError:
        kinds = {}
    above = [("../ (the folder above)", folder.parent)] * (folder.parent != folder)
    folders = [(f"{path.name}/", path) for path, is_folder in kinds.items() if is_folder]
    return above + folders + [(path.name, path) for path, is_folder in kinds.items() if not is_folder]


def _is_folder(path: Path) -> bool:
    return path.is_dir() and path.suffix != ".zspy"


class FileList:
    """`button` shows or hides `box`. A click on a file hands its path to `take`."""

    def __init__(self, label: str, start: Callable[[], str], take: Callable[[str], None]) -> None:
        self._start, self._take = start, take
        self.button = w.ToggleButton(description=label, layout={"width": "auto", "flex": "0 0 auto"})
        self._folder = w.Label()
        self.files = w.Select(options=[], rows=9, layout={"width": "min(560px, 98%)"})
        self.box = w.VBox([self._folder, self.files], layout={"display": "none"})
        self.button.observe(lambda change: self._toggle(change["new"]), "value")
        self.files.observe(lambda change: self._pick(change["new"]) if change["new"] else None, "value")

    def _toggle(self, shown: bool) -> None:
        if shown:
            typed = Path(typed_path(self._start()))
            self._enter(next((own for own in (typed, typed.parent) if _is_folder(own)), Path()).resolve())
        show(self.box, shown)

    def _enter(self, folder: Path) -> None:
        self._folder.value = str(folder)
        self.files.index = None
        self.files.options = listing(folder)

    def _pick(self, path: Path) -> None:
        if _is_folder(path):
            self._enter(path)
            return
        self.button.value = False
        self._take(str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path))


def file_row(text: Any, label: Any, beside: Callable[[], str] = str) -> tuple[w.VBox, FileList]:
    """An empty field's list starts in the folder of the file `beside`."""
    files = FileList("Browse…", lambda: text.value or beside(), lambda path: setattr(text, "value", path))
    label = w.Label(label, layout={"width": "125px"}) if isinstance(label, str) else label
    return w.VBox([w.HBox([label, text, files.button]), files.box]), files


def file_text(placeholder: str) -> Any:
    return field(w.Text, "", "min(430px, 55%)", placeholder=placeholder)
