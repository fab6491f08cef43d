"""What leaves the panel: files, and the notebook's variables."""

import keyword
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._support.estimate import Estimate
from .._writing.export import files_of, named_paths, save_together
from ..results._unmixing import PARTS
from .results import result_of

if TYPE_CHECKING:
    from .panel import Panel


def typed_path(text: str) -> str:
    """Windows copies a path with quotes about it."""
    return text.strip().strip('"')


def save(panel: "Panel", overwrite: bool) -> None:
    fit, path = panel.required_fit(), Path(typed_path(panel.save_path)).expanduser()
    if not path.name:
        raise ValueError("Give a file name to save to.")
    path = path if path.suffix else path.with_suffix(".hspy")
    # Lazily, so that saving holds no cube.
    files = files_of({path: Estimate(fit.signal(lazy=True), fit.std(lazy=True) if fit.has_errors else None)})
    if panel.source.saved is None:
        files[path.with_name(f"{path.stem.removesuffix('_reconstructed')}_fit.hspy")] = fit._as_file()
    if panel.unmixing is not None:
        files |= zip(named_paths(path, PARTS), (getattr(panel.unmixing, part) for part in PARTS), strict=True)
    _write(panel, files, overwrite)


def export(panel: "Panel", kind: str, screen: Any) -> None:
    """`kind` is tiff, png, spectrum or profile. `screen` plots the tab of maps as it looks."""
    fit, suffix = panel.required_fit(), {"tiff": ".tif", "png": ".png"}.get(kind, ".csv")
    stem = Path(typed_path(panel.export_path) or f"{panel.source.name}_{panel.tab}").expanduser()
    stem = stem.with_suffix("") if stem.suffix.lower() in (".tif", ".tiff", ".png", ".csv") else stem
    parts: dict[str, Any] | None
    if kind == "spectrum":
        parts = {"_spectrum": fit.spectrum(panel.region)}
    elif panel.tab == "map":
        line = panel.required_line() if kind == "profile" else None
        parts = {"_profile" * bool(line): screen if kind == "png" else panel.estimate(line)}
    else:
        result = result_of(panel, panel.tab)
        parts = {"png": {"": result}, "tiff": result.maps, "profile": {"_profile": result.curves}}[kind]
    if not parts or any(part is None for part in parts.values()):
        raise ValueError(f"This view has no {'maps' if kind == 'tiff' else kind} to export. Choose another.")
    _write(panel, files_of({Path(f"{stem}{name}{suffix}"): part for name, part in parts.items()}), False)


def _write(panel: "Panel", files: dict[Path, Any], overwrite: bool) -> None:
    taken = [target for target in files if target.exists()]
    inputs = [Path(name).expanduser() for name in panel.inputs if name]
    if any(source.exists() and target.samefile(source) for target in taken for source in inputs):
        raise ValueError("That file is an input, and is never overwritten. Choose another name.")
    if taken and not overwrite:
        panel.confirm = partial(_write, panel, files, True)
        others = f", as do {len(taken) - 1} more of these files" * (len(taken) > 1)
        panel.question = f"{taken[0].name} exists{others}. Overwrite?"
        return
    written = save_together(files, overwrite=overwrite)
    names, more = ", ".join(path.name for path in written[:4]), len(written) - 4
    panel.status = f"Saved {names}{f' and {more} more' * (more > 0)} in {written[0].resolve().parent}."


def hand_over(panel: "Panel", namespace: dict[str, Any], handed: list[int]) -> None:
    fit, name = panel.required_fit(), panel.variable.strip()
    if not name.isidentifier() or keyword.iskeyword(name):
        raise ValueError(f"{name!r} is not a valid Python name.")
    parts = {
        "": panel.result,
        "_fit": fit,
        "_std": panel.std,
        "_elements": panel.elements,
        "_unmixing": panel.unmixing,
    }
    made = {name + part: value for part, value in parts.items() if value is not None}
    for key in made:
        if key in namespace and id(namespace[key]) not in handed:
            raise ValueError(f"The notebook already has a variable {key!r}. Choose another name.")
    namespace.update(made)
    handed += map(id, made.values())
    panel.status = f"The notebook now has {', '.join(made)}."
