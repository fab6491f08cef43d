"""Write files so that each is either whole or absent, and so that several appear together."""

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

import psutil

_HOST = f"{zlib.crc32(socket.gethostname().encode()):08x}"
_DRAFT = re.compile(r"\..*\.(?P<host>[0-9a-f]{8})-(?P<pid>\d{1,9})-[0-9a-f]{8}\.part")
_ABANDONED_AFTER = 24 * 3600  # seconds, for a draft of another machine, whose processes cannot be seen
_NAME_IN_DRAFT = 50  # characters, so that a long name leaves room for the rest


@contextmanager
def atomic_path(path: str | os.PathLike[str], *, overwrite: bool) -> Iterator[Path]:
    """A hidden sibling to write to, which takes the place of `path` if the block ends well."""
    with atomic_paths([Path(path)], overwrite=overwrite) as (draft,):
        yield draft


@contextmanager
def atomic_paths(paths: Sequence[Path], *, overwrite: bool) -> Iterator[list[Path]]:
    """The same for files that belong together: none is replaced until all are written."""
    _require_free(paths, overwrite)
    with drafts_of(paths) as drafts:
        yield drafts
        flush(drafts)
        _require_free(paths, overwrite)  # another process may have been quicker
        put_in_place(dict(zip(paths, drafts, strict=True)))


@contextmanager
def drafts_of(paths: Sequence[Path]) -> Iterator[list[Path]]:
    """Hidden names beside `paths`. Whatever is still there at the end is removed."""
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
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
    moves = []
    for path in (*drafts, *outdated):
        # One file can replace another in one step. A folder cannot, nor can several files.
        if path.is_dir() or (path.exists() and len(drafts) + len(outdated) > 1):
            moves.append((path, path.with_name(f".{path.name[:_NAME_IN_DRAFT]}.{secrets.token_hex(4)}.old")))
    set_aside = [old for _, old in moves]
    moves += [(draft, path) for path, draft in drafts.items()]
    with uninterrupted():
        for done, (source, target) in enumerate(moves):
            try:
                os.replace(source, target)
            except OSError:
                for before, after in reversed(moves[:done]):
                    os.replace(after, before)
                raise
        for old in set_aside:
            remove(old)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C until a short step is done."""
    before = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(before):
        yield
        return
    caught: list[int] = []
    signal.signal(signal.SIGINT, lambda number, frame: caught.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
        if caught:
            before(caught[0], None)


def remove_abandoned_drafts(folder: Path) -> None:
    """Clear what killed processes left behind. Drafts of running ones stay."""
    for path in folder.glob(".*.part"):
        if owner := _DRAFT.fullmatch(path.name):
            with suppress(OSError):
                old = time.time() - path.stat().st_mtime > _ABANDONED_AFTER
                if _has_ended(int(owner["pid"])) if owner["host"] == _HOST else old:
                    remove(path)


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
            raise FileExistsError(f"{path} exists. Choose another name, or pass overwrite=True.")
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
