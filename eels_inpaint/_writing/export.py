"""Save results in any format, whole or not at all."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import hyperspy.api as hs

from .._reading.files import source_file
from .._support.atomic import atomic_paths
from .._support.estimate import Estimate
from .._support.figures import offscreen
from . import exchange
from .saving import require_savable, write_draft, writing

OWN_FORMATS = (".hspy", ".zspy")
FORMATS = (*OWN_FORMATS, ".tif", ".tiff", ".png", ".msa", ".csv", ".rpl")
_DPI = 200


def save(signal: Any, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Save a signal or any result, so that its files are either whole or absent.

    Unlike ``signal.save``, it survives an interruption or a full disk, and can write a lazy
    signal to .hspy while a `dask.distributed` client is active.

    Parameters
    ----------
    signal : signal, Estimate, Fit, ElementMaps or Unmixing
        An `Estimate` puts its error in NAME_std; in .png and .csv, it is in the one file.
    path : str or path
        Its suffix gives the format: .hspy or .zspy for anything; .tif (calibrated, 32-bit) or .png (with
        scale and colour bars) for maps; .msa or .csv for spectra; .rpl, with its .raw, for cubes.
    """
    if isinstance(signal, hs.signals.BaseSignal | Estimate):
        save_together({Path(path): signal}, overwrite=overwrite)
    elif hasattr(signal, "_summary") or hasattr(signal, "endmembers"):
        signal.save(path, overwrite=overwrite)
    else:
        raise TypeError(
            f"A signal or a result is needed, not {type(signal).__name__}. Wrap an array in "
            "`hs.signals.Signal2D`."
        )


def named_paths(path: str | os.PathLike[str], names: Any) -> list[Path]:
    """NAME_part for each part, as .hspy unless the path has the suffix of a format."""
    path = Path(path).expanduser()
    stem, suffix = (path.stem, path.suffix) if path.suffix.lower() in FORMATS else (path.name, ".hspy")
    return [path.with_name(f"{stem}_{name}{suffix}") for name in names]


def save_named(
    whole: Any, parts: Mapping[str, Any], path: str | os.PathLike[str], overwrite: bool
) -> list[Path]:
    """A result's parts as a file each, or as .png its own figure."""
    if Path(path).suffix.lower() == ".png":
        return save_together({Path(path): whole}, overwrite=overwrite)
    return save_together(
        dict(zip(named_paths(path, parts), parts.values(), strict=True)), overwrite=overwrite
    )


def files_of(results: Mapping[Path, Any]) -> dict[Path, Any]:
    """What goes into each file. In most formats, an estimate's error has a file of its own."""
    files: dict[Path, Any] = {}
    for path, result in results.items():
        path, suffix = path.expanduser(), path.suffix.lower()
        if suffix not in FORMATS:
            raise ValueError(
                f"Cannot save {path.name}: the name must end in .hspy or .zspy, or for other programs in "
                f"{', '.join(FORMATS[2:])}."
            )
        if isinstance(result, Estimate) and suffix not in (".png", ".csv"):
            files |= {path: result.value} | (
                {} if result.std is None else {path.with_stem(f"{path.stem}_std"): result.std}
            )
        else:
            files[path] = result
    return files


def save_together(results: Mapping[Path, Any], *, overwrite: bool) -> list[Path]:
    """No file is replaced until all are written. Returns their paths."""
    files = files_of(results)
    signals = [result for result in files.values() if isinstance(result, hs.signals.BaseSignal)]
    for path, result in files.items():
        signal = result.value if isinstance(result, Estimate) else result
        if path.suffix.lower() in OWN_FORMATS:
            require_savable(path, signals, overwrite)
        elif isinstance(signal, hs.signals.BaseSignal):
            exchange.require_kind(signal, path)
    paths = [*files, *(path.with_suffix(".raw") for path in files if path.suffix.lower() == ".rpl")]
    for path in paths[len(files) :]:
        source = files[next(header for header in files if header.with_suffix(".raw") == path)]
        if (
            source._lazy
            and source_file(source)
            and Path(source_file(source)).with_suffix(".raw") == path.resolve()
        ):
            raise ValueError(
                f"This lazy signal reads from {path.name}, so replacing that would change it. Choose another "
                "name."
            )
    with atomic_paths(paths, overwrite=overwrite) as listed:
        drafts = dict(zip(paths, listed, strict=True))
        for path, result in files.items():
            _write(result, path, drafts)
    return paths


def _write(result: Any, path: Path, drafts: dict[Path, Path]) -> None:
    suffix, draft = path.suffix.lower(), drafts[path]
    if suffix in OWN_FORMATS:
        write_draft(result, draft, path)
        return
    estimate = Estimate(result, None) if isinstance(result, hs.signals.BaseSignal) else result
    with writing(path), offscreen():
        if suffix == ".png":
            estimate.plot().savefig(draft, format="png", dpi=_DPI)
        elif suffix == ".csv":
            exchange.write_csv(estimate.value, estimate.std, draft)
        elif suffix == ".msa":
            exchange.write_msa(result, draft)
        elif suffix == ".rpl":
            exchange.write_ripple(result, draft, drafts[path.with_suffix(".raw")])
        else:
            exchange.write_tiff(result, draft)
