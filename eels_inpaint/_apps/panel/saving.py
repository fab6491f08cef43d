"""What leaves the panel: files, and the notebook's variables.

Nothing that is out of date leaves it. No input is ever overwritten, and no other file without leave.
"""

import keyword
import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ..._analysis.phases.search import MOST_PHASES
from ..._io.writers.export import files_of, named_paths, save_together
from ..._utils.estimate import Estimate
from ...results._unmixing import PARTS
from ..results import as_saved_signal, parts_of, tables_of
from .contents import content_of
from .words import parse_path

if TYPE_CHECKING:
    from .panel import Panel
    from .screen import Screen

#: The suffix of each kind of export.
_SUFFIXES = {
    "tiff": ".tif",
    "png": ".png",
    "pdf": ".pdf",
    "spectrum": ".csv",
    "profile": ".csv",
    "table": ".csv",
}
_ENDING_OF_AN_ELEMENT = r"_[A-Z][a-z]?(_percent|_density)?(_std)?\.tif"
_MOST_NAMED = 4  # files in one message

#: What goes into each file. None stands for an older file, which would pass for a part of the new result.
FileContents = dict[Path, Any]


class _Picture(NamedTuple):
    """What the writers of pictures take: anything that has a `plot`."""

    plot: Callable[[], Any]


class Outbox:
    """The panel's ways out, with a record of what has gone by them."""

    def __init__(self, panel: "Panel") -> None:
        self._panel = panel
        self._written: dict[str, list[Path]] = {}  # the last files of each kind of export, under each name
        self._handed: list[Any] = []  # the objects that were put in the notebook
        self._waiting: Callable[[], None] | None = None  # the write that needs leave to overwrite

    def export_kinds(self) -> list[str]:
        """Name the kinds of file that the open tab can export at present."""
        content = content_of(self._panel)
        kinds = list(content.exports())
        if self._panel.fit is None and self._panel.tab != "compare":
            return []
        return [*kinds, "png", "pdf"] if kinds and content.figures() else kinds

    def default_name(self) -> str:
        return f"{self._panel.source.name}_{content_of(self._panel).file_stem()}"

    def export(self, kind: str, screen: "Screen", overwrite: bool = False) -> None:
        """Write what the open tab shows, as one of the kinds in `export_kinds`."""
        panel = self._panel
        content = content_of(panel)
        panel.current(content.steps[0])
        if kind not in self.export_kinds():
            raise ValueError(f"This tab has no {kind} to export.")
        if kind in ("png", "pdf"):
            figures = content.figures()
            results = {ending: _Picture(partial(screen.plot, view, kind)) for ending, view in figures.items()}
        else:
            results = content.exports()[kind]()

        stem = _resolve(panel.export_path, self.default_name())
        if stem.suffix.lower() in (".tiff", *_SUFFIXES.values()):
            stem = stem.with_suffix("")
        files = files_of({Path(f"{stem}{ending}{_SUFFIXES[kind]}"): each for ending, each in results.items()})
        if (panel.tab, kind) == ("elements", "tiff") and stem.parent.is_dir():
            pattern = re.compile(re.escape(stem.name) + _ENDING_OF_AN_ELEMENT)
            files = (
                dict.fromkeys(path for path in stem.parent.iterdir() if pattern.fullmatch(path.name)) | files
            )
        # The map of the average stands beside those of the shares, and does not replace them.
        series = f"{stem} {panel.tab} {kind} {'_average' in results}"
        self._write(series, files, overwrite, partial(self.export, kind, screen, overwrite=True))

    def save(self, overwrite: bool) -> None:
        """Write the cube, its standard deviation, the fit, and any materials."""
        panel = self._panel
        fit = panel.required_fit()
        path = _resolve(panel.save_path, f"{panel.source.name}_reconstructed")
        if not path.suffix:
            path = path.with_suffix(".hspy")
        # The cubes are lazy, so that saving holds neither in memory.
        files = files_of(
            {path: Estimate(fit.signal(lazy=True), fit.std(lazy=True) if fit.has_errors else None)}
        )
        if panel.source.saved is None:
            files[path.with_name(f"{path.stem.removesuffix('_reconstructed')}_fit.hspy")] = as_saved_signal(
                fit
            )
        unmixing = self._if_up_to_date("unmixing")
        if unmixing is not None:
            files |= zip(named_paths(path, PARTS), (getattr(unmixing, part) for part in PARTS), strict=True)
        phases = self._if_up_to_date("phases")
        if phases is not None:
            files |= _phase_files(phases, path.with_name(f"{path.stem}_phases"))
        self._write(str(path), files, overwrite, partial(self.save, overwrite=True))

    def confirm(self) -> None:
        """Overwrite, if the question whether to do so still stands."""
        if self._panel.question and self._waiting is not None:
            self._panel.start(self._waiting)

    def hand_over(self, namespace: dict[str, Any]) -> None:
        """Put the results among the notebook's variables, but replace none that the user made."""
        panel = self._panel
        fit = panel.required_fit()
        name = panel.variable.strip()
        if not name.isidentifier() or keyword.iskeyword(name):
            raise ValueError(f"{name!r} is not a valid Python name.")
        results = {name: panel.result, f"{name}_fit": fit, f"{name}_std": panel.std}
        results |= {
            f"{name}_{step}": self._if_up_to_date(step) for step in ("elements", "phases", "unmixing")
        }
        results = {key: result for key, result in results.items() if result is not None}
        for key in results:
            if key in namespace and not any(namespace[key] is handed for handed in self._handed):
                raise ValueError(f"The notebook already has a variable {key!r}. Choose another name.")
        namespace.update(results)
        in_notebook = {id(value) for value in namespace.values()}
        self._handed = [each for each in (*self._handed, *results.values()) if id(each) in in_notebook]
        panel.status = f"The notebook now has {', '.join(results)}."

    def _if_up_to_date(self, step: str) -> Any:
        panel = self._panel
        result = getattr(panel, step)
        if result is not None and panel.out_of_date(step):
            panel.said = [*panel.said, f"Left out, as out of date: the {step}."]
            return None
        return result

    def _write(self, series: str, files: FileContents, overwrite: bool, again: Callable[[], None]) -> None:
        """Write the files, or ask first. Earlier files of the same `series` that these lack are removed."""
        panel = self._panel
        files = dict.fromkeys(self._written.get(series, [])) | files
        taken = [path for path in files if path.exists()]
        if any(path.samefile(source) for path in taken for source in self._input_files()):
            raise ValueError("That file is an input, and is never overwritten. Choose another name.")
        if taken and not overwrite:
            self._waiting = again
            others = f", as do {len(taken) - 1} more of these files" if len(taken) > 1 else ""
            removed = [path for path in taken if files[path] is None]
            removal = f" That removes {_list_names(removed)}, which this result lacks." if removed else ""
            panel.question = f"{taken[0].name} exists{others}. Overwrite?{removal}"
            return
        written = save_together(files, overwrite=overwrite)
        self._written[series] = written
        panel.status = f"Saved {_list_names(written)} in {written[0].resolve().parent}."

    def _input_files(self) -> list[Path]:
        panel = self._panel
        references = [entry.source for entry in panel.references if isinstance(entry.source, str)]
        names = [*panel.source.files, parse_path(panel.guide_path), panel.low_loss_file, *references]
        paths = [Path(name).expanduser() for name in names if name]
        return [path for path in paths if path.exists()]


def _phase_files(phases: Any, stem: Path) -> FileContents:
    """Name the files as `Phases.save` does. The further maps of an earlier run are removed."""
    maps = dict.fromkeys(map(str, range(MOST_PHASES)), Estimate(None, None)) | parts_of(phases)
    files = {Path(f"{stem}_{name}.hspy"): part for name, part in maps.items()}
    files |= {Path(f"{stem}_{name}.csv"): table for name, table in tables_of(phases).items()}
    return files_of(files)


def _is_folder(text: str) -> bool:
    path = Path(text).expanduser()
    return not text or text.endswith(("/", os.sep)) or (path.is_dir() and path.suffix != ".zspy")


def _resolve(typed: str, default_name: str) -> Path:
    """Return the typed path, or if that is a folder, the default name in it."""
    text = parse_path(typed)
    path = Path(text).expanduser()
    return path / default_name if _is_folder(text) else path


def folder_of(typed: str) -> str:
    """Return the folder of a typed path, with a separator at its end. It is empty for the working folder."""
    text = parse_path(typed)
    folder = text if _is_folder(text) else os.path.dirname(text)
    return os.path.join(folder, "")


def _list_names(paths: list[Path]) -> str:
    names = ", ".join(path.name for path in paths[:_MOST_NAMED])
    return names if len(paths) <= _MOST_NAMED else f"{names} and {len(paths) - _MOST_NAMED} more"
