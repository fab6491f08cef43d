"""What leaves the panel: files, and the notebook's variables. Nothing that is out of date does."""

import keyword
import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..._io.writers.export import files_of, named_paths, save_together
from ..._utils.estimate import Estimate
from ...results._unmixing import PARTS
from .results import result_of
from .typed import typed_path

if TYPE_CHECKING:
    from .panel import Panel

_SUFFIXES = {"tiff": ".tif", "png": ".png", "pdf": ".pdf", "spectrum": ".csv", "profile": ".csv"}
_OF_AN_ELEMENT = r"_[A-Z][a-z]?(_percent|_density)?(_std)?\.tif"


def save(panel: "Panel", overwrite: bool) -> None:
    fit, path = panel.required_fit(), _target(panel.save_path, f"{panel.source.name}_reconstructed")
    path = path if path.suffix else path.with_suffix(".hspy")
    # Lazily, so that saving holds no cube.
    files = files_of({path: Estimate(fit.signal(lazy=True), fit.std(lazy=True) if fit.has_errors else None)})
    if panel.source.saved is None:
        files[path.with_name(f"{path.stem.removesuffix('_reconstructed')}_fit.hspy")] = fit._as_file()
    if (unmixing := _if_current(panel, "unmixing", panel.unmixing)) is not None:
        files |= zip(named_paths(path, PARTS), (getattr(unmixing, part) for part in PARTS), strict=True)
    if (phases := _if_current(panel, "phases", panel.phases)) is not None:
        files |= files_of(phases._files(path.with_name(f"{path.stem}_phases.hspy")))
    _write(panel, str(path), files, overwrite, partial(save, panel, True))


def _if_current(panel: "Panel", name: str, result: Any) -> Any:
    if result is not None and panel.out_of_date(name):
        panel.said = [*panel.said, f"Left out, as out of date: the {name}."]
        return None
    return result


def default_name(panel: "Panel") -> str:
    if panel.main_result == "phases":
        return f"{panel.source.name}_phases"
    if panel.tab != "map":
        return f"{panel.source.name}_{panel.tab}"
    if panel.quantity == "thickness":
        return f"{panel.source.name}_thickness"
    spans = "-over-".join(f"{start:.5g}to{stop:.5g}" for start, stop in panel.windows)
    return f"{panel.source.name}_{spans}{'-peak' if panel.quantity == 'peak' else ''}"


def _target(typed: str, default: str) -> Path:
    """A folder gets the `default` name in it."""
    path = Path(text := typed_path(typed)).expanduser()
    is_folder = not text or text.endswith(("/", os.sep)) or (path.is_dir() and path.suffix != ".zspy")
    return path / default if is_folder else path


def export(panel: "Panel", kind: str, screen: Any, overwrite: bool = False) -> None:
    """`screen` plots the tab of maps as it looks."""
    panel.current(panel.main_result)
    stem, result = _target(panel.export_path, default_name(panel)), result_of(panel, panel.tab)
    stem = stem.with_suffix("") if stem.suffix.lower() in (".tiff", *_SUFFIXES.values()) else stem
    parts: dict[str, Any] | None
    if kind in ("png", "pdf"):
        parts = {"": screen if panel.tab == "map" and kind == "png" else result}
    elif kind == "tiff":
        parts = result.maps
    else:
        curves = result.spectra if kind == "spectrum" else result.curves
        parts = curves and {f"_{kind}": curves()}
    if not parts:
        raise ValueError(f"This view has no {'maps' if kind == 'tiff' else kind} to export. Choose another.")
    files = files_of({Path(f"{stem}{name}{_SUFFIXES[kind]}"): part for name, part in parts.items()})
    if (panel.tab, kind) == ("elements", "tiff") and stem.parent.is_dir():
        pattern = re.compile(re.escape(stem.name) + _OF_AN_ELEMENT)
        files = dict.fromkeys(path for path in stem.parent.iterdir() if pattern.fullmatch(path.name)) | files
    series = f"{stem} {panel.tab} {kind} {'_average' in parts}"
    _write(panel, series, files, overwrite, partial(export, panel, kind, screen, True))


def _write(
    panel: "Panel", series: str, files: dict[Path, Any], overwrite: bool, again: Callable[[], None]
) -> None:
    """Earlier files of the same `series` would pass for a part of this result, so they go with it."""
    files = dict.fromkeys(panel.written.get(series, [])) | files
    taken = [target for target in files if target.exists()]
    inputs = [Path(name).expanduser() for name in panel.inputs if name]
    if any(source.exists() and target.samefile(source) for target in taken for source in inputs):
        raise ValueError("That file is an input, and is never overwritten. Choose another name.")
    if taken and not overwrite:
        panel.confirm = again
        others = f", as do {len(taken) - 1} more of these files" if len(taken) > 1 else ""
        going = [path for path in taken if files[path] is None]
        removal = f" That removes {_named(going)}, which this result lacks." if going else ""
        panel.question = f"{taken[0].name} exists{others}. Overwrite?{removal}"
        return
    written = panel.written[series] = save_together(files, overwrite=overwrite)
    panel.status = f"Saved {_named(written)} in {written[0].resolve().parent}."


def _named(paths: list[Path]) -> str:
    return ", ".join(path.name for path in paths[:4]) + (f" and {len(paths) - 4} more" if paths[4:] else "")


def hand_over(panel: "Panel", namespace: dict[str, Any], handed: list[int]) -> None:
    fit, name = panel.required_fit(), panel.variable.strip()
    if not name.isidentifier() or keyword.iskeyword(name):
        raise ValueError(f"{name!r} is not a valid Python name.")
    parts = {
        "": panel.result,
        "_fit": fit,
        "_std": panel.std,
        "_elements": _if_current(panel, "elements", panel.elements),
        "_phases": _if_current(panel, "phases", panel.phases),
        "_unmixing": _if_current(panel, "unmixing", panel.unmixing),
    }
    made = {name + part: value for part, value in parts.items() if value is not None}
    for key in made:
        if key in namespace and id(namespace[key]) not in handed:
            raise ValueError(f"The notebook already has a variable {key!r}. Choose another name.")
    namespace.update(made)
    handed += map(id, made.values())
    panel.status = f"The notebook now has {', '.join(made)}."
