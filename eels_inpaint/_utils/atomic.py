"""Write files so that each is either whole or absent, and so that several appear together.

A file is first written as a hidden draft beside its path, `.NAME.HOST-PID-RANDOM.part`, and then renamed.
One rename is atomic, but several are not. So for several files, the old ones are first moved aside as `.old`,
and a journal, `.moves`, lists the renames. If the process is killed among them, the next one to use that
folder reads the journal, and brings back either the whole old set or the whole new one.
"""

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
from types import FrameType

import psutil

_HOST = f"{zlib.crc32(socket.gethostname().encode()):08x}"
_DRAFT = re.compile(r"\..*\.(?P<host>[0-9a-f]{8})-(?P<pid>\d{1,9})-[0-9a-f]{8}\.(?P<kind>part|moves)")
_ABANDONED_AFTER = 24 * 3600  # seconds, for a draft of another machine, whose processes cannot be seen
_NAME_IN_DRAFT = 50  # characters, so that a long name leaves room for the rest


@contextmanager
def atomic_path(path: str | os.PathLike[str], *, overwrite: bool) -> Iterator[Path]:
    """Give a draft to write to, which takes the place of `path` if the block ends well."""
    with atomic_paths([Path(path)], overwrite=overwrite) as (draft,):
        yield draft


@contextmanager
def atomic_paths(
    paths: Sequence[Path], *, overwrite: bool, outdated: Sequence[Path] = ()
) -> Iterator[list[Path]]:
    """Give drafts of files that belong together. Once all are written, they replace these and `outdated`."""
    with drafts_of(paths) as drafts:
        _require_free([*paths, *outdated], overwrite)
        yield drafts
        flush(drafts)
        _require_free([*paths, *outdated], overwrite)  # another process may have been quicker
        put_in_place(dict(zip(paths, drafts, strict=True)), outdated)


@contextmanager
def drafts_of(paths: Sequence[Path]) -> Iterator[list[Path]]:
    """Give hidden names beside `paths`. Whatever still has such a name at the end is removed."""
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
    """Wait until the drafts are on the disk, so that a power cut cannot leave an empty file in place."""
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
                journal.write_text(json.dumps([_by_name(aside), _by_name(drafts)]))
                flush([journal])
            _move_all(moves)
            for old in aside.values():
                remove(old)
        finally:
            remove(journal)


def _by_name(hidden_files: dict[Path, Path]) -> dict[str, str]:
    return {path.name: hidden.name for path, hidden in hidden_files.items()}


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Make each rename from a source to a target. If one fails, undo those before it."""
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
    """Hold back Ctrl-C until the block is done. Pressed more than so many `times`, it acts at once."""
    usual_handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(usual_handler):
        yield
        return
    presses = 0

    def hold_back(number: int, frame: FrameType | None) -> None:
        nonlocal presses
        presses += 1
        if presses > times:
            usual_handler(number, frame)

    signal.signal(signal.SIGINT, hold_back)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual_handler)
        if 0 < presses <= times:
            usual_handler(signal.SIGINT, None)


def mend_killed_saves(folder: Path) -> None:
    """Finish or undo the renames of killed processes, and clear their drafts. Those of running ones stay."""
    with suppress(OSError):
        abandoned = [path for path in folder.glob(".*-*") if _is_abandoned(path)]
        # The journals come first, since they may still need the drafts.
        for path in sorted(abandoned, key=lambda path: path.suffix != ".moves"):
            if path.suffix == ".moves":
                _replay_journal(path)
            remove(path)


def _is_abandoned(path: Path) -> bool:
    """Whether a file is a draft or a journal of ours whose process has ended."""
    owner = _DRAFT.fullmatch(path.name)
    if owner is None:
        return False
    try:
        age = time.time() - path.stat().st_mtime
    except OSError:  # its owner has just moved it
        return False
    return _has_ended(int(owner["pid"])) if owner["host"] == _HOST else age > _ABANDONED_AFTER


def _replay_journal(journal: Path) -> None:
    """Bring back a whole set of files.

    The old files go aside before any draft moves. So while all drafts exist, the old set can be restored, and
    once one has moved, the new set can be completed.
    """
    try:
        aside, drafts = (
            {journal.with_name(name): journal.with_name(hidden) for name, hidden in names.items()}
            for names in json.loads(journal.read_text())
        )
    except (ValueError, TypeError, AttributeError):  # it was cut short, so nothing had moved
        return
    hidden_files = (*aside.values(), *drafts.values())
    if not all(_DRAFT.fullmatch(hidden.with_suffix(".part").name) for hidden in hidden_files):
        return  # a journal must never move or remove a user's file
    whole_set = aside if all(draft.exists() for draft in drafts.values()) else drafts
    for path, hidden in whole_set.items():
        if hidden.exists() and not os.path.lexists(path):
            os.replace(hidden, path)
    for old in aside.values():
        remove(old)


def _has_ended(pid: int) -> bool:
    """Whether a process of this machine is surely gone."""
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)


def require_writable(folder: Path) -> None:
    """Try once to make a file there. On Windows, `tempfile` retries almost for ever if an ACL denies it."""
    with drafts_of([folder / "probe"]) as (probe,):
        probe.touch(exist_ok=False)


def _require_free(paths: Sequence[Path], overwrite: bool) -> None:
    for path in paths:
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path} exists. Choose another name, or pass `overwrite=True`.")
        if path.is_dir() and not _is_zspy_store(path):
            raise IsADirectoryError(f"{path} is a folder. Give a file name.")


def _is_zspy_store(folder: Path) -> bool:
    """Whether a folder is a .zspy file, or is empty and named as one. No other folder is ever replaced."""
    return folder.suffix.lower() == ".zspy" and ((folder / ".zgroup").exists() or not any(folder.iterdir()))


def _draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name[:_NAME_IN_DRAFT]}.{_HOST}-{os.getpid()}-{secrets.token_hex(4)}.part")


def remove(path: Path) -> None:
    """Remove a file, a link or a whole folder, if it exists."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    elif os.path.lexists(path):
        path.unlink(missing_ok=True)
