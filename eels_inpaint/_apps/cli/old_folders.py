"""Recognise the results of the releases that wrote no manifest.

They put a mark inside each result: in a PNG's text, in a TIFF tag, or in ``metadata.Batch``. The mark has
the input (``source``), a ``fingerprint`` of the run, and the file's ``role``. This module only reads marks,
so that `manifest.take_up_folder` can list those files once. Nothing here needs to follow new features.
"""

import hashlib
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from PIL import Image

from ..._io.readers.files import close, read_signals
from ..._utils.atomic import remove

_PNG_KEY = "eels_inpaint"
_TIFF_TAG = 65_100
_PAGE_MARK = '<meta name="generator" content="eels-inpaint map">'
_MADE_BY = ("Reconstruction", "Unmixing")  # the records of how a signal was computed

_CUBE_ROLES = "reconstructed|fit|std|report|abundances|endmembers|residual|materials"
_MAP_ROLES = r"(elements|phases|thickness|[A-Z][a-z]?|[-+.\de]+to[-+.\de]+)(-[-+.\da-z]+)?"
_SERIES_OF_MAIN_ROLE = {
    "reconstructed": "reconstruct",
    "fit": "reconstruct",
    "abundances": "unmix",
    "elements": "map elements",
}


class OldSeries(NamedTuple):
    """The files of one run on one input."""

    source: str
    series: str
    stem: str
    files: list[Path]


def find_series(folder: Path) -> Iterator[OldSeries]:
    """Each run is found by its main result, and then gathers the other files that it wrote."""
    paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    records = {path: _read_records(path) for path in paths if _is_named_as_result(path)}
    # A result that HyperSpy saved again was edited, and is the user's.
    records = {path: found for path, found in records.items() if not found.get("was_saved_again")}
    for main, main_records in records.items():
        stem, _, role = main.stem.rpartition("_")
        mark = main_records.get("Batch", {})
        series = _series_of(role)
        if series is None or not {"source", "fingerprint"} <= set(mark) or mark.get("role", role) != role:
            continue
        files = [
            path
            for path, found in records.items()
            if path.stem.rpartition("_")[0] == stem and _is_of_same_run(path, found, main_records)
        ]
        yield OldSeries(mark["source"], series, stem, files)


def find_pages(folder: Path) -> Iterator[Path]:
    """The reports that the command wrote."""
    for path in folder.glob("report*.html"):
        if path.is_file() and re.fullmatch(r"report(_\d+)?", path.stem):
            with open(path, encoding="utf-8", errors="replace") as file:
                if _PAGE_MARK in file.read(200):
                    yield path


def remove_drafts(folder: Path) -> None:
    """Remove the drafts of release 0.1.0. They do not name their process, as later ones do."""
    for draft in folder.glob(".*.part"):
        if re.fullmatch(rf"\..+_({_CUBE_ROLES})\.(hspy|zspy|png)\.[0-9a-f]{{8}}\.part", draft.name):
            remove(draft)


def looks_like_result(path: Path) -> bool:
    """Whether both the name and the content of a file are those of a result of this package."""
    return _is_named_as_result(path) and bool(_read_records(path))


def _is_named_as_result(path: Path) -> bool:
    return bool(re.fullmatch(rf".+_({_CUBE_ROLES}|{_MAP_ROLES})", path.stem))


def _series_of(role: str) -> str | None:
    """The series whose main result has this role, if any has."""
    if role.endswith("-figure") and not role.endswith(("-profile-figure", "-overlay-figure")):
        return f"map {role.removesuffix('-figure')}"
    return _SERIES_OF_MAIN_ROLE.get(role)


def _is_of_same_run(path: Path, records: dict[str, Any], main_records: dict[str, Any]) -> bool:
    role = path.stem.rpartition("_")[2]
    main_mark = main_records["Batch"]
    if path.suffix == ".csv":  # a table has no place for a mark, so the main result has its hash
        return path.is_file() and main_mark.get(role) == hashlib.sha256(path.read_bytes()).hexdigest()
    if mark := records.get("Batch"):
        is_same = all(mark.get(key) == main_mark[key] for key in ("source", "fingerprint"))
        return is_same and mark.get("role", role) == role
    # Release 0.1.0 marked only the main result, without a role. Its companions have the very same record.
    return "role" not in main_mark and any(
        _are_equal(records[kind], main_records[kind])
        for kind in _MADE_BY
        if kind in records and kind in main_records
    )


def _read_records(path: Path) -> dict[str, Any]:
    """What this package noted in a file. That is nothing if the file is another's, or cannot be read."""
    suffix = path.suffix.lower()
    try:
        if suffix == ".png":
            with Image.open(path) as image:
                return {"Batch": dict(json.loads(image.info[_PNG_KEY]))}
        if suffix == ".tif":
            with tifffile.TiffFile(path) as tiff:
                return {"Batch": dict(json.loads(tiff.pages.first.tags[_TIFF_TAG].value))}
        if suffix in (".hspy", ".zspy"):
            return _read_signal_records(path)
    except Exception:  # each library has errors of its own for a file that it cannot read
        pass
    return {}


def _read_signal_records(path: Path) -> dict[str, Any]:
    signals = read_signals(path, lazy=True)
    try:
        metadata = signals[0].metadata.as_dictionary()
    finally:
        close(signals)
    records = {kind: metadata[kind] for kind in ("Batch", *_MADE_BY) if kind in metadata}
    # HyperSpy logs each of its own saves, and the mark has the number of them at the time of writing.
    log = metadata["General"].get("FileIO", {})
    n_saves = sum(step.get("operation") == "save" for step in log.values())
    if n_saves > records.get("Batch", {}).get("saves", np.inf):
        records["was_saved_again"] = True
    return records


def _are_equal(first: Any, second: Any) -> bool:
    """Compare two records. Their arrays are not read, and count by their shape."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_are_equal(first[key], second[key]) for key in first)
    return np.shape(first) == np.shape(second) and (np.ndim(first) > 0 or bool(first == second))
