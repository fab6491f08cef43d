"""Save results in any format, whole or not at all."""

import errno
import os
from collections.abc import Iterable, Iterator, Mapping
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
    """Save a signal or any result, in the format that the suffix of the path names.

    The files appear only once they are complete, so an interruption or a full disk never leaves a damaged
    one. Unlike HyperSpy's ``save``, it can write a lazy signal to ``.hspy`` while a ``dask.distributed``
    client is active.

    Parameters
    ----------
    signal : signal, or any result of this package
        What to save. The standard deviation of an ``Estimate`` goes to a second file, ``NAME_std``, except
        in a picture or a ``.csv`` file, which holds both. A table, such as a composition, can be saved as
        ``.csv``. Any result with a ``plot`` method can be saved as a picture.
    path : str or path
        The file. Use ``.hspy`` or ``.zspy`` for any signal, ``.tif`` (calibrated, 32-bit) for maps,
        ``.png``, ``.pdf`` or ``.svg`` for pictures, ``.msa`` or ``.csv`` for spectra, and ``.rpl``, which
        comes with a ``.raw`` file, for spectrum images.
    overwrite : bool, default False
        Whether to replace existing files.
    """
    kind = type(signal).__name__
    suffix = Path(path).suffix.lower()
    if isinstance(signal, hs.signals.BaseSignal | Estimate):
        save_together({Path(path): signal}, overwrite=overwrite)
        return
    if not type(signal).__module__.startswith("eels_inpaint."):
        raise TypeError(
            f"A signal or a result is needed, not {kind}. Wrap an array in `hs.signals.Signal2D`."
        )
    is_picture = isinstance(signal, _Plots) and suffix in PICTURE_SUFFIXES
    is_row_of_numbers = isinstance(signal, tuple) and suffix == ".csv"
    if isinstance(signal, _SavesItself):
        signal.save(path, overwrite=overwrite)
    elif is_picture or is_row_of_numbers:
        save_together({Path(path): signal}, overwrite=overwrite)
    else:
        advice = "Save its picture as .png, .pdf or .svg" if isinstance(signal, _Plots) else "Print it"
        raise TypeError(
            f"{kind} cannot be saved as {Path(path).name}. {advice}, or save the signals in it one by one."
        )


def named_paths(path: str | os.PathLike[str], names: Iterable[str]) -> list[Path]:
    """Return NAME_part for each part's name, as .hspy unless the path has the suffix of a format."""
    path = Path(path).expanduser()
    if path.suffix.lower() not in FORMATS:
        return [path.with_name(f"{path.name}_{name}.hspy") for name in names]
    return [path.with_name(f"{path.stem}_{name}{path.suffix}") for name in names]


def save_named(
    whole: Any, parts: Mapping[str, Any], path: str | os.PathLike[str], overwrite: bool
) -> list[Path]:
    """Save each part of a result in a file of its own. To a picture's path, save the whole's figure."""
    if Path(path).suffix.lower() in PICTURE_SUFFIXES:
        return save_together({Path(path): whole}, overwrite=overwrite)
    files = dict(zip(named_paths(path, parts), parts.values(), strict=True))
    return save_together(files, overwrite=overwrite)


def files_of(results: Mapping[Path, Any]) -> dict[Path, Any]:
    """Return what goes into each file, with an estimate's error in NAME_std where the format needs that.

    None marks a file that must not exist afterwards, as an older NAME_std beside values that have no error.
    """
    files: dict[Path, Any] = {}
    for given_path, result in results.items():
        path = given_path.expanduser()
        if not format_of(path).holds_errors and isinstance(result, Estimate):
            files[path] = result.value
            files[path.with_stem(f"{path.stem}_std")] = result.std
        elif isinstance(result, Estimate) and result.value is None:
            files[path] = None
        else:
            files[path] = result
    return files


def save_together(results: Mapping[Path, Any], *, overwrite: bool) -> list[Path]:
    """Save several results, and return the paths of their files. None is replaced until all are written."""
    files = files_of(results)
    with_companions = {path: [path, *map(path.with_suffix, format_of(path).companions)] for path in files}
    written: list[Path] = []
    outdated: list[Path] = []
    for path, result in files.items():
        (outdated if result is None else written).extend(with_companions[path])

    for path, result in files.items():
        signal = result.value if isinstance(result, Estimate) else result
        if isinstance(signal, hs.signals.BaseSignal):
            require_kind(signal, path)
            if overwrite:
                _refuse_to_replace_source(signal, written + outdated)
    with atomic_paths(written, overwrite=overwrite, outdated=outdated) as drafts:
        draft_of = dict(zip(written, drafts, strict=True))
        for path, result in files.items():
            if result is not None:
                with writing(path):
                    format_of(path).write(result, *(draft_of[part] for part in with_companions[path]))
    return written


def _refuse_to_replace_source(signal: Any, paths: list[Path]) -> None:
    """Raise if a lazy signal reads from one of these paths.

    It finds the chunks of .zspy and .raw by their names. An open .hspy file outlives its name, and is safe.
    """
    stores = [getattr(array, "store", None) for array in stored_arrays(signal.data)]
    folders = [getattr(store, "path", None) for store in stores]
    sources = [Path(folder).resolve() for folder in folders if folder]
    if signal._lazy and source_file(signal):
        sources.append(Path(source_file(signal)).with_suffix(".raw"))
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
        is_forbidden = error.errno in (errno.EACCES, errno.EPERM, errno.EROFS)
        hint = "" if is_forbidden else " Is the disk full?"
        raise OSError(f"{path.name} could not be written: {error.strerror or error}.{hint}") from error
