"""Write files so that each is either whole or absent, and so that several appear together."""

import json
import math
import os
import re
import secrets
import shutil
import signal
import socket
import threading
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

_HOST = f"{zlib.crc32(socket.gethostname().encode()):08x}"
_DRAFT = re.compile(r"\..*\.(?P<host>[0-9a-f]{8})-(?P<pid>\d{1,9})-[0-9a-f]{8}\.(?P<kind>part|moves)")
_ABANDONED_AFTER = 24 * 3600  # seconds, for a draft of another machine, whose processes cannot be seen
_NAME_IN_DRAFT = 50  # characters, so that a long name leaves room for the rest


@contextmanager
def atomic_path(path: str | os.PathLike[str], *, overwrite: bool) -> Iterator[Path]:
    """A hidden sibling to write to, which takes the place of `path` if the block ends well."""
    with atomic_paths([Path(path)], overwrite=overwrite) as (draft,):
        yield draft


@contextmanager
def atomic_paths(
    paths: Sequence[Path], *, overwrite: bool, outdated: Sequence[Path] = ()
) -> Iterator[list[Path]]:
    """The same for files that belong together: none is replaced until all are written."""
    with drafts_of(paths) as drafts:
        _require_free([*paths, *outdated], overwrite)
        yield drafts
        flush(drafts)
        _require_free([*paths, *outdated], overwrite)  # another process may have been quicker
        put_in_place(dict(zip(paths, drafts, strict=True)), outdated)


@contextmanager
def drafts_of(paths: Sequence[Path]) -> Iterator[list[Path]]:
    """Hidden names beside `paths`. Whatever is still there at the end is removed."""
    for folder in {path.parent for path in paths}:
        folder.mkdir(parents=True, exist_ok=True)
        mend_killed_saves(folder)
    drafts = [_draft_of(path) for path in paths]
    try:
        yield drafts
    finally:
        with uninterrupted():
            for draft in drafts:
                remove(draft)


def flush(drafts: Sequence[Path]) -> None:
    for draft in drafts:
        if draft.is_file():
            with open(draft, "rb+") as file:
                os.fsync(file.fileno())


def put_in_place(drafts: dict[Path, Path], outdated: Sequence[Path] = ()) -> None:
    """Move each draft to its path, and remove the `outdated` files; or, if any step fails, change nothing."""
    outdated = [path for path in outdated if path.exists()]
    # One file can replace another in one step. A folder cannot, nor can several files.
    several = len(drafts) + len(outdated) > 1
    aside = {
        path: _draft_of(path).with_suffix(".old")
        for path in (*drafts, *outdated)
        if path.is_dir() or (several and path.exists())
    }
    moves = [*aside.items(), *((draft, path) for path, draft in drafts.items())]
    journal = _draft_of(next(iter(drafts))).with_suffix(".moves")
    with uninterrupted():
        try:
            if len(moves) > 1:
                names = [{path.name: hidden.name for path, hidden in own.items()} for own in (aside, drafts)]
                journal.write_text(json.dumps(names))
                flush([journal])
            _move_all(moves)
            for old in aside.values():
                remove(old)
        finally:
            remove(journal)


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    for done, (source, target) in enumerate(moves):
        try:
            os.replace(source, target)
        except OSError as error:
            for before, after in reversed(moves[:done]):
                os.replace(after, before)
            if isinstance(error, PermissionError):
                name = (target if source.suffix == ".part" else source).name
                raise PermissionError(
                    f"{name} cannot be replaced. It may be open, in a lazy signal or in another program. "
                    "Close it there, or choose another name."
                ) from error
            raise


@contextmanager
def uninterrupted(times: float = math.inf) -> Iterator[None]:
    """Hold back Ctrl-C, so many `times`, until a step is done."""
    before = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(before):
        yield
        return
    caught: list[int] = []

    def hold(number: int, frame: Any) -> None:
        caught.append(number)
        if len(caught) > times:
            before(number, frame)

    signal.signal(signal.SIGINT, hold)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
        if 0 < len(caught) <= times:
            before(caught[0], None)


def mend_killed_saves(folder: Path) -> None:
    """Finish or undo the renames of killed processes, and clear their drafts. Those of running ones stay."""
    abandoned = []
    with suppress(OSError):
        for path in folder.glob(".*-*"):
            if owner := _DRAFT.fullmatch(path.name):
                with suppress(OSError):
                    old = time.time() - path.stat().st_mtime > _ABANDONED_AFTER
                    if _has_ended(int(owner["pid"])) if owner["host"] == _HOST else old:
                        abandoned.append(path)
        for path in sorted(abandoned, key=lambda path: path.suffix != ".moves"):
            if path.suffix == ".moves":
                _mend(path)
            remove(path)


def _mend(journal: Path) -> None:
    """Old files go aside before any draft moves. Until then the old set is whole, and then the new."""
    try:
        aside, drafts = (
            {journal.with_name(name): journal.with_name(hidden) for name, hidden in own.items()}
            for own in json.loads(journal.read_text())
        )
    except (ValueError, TypeError, AttributeError):  # it was cut short, so nothing had moved
        return
    if not all(
        _DRAFT.fullmatch(own.with_suffix(".part").name) for own in (*aside.values(), *drafts.values())
    ):
        return
    for path, hidden in (aside if all(draft.exists() for draft in drafts.values()) else drafts).items():
        if hidden.exists() and not os.path.lexists(path):
            os.replace(hidden, path)
    for old in aside.values():
        remove(old)


def _has_ended(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)


def require_writable(folder: Path) -> None:
    """One try at a new file. On Windows, `tempfile` retries almost for ever where an ACL denies it."""
    with drafts_of([folder / "probe"]) as (probe,):
        probe.touch(exist_ok=False)


def _require_free(paths: Sequence[Path], overwrite: bool) -> None:
    for path in paths:
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path} exists. Choose another name, or pass `overwrite=True`.")
        is_store = (
            path.suffix.lower() == ".zspy"
            and path.is_dir()
            and ((path / ".zgroup").exists() or not any(path.iterdir()))
        )
        if path.is_dir() and not is_store:
            raise IsADirectoryError(f"{path} is a folder. Give a file name.")


def _draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name[:_NAME_IN_DRAFT]}.{_HOST}-{os.getpid()}-{secrets.token_hex(4)}.part")


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    elif os.path.lexists(path):
        path.unlink(missing_ok=True)
