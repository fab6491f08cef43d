"""The record of what the command has written in a folder, and the only way in which results get there.

The manifest is one JSON file, described in docs/formats.md. It has an entry for each input and series. A
series is a set of results that replace each other, such as all reconstructions or all maps of one window.
An entry lists its files with a stamp of their content. Three rules follow from it:

- A file is ours only while it matches its stamp. Any other file is the user's, and is never replaced or
  removed, so a result that was edited becomes the user's too.
- An input is done if its entry has the fingerprint of this run, and all the files that are wanted are ours.
- The manifest changes only under the folder's lock, and is renamed into place in the same journalled step
  as the results. So it stays true through a failure, a kill, and other batches in the same folder.
"""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from filelock import SoftFileLock, Timeout

from ..._utils.atomic import drafts_of, flush, mend_killed_saves, put_in_place
from . import old_folders

MANIFEST_NAME = ".eels-inpaint.json"
_FORMAT_VERSION = 1
_LOCK_NAME = ".eels-inpaint.lock"
#: Seconds to wait for the lock. It is held only for some renames, so a longer wait means that it is stale.
_LOCK_TIMEOUT = 120
#: The lengths of the code that is added to a name that is taken, in the order in which they are tried.
_CODE_LENGTHS = (6, 12)


class Stamp(NamedTuple):
    """What identifies the content of a file, or of a .zspy folder."""

    size: int
    modified: int  # in nanoseconds
    sha256: str

    @classmethod
    def of(cls, path: Path) -> "Stamp":
        return cls(*size_and_date(path), _hash_content(path))

    def matches(self, path: Path) -> bool:
        """Whether the content is unchanged. It is read only if the date differs, as after a copy."""
        try:
            size, modified = size_and_date(path)
            return size == self.size and (modified == self.modified or _hash_content(path) == self.sha256)
        except OSError:
            return False


@dataclass
class Entry:
    """One series of results of one input."""

    source: str  # the input's path, relative to the folder
    series: str
    stem: str  # a result is called STEM_ROLE
    fingerprint: str = ""  # of the input, the settings and the release
    #: What the run made, with the main result first. A role without a suffix takes that of ``--format``.
    roles: list[str] = field(default_factory=list)
    files: dict[str, Stamp] = field(default_factory=dict)
    row: dict[str, Any] = field(default_factory=dict)  # of the summary
    chapter: dict[str, Any] | None = None  # of the report; its figures are given by their roles


@dataclass(frozen=True)
class Target:
    """Where one input's results are to go. Their names are chosen last, as other batches may run."""

    folder: Path
    source: str
    series: str
    fingerprint: str
    stem: str  # the input's own
    shares_stem: bool  # with another input of this batch
    suffix: str  # of ``--format``, without its dot
    protected: frozenset[str]  # the names of the batch's inputs that lie in the folder

    def file_names(self, roles: Iterable[str], stem: str) -> dict[str, str]:
        """The file of each role. The format "png" means that only pictures and tables are written."""
        names = {}
        for role in roles:
            if role.endswith((".png", ".csv")):
                names[role] = f"{stem}_{role}"
            elif self.suffix != "png":
                names[role] = f"{stem}_{role}.{self.suffix}"
        return names


@dataclass
class Manifest:
    """The entries of one folder. Get one that may be changed from `locked_manifest`."""

    folder: Path
    entries: list[Entry] = field(default_factory=list)
    pages: dict[str, Stamp] = field(default_factory=dict)  # the reports

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        """The folder's manifest, which is empty if there is none."""
        path = folder / MANIFEST_NAME
        if not path.exists():
            return cls(folder)
        try:
            stored = json.loads(path.read_text(encoding="utf-8"))
            if stored["format_version"] > _FORMAT_VERSION:
                raise ValueError("it is from a later release")
            entries = [
                Entry(**entry | {"files": _read_stamps(entry["files"])}) for entry in stored["entries"]
            ]
            return cls(folder, entries, _read_stamps(stored["pages"]))
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise ValueError(
                f"{path} lists the results in its folder, and cannot be read ({error}). Choose another "
                "output folder, or remove that file, and the results that are there will be left alone."
            ) from None

    def finished_entry(self, target: Target, further_roles: Sequence[str] = ()) -> Entry | None:
        """The target's entry, if there is nothing left to do for it."""
        entry = self._entry_of(target)
        if entry is None or entry.fingerprint != target.fingerprint:
            return None
        wanted = target.file_names([*entry.roles, *further_roles], entry.stem).values()
        return entry if all(self._is_ours(name, entry, target) for name in wanted) else None

    def deliver(
        self, target: Target, made: Entry, drafts: dict[str, Path], stamps: dict[str, Stamp]
    ) -> Entry:
        """Put the drafts in place, by role, and remove the results of the series that they outdate."""
        stem = self._choose_stem(target, drafts)
        names = target.file_names(drafts, stem)
        files = {names[role]: stamps[role] for role in drafts}
        outdated = []
        if earlier := self._entry_of(target):
            self.entries.remove(earlier)
            # Files of the same run in another format, or a picture that was not asked for again, stay true.
            is_same_run = (earlier.fingerprint, earlier.stem) == (target.fingerprint, stem)
            for name, stamp in earlier.files.items():
                if name in files or not self._is_ours(name, earlier, target):
                    continue
                if is_same_run:
                    files[name] = stamp
                else:
                    outdated.append(self.folder / name)
        for other in self.entries:
            other.files = {name: stamp for name, stamp in other.files.items() if name not in files}
        entry = replace(made, stem=stem, files=files)
        self.entries.append(entry)
        self.save({self.folder / names[role]: draft for role, draft in drafts.items()}, outdated)
        return entry

    def free_page_name(self) -> str:
        """The first of report.html, report_2.html and so on that is absent or ours."""
        name = "report.html"
        number = 1
        while os.path.lexists(self.folder / name):
            if name in self.pages and self.pages[name].matches(self.folder / name):
                break
            number += 1
            name = f"report_{number}.html"
        return name

    def save(self, drafts: dict[Path, Path], outdated: Sequence[Path] = ()) -> None:
        """Write the manifest, move each draft to its path and remove the outdated files: all or nothing."""
        stored = {
            "format_version": _FORMAT_VERSION,
            "entries": [asdict(entry) for entry in self.entries],
            "pages": self.pages,
        }
        path = self.folder / MANIFEST_NAME
        with drafts_of([path]) as (draft,):
            draft.write_text(json.dumps(stored), encoding="utf-8")
            flush([draft])
            put_in_place(drafts | {path: draft}, outdated)

    def _entry_of(self, target: Target) -> Entry | None:
        for entry in self.entries:
            if (entry.source, entry.series) == (target.source, target.series):
                return entry
        return None

    def _is_ours(self, name: str, entry: Entry, target: Target) -> bool:
        stamp = entry.files.get(name)
        return stamp is not None and name not in target.protected and stamp.matches(self.folder / name)

    def _choose_stem(self, target: Target, roles: Iterable[str]) -> str:
        """The stem of the earlier results, or else the input's, or else that with a code added."""
        earlier = self._entry_of(target)
        stems = [earlier.stem] if earlier else []
        if not target.shares_stem:
            stems.append(target.stem)
        stems += [f"{target.stem}-{digest(target.source)[:length]}" for length in _CODE_LENGTHS]
        for stem in stems:
            if self._is_free(stem, target, roles):
                return stem
        raise FileExistsError("Every name for its results is taken. Choose another output folder.")

    def _is_free(self, stem: str, target: Target, roles: Iterable[str]) -> bool:
        """Whether writing under this stem replaces only this input's results, and mixes with no other's."""
        for entry in self.entries:
            is_rival = entry.source != target.source and (entry.stem, entry.series) == (stem, target.series)
            if is_rival and any((self.folder / name).exists() for name in entry.files):
                return False
        of_this_input = [entry for entry in self.entries if entry.source == target.source]
        return all(
            any(self._is_ours(name, entry, target) for entry in of_this_input)
            for name in target.file_names(roles, stem).values()
            if os.path.lexists(self.folder / name)
        )


@contextmanager
def locked_manifest(folder: Path) -> Iterator[Manifest]:
    """The manifest, while other batches wait. They may run on other machines, so the lock is a plain file."""
    lock = SoftFileLock(folder / _LOCK_NAME, timeout=_LOCK_TIMEOUT)
    try:
        lock.acquire()
    except Timeout:
        raise TimeoutError(f"{lock.lock_file} is held. If no other batch is running, remove it.") from None
    try:
        mend_killed_saves(folder)  # a process may have died among its renames
        yield Manifest.read(folder)
    finally:
        lock.release()


def take_up_folder(folder: Path) -> Manifest:
    """The manifest at the start of a batch. The folder of an earlier release is given one."""
    with locked_manifest(folder) as manifest:
        old_folders.remove_drafts(folder)
        if (folder / MANIFEST_NAME).exists():
            return manifest
        for old in old_folders.find_series(folder):
            files = {path.name: Stamp.of(path) for path in old.files}
            manifest.entries.append(Entry(old.source, old.series, old.stem, files=files))
        manifest.pages = {path.name: Stamp.of(path) for path in old_folders.find_pages(folder)}
        if manifest.entries or manifest.pages:
            manifest.save({})
        return manifest


def relative_source(source: Path, folder: Path) -> str:
    """An input's path from the output folder, so that the two can be moved together."""
    try:
        return Path(os.path.relpath(source.resolve(), folder)).as_posix()
    except ValueError:  # it is on another Windows drive
        return source.resolve().as_posix()


def size_and_date(path: Path) -> tuple[int, int]:
    """The bytes of a file or a folder, and the time of its last change in nanoseconds."""
    stats = [file.stat() for file in _files_of(path)]
    return sum(stat.st_size for stat in stats), max((stat.st_mtime_ns for stat in stats), default=0)


def digest(value: Any) -> str:
    """The SHA-256 of a value's JSON."""
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()


def _files_of(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    return sorted((file for file in path.rglob("*") if file.is_file()), key=Path.as_posix)


def _hash_content(path: Path) -> str:
    content = hashlib.sha256()
    for file in _files_of(path):
        with open(file, "rb") as stream:
            while block := stream.read(2**20):
                content.update(block)
    return content.hexdigest()


def _read_stamps(stored: dict[str, list[Any]]) -> dict[str, Stamp]:
    if any(name in ("", "..") or Path(name).name != name for name in stored):
        raise ValueError("it names a file outside its folder")
    return {name: Stamp(*stamp) for name, stamp in stored.items()}
