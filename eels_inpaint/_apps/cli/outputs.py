"""Which files a batch writes. It touches only those that carry its own mark."""

import hashlib
import json
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from filelock import SoftFileLock, Timeout
from PIL import Image

from ... import __version__
from ..._io.readers.files import close, read_signals
from ..._io.writers.tiff import MARK_TAG
from ..._utils.atomic import put_in_place, remove
from .roles import is_result, suffix_of

#: The key of the mark in a picture's text. In a signal it is `metadata.Batch`.
PICTURE_MARK = "eels_inpaint"

_PATIENCE = 120  # seconds; the lock is held for a few renames

Mark = dict[str, Any]


@contextmanager
def folder_lock(folder: Path) -> Iterator[None]:
    """Batches that share a folder, perhaps from several machines, take turns at its names."""
    lock = SoftFileLock(folder / ".eels-inpaint.lock", timeout=_PATIENCE)
    try:
        lock.acquire()
    except Timeout:
        raise TimeoutError(f"{lock.lock_file} is held. If no other batch is running, remove it.") from None
    try:
        yield
    finally:
        lock.release()


@dataclass(frozen=True)
class Outputs:
    """The results of one input. They are named when they are put in place, since another batch may run."""

    family: tuple[str, ...]  # every role that its results can have
    folder: Path
    stem: str
    suffix: str
    roles: tuple[str, ...]  # those to write; the first is the main one
    mark: Mark
    shares_stem: bool  # with another input of this batch
    protected: frozenset[Path]  # the inputs that lie in the folder

    def path(self, role: str, stem: str | None = None) -> Path:
        return self.folder / f"{stem or self.stem}_{role}.{suffix_of(role, self.suffix)}"

    def summary_if_done(self) -> dict[str, Any] | None:
        paths, ours = self._choose()
        if any(ours.get(path, {}).get("fingerprint") != self.mark["fingerprint"] for path in paths.values()):
            return None
        main = paths[self.roles[0]]
        current = {
            mark.get("role") for mark in ours.values() if mark["fingerprint"] == self.mark["fingerprint"]
        }
        if not set(ours[main].get("maps", "").split()) <= current:
            return None
        return json.loads(ours[main]["summary"]) | {"output": main.name}

    def deliver(self, drafts: dict[str, Path]) -> Path:
        """Put all drafts in place, and remove earlier results that no longer match. Returns the main one."""
        with folder_lock(self.folder):
            paths, ours = self._choose()
            outdated = [
                path
                for path, mark in ours.items()
                if path not in paths.values() and mark["fingerprint"] != self.mark["fingerprint"]
            ]
            put_in_place({paths[role]: draft for role, draft in drafts.items()}, outdated)
        return paths[self.roles[0]]

    def remove_drafts_without_owner(self) -> None:
        """Those of release 0.1.0, which do not name their process."""
        names = "|".join(
            re.escape(self.path(role, stem).name) for stem in self._stems() for role in self.family
        )
        for draft in self.folder.glob(".*.part"):
            if re.fullmatch(rf"\.({names})\.[0-9a-f]{{8}}\.part", draft.name):
                remove(draft)

    def _stems(self) -> list[str]:
        return [self.stem, *(f"{self.stem}-{digest(self.mark['source'], length)}" for length in (6, 12))]

    def _choose(self) -> tuple[dict[str, Path], dict[Path, Mark]]:
        """The names to write to, and the marks of the files that earlier runs made from this input."""
        ours: dict[Path, Mark] = {}
        free: list[tuple[bool, dict[str, Path]]] = []
        for stem in self._stems():
            paths = {role: self.path(role, stem) for role in self.family}
            marks = {
                path: mark for path, mark in _marks(paths).items() if path.resolve() not in self.protected
            }
            own = {path: mark for path, mark in marks.items() if mark["source"] == self.mark["source"]}
            ours |= own
            wanted = {role: paths[role] for role in self.roles}
            taken = len(own) < len(marks) or any(
                os.path.lexists(path) and path not in own for path in wanted.values()
            )
            if not taken and (own or stem != self.stem or not self.shares_stem):
                free.append((not own, wanted))
        if not free:
            raise FileExistsError(
                "Every name for its results is taken by other files. Choose another output folder."
            )
        return min(free, key=lambda choice: choice[0])[1], ours


def mark_for(source: Path, folder: Path, settings: dict[str, Any], files: dict[str, Path]) -> Mark:
    """What tells this input from others, and this result from those of other settings or releases."""
    try:
        # Relative to the results, so that both folders can move together.
        key = Path(os.path.relpath(source.resolve(), folder)).as_posix()
    except ValueError:  # another Windows drive
        key = source.resolve().as_posix()
    stamps = {name: _stamp(path) for name, path in (files | {"source": source}).items()}
    return {"source": key, "fingerprint": digest([settings, stamps, __version__], 32)}


def is_product(path: Path, command: str, asked_for: str) -> bool:
    """Whether it is a result of ours, by name and content, that neither command nor wildcard asks for."""
    role = path.stem.rpartition("_")[2]
    if not is_result(role, command):
        return False
    return not asked_for.endswith(f"_{role}") and bool(_records(path))


def is_summary(path: Path) -> bool:
    return bool(re.fullmatch(r"summary(_[a-z]+)?(_\d+)?\.csv|report(_\d+)?\.html", path.name))


def _marks(paths: dict[str, Path]) -> dict[Path, Mark]:
    """The marks of those files that the command wrote, in these roles."""
    records = {role: _records(path) for role, path in paths.items() if path.exists()}
    records = {role: record for role, record in records.items() if not record.get("resaved")}
    main = records.get(next(iter(paths)), {})
    marks = {}
    for role, record in records.items():
        mark = record.get("Batch", {})
        # A table has no place for a mark, so the main result notes its digest.
        if paths[role].suffix == ".csv" and main.get("Batch", {}).get(role) == file_digest(paths[role]):
            mark = main["Batch"] | {"role": role}
        # Release 0.1.0 marked only the main result. Its companions have the very same record.
        if not mark and "role" not in main.get("Batch", {"role": ""}):
            kinds = [kind for kind in ("Reconstruction", "Unmixing") if kind in record and kind in main]
            mark = main["Batch"] if any(_same(record[kind], main[kind]) for kind in kinds) else {}
        if {"source", "fingerprint", "summary"} <= set(mark) and mark.get("role", role) == role:
            marks[paths[role]] = mark
    return marks


def _records(path: Path) -> dict[str, Any]:
    """What this package noted in a file; nothing if it is another's, or unreadable."""
    try:
        if path.suffix.lower() == ".png":
            with Image.open(path) as image:
                return {"Batch": dict(json.loads(image.info[PICTURE_MARK]))}
        if path.suffix.lower() == ".tif":
            with tifffile.TiffFile(path) as tiff:
                return {"Batch": dict(json.loads(tiff.pages.first.tags[MARK_TAG].value))}
        (signal,) = signals = (
            read_signals(path, lazy=True) if path.suffix.lower() in (".hspy", ".zspy") else []
        )
        metadata = signal.metadata.as_dictionary()
        close(signals)
    except Exception:
        return {}
    records = {kind: metadata[kind] for kind in ("Batch", "Reconstruction", "Unmixing") if kind in metadata}
    # HyperSpy logs its own saves, so a result that a user has edited shows as theirs.
    if saves_logged(signal) > records.get("Batch", {}).get("saves", np.inf):
        records["resaved"] = True
    return records


def saves_logged(signal: Any) -> int:
    log = signal.metadata.get_item("General.FileIO")
    return 0 if log is None else sum(step.get("operation") == "save" for step in log.as_dictionary().values())


def _same(first: Any, second: Any) -> bool:
    """Arrays, which are not read, count by their shape."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_same(first[key], second[key]) for key in first)
    return np.shape(first) == np.shape(second) and (np.ndim(first) > 0 or bool(first == second))


def _stamp(path: Path) -> list[int]:
    stats = [file.stat() for file in (path.rglob("*") if path.is_dir() else [path])]
    return [
        sum(stat.st_size for stat in stats),
        max((stat.st_mtime_ns for stat in stats), default=0),
        zlib.crc32(path.name.encode(errors="replace")),
    ]


def file_digest(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def digest(value: Any, length: int) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:length]
