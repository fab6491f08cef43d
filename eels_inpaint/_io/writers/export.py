"""Save results in any format, whole or not at all."""

import errno
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import hyperspy.api as hs

from ..._utils.atomic import atomic_paths
from ..._utils.estimate import Estimate
from ..._utils.figures import PICTURE_SUFFIXES
from ..lazy_spectra import stored_arrays
from ..readers.files import source_file
from .formats import FORMATS, format_of, require_kind


@runtime_checkable
class _SavesItself(Protocol):
    def save(self, path: str | os.PathLike[str], *, overwrite: bool) -> Any: ...


@runtime_checkable
class _Plots(Protocol):
    def plot(self) -> Any: ...


def save(signal: Any, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Save a signal or any result, so that its files are either whole or absent.

    Unlike ``signal.save``, it survives an interruption or a full disk, and can write a lazy
    signal to .hspy while a `dask.distributed` client is active.

    Parameters
    ----------
    signal : a signal, or any result of this package
        An `Estimate` puts its error in NAME_std; in a picture or .csv, it is in the one file. A table, such
        as a composition, is saved as .csv, and anything that has a `plot` as .png, .pdf or .svg.
    path : str or path
        Its suffix gives the format: .hspy or .zspy for anything; .tif (calibrated, 32-bit) for maps; .png,
        .pdf or .svg for figures; .msa or .csv for spectra; .rpl, with its .raw, for cubes.
    overwrite : bool
        Whether to replace files that exist.
    """
    kind, is_ours = type(signal).__name__, type(signal).__module__.startswith("eels_inpaint.")
    is_picture = is_ours and isinstance(signal, _Plots) and Path(path).suffix.lower() in PICTURE_SUFFIXES
    if isinstance(signal, hs.signals.BaseSignal | Estimate):
        save_together({Path(path): signal}, overwrite=overwrite)
    elif is_ours and isinstance(signal, _SavesItself):
        signal.save(path, overwrite=overwrite)
    elif is_picture or (is_ours and isinstance(signal, tuple) and Path(path).suffix.lower() == ".csv"):
        save_together({Path(path): signal}, overwrite=overwrite)
    elif is_ours:
        picture = (
            "Save its picture as .png, .pdf or .svg, or" if isinstance(signal, _Plots) else "Print it, or"
        )
        raise TypeError(
            f"{kind} cannot be saved as {Path(path).name}. {picture} save the signals in it one by one."
        )
    else:
        raise TypeError(
            f"A signal or a result is needed, not {kind}. Wrap an array in `hs.signals.Signal2D`."
        )


def named_paths(path: str | os.PathLike[str], names: Any) -> list[Path]:
    """NAME_part for each part, as .hspy unless the path has the suffix of a format."""
    path = Path(path).expanduser()
    stem, suffix = (path.stem, path.suffix) if path.suffix.lower() in FORMATS else (path.name, ".hspy")
    return [path.with_name(f"{stem}_{name}{suffix}") for name in names]


def save_named(
    whole: Any, parts: Mapping[str, Any], path: str | os.PathLike[str], overwrite: bool
) -> list[Path]:
    """A result's parts as a file each, or as a picture its own figure."""
    if Path(path).suffix.lower() in PICTURE_SUFFIXES:
        return save_together({Path(path): whole}, overwrite=overwrite)
    return save_together(
        dict(zip(named_paths(path, parts), parts.values(), strict=True)), overwrite=overwrite
    )


def files_of(results: Mapping[Path, Any]) -> dict[Path, Any]:
    """What goes into each file. None stands for an older file that would pass for a part of these results."""
    files: dict[Path, Any] = {}
    for path, result in results.items():
        path = path.expanduser()
        if not format_of(path).holds_errors and isinstance(result, Estimate):
            files |= {path: result.value, path.with_stem(f"{path.stem}_std"): result.std}
        else:
            files[path] = result.value if isinstance(result, Estimate) and result.value is None else result
    return files


def save_together(results: Mapping[Path, Any], *, overwrite: bool) -> list[Path]:
    """No file is replaced until all are written. Returns their paths."""
    files = files_of(results)
    groups = {path: [path, *map(path.with_suffix, format_of(path).companions)] for path in files}
    paths, outdated = (
        [own for path, group in groups.items() if (files[path] is None) == is_old for own in group]
        for is_old in (False, True)
    )
    for path, result in files.items():
        signal = result.value if isinstance(result, Estimate) else result
        if isinstance(signal, hs.signals.BaseSignal):
            require_kind(signal, path)
            _require_unread(signal, [*paths, *outdated] * overwrite)
    with atomic_paths(paths, overwrite=overwrite, outdated=outdated) as listed:
        drafts = dict(zip(paths, listed, strict=True))
        for path, result in files.items():
            if result is not None:
                with writing(path):
                    format_of(path).write(result, *(drafts[own] for own in groups[path]))
    return paths


def _require_unread(signal: Any, paths: list[Path]) -> None:
    """A lazy signal finds the chunks of .zspy and .raw by name. An open .hspy file outlives its name."""
    stores = [getattr(getattr(array, "store", None), "path", None) for array in stored_arrays(signal.data)]
    sources = [Path(store).resolve() for store in stores if store]
    sources += [Path(source_file(signal)).with_suffix(".raw")] if signal._lazy and source_file(signal) else []
    for path in paths:
        if path.exists() and any(source.is_relative_to(path.resolve()) for source in sources):
            raise ValueError(
                f"This lazy signal reads from {path.name}, so replacing that would change it. Choose another "
                "name, or call `compute()` first."
            )


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name the file, and not its draft, when the system refuses a write."""
    try:
        yield
    except OSError as error:
        hint = " Is the disk full?" * (error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS))
        raise OSError(f"{path.name} could not be written: {error.strerror or error}.{hint}") from error
