"""Which files a batch reads."""

import glob
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import click

from ..._io.readers.formats import may_hold_data
from .flags import one_line
from .outputs import is_product, is_summary

#: Settings that name a file.
SIDE_FILES = ("scan", "mask", "guide", "endmembers", "low_loss")
_DM5 = "Gatan's HDF5 format (save it as .dm4 in DigitalMicrograph)"


class Inputs(NamedTuple):
    sources: list[Path]
    #: Those that only a folder gave. If one holds no data, that is no failure.
    unnamed: set[Path]
    passed_over: dict[Path, str]  # and why


def find_inputs(patterns: Sequence[str], command: str, settings: dict[str, Any]) -> Inputs:
    """Named files as they are. Of folders and wildcards, the data that are neither scans nor our products.

    Wildcards are expanded here because Windows shells do not.
    """
    sources: dict[Path, Path] = {}
    unnamed: set[Path] = set()
    passed_over: dict[Path, str] = {}
    for pattern in patterns:
        path = Path(pattern).expanduser()
        is_folder = path.is_dir() and not _is_file(path)
        if path.exists() and not is_folder:
            sources.setdefault(path.resolve(), path)
            continue
        matches = path.iterdir() if is_folder else map(Path, glob.glob(str(path), recursive=True))
        files = []
        for file in sorted(matches):
            if file.name.startswith(".") or not (is_folder or _is_file(file)):
                continue
            if not _is_file(file):
                passed_over[file] = "a subfolder"
            elif is_summary(file) or is_product(file, command, asked_for=path.stem):
                passed_over[file] = "a result"
            elif (
                is_folder and not settings["reader"] and not may_hold_data(file, bool(settings.get("image")))
            ):
                is_dm5 = file.suffix.lower() == ".dm5"
                passed_over[file] = _DM5 if is_dm5 else "not a format for such data"
            else:
                files.append(file)
        unnamed.update(files if is_folder else ())
        # What matches nothing stays, and is reported with the other failures.
        for file in files or [path]:
            sources.setdefault(file.resolve(), file)
    side = {path.resolve() for source in sources.values() for path in side_files(source, settings).values()}
    taken = [path for key, path in sources.items() if key not in side] or list(sources.values())
    left = {file: why for file, why in passed_over.items() if file.resolve() not in side | set(sources)}
    return Inputs(taken, unnamed, left)


def _is_file(path: Path) -> bool:
    return path.is_file() or path.suffix.lower() == ".zspy"


def side_files(source: Path, settings: dict[str, Any]) -> dict[str, Path]:
    given = {name: settings[name] for name in SIDE_FILES if settings.get(name)}
    given |= {f"reference {name}": file for name, file in (settings.get("reference") or {}).items()}
    return {
        name: source.parent / text.replace("{stem}", source.stem)
        if "{stem}" in text
        else Path(text).expanduser()
        for name, text in given.items()
    }


def name_passed_over(files: dict[Path, str]) -> None:
    by_reason = defaultdict(list)
    for file, reason in files.items():
        by_reason[reason].append(one_line(file))
    for reason, names in by_reason.items():
        click.echo(f"passed over, as {reason}: {', '.join(names)}")
