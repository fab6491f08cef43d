"""Which files a batch reads, and which it writes."""

import glob
import hashlib
import json
import os
import zlib
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import hyperspy.api as hs

from .. import __version__
from .tasks import Task

#: Settings that name a file.
SIDE_FILES = ("scan", "mask", "guide", "endmembers")
#: For each command, every role that an output can have. The first is the main one.
ROLES = {
    "reconstruct": ("reconstructed", "fit", "std", "report"),
    "unmix": ("abundances", "endmembers", "residual", "materials"),
}

_DATA = {
    ".hspy",
    ".zspy",
    ".dm3",
    ".dm4",
    ".emd",
    ".tif",
    ".tiff",
    ".hdf5",
    ".h5",
    ".nxs",
    ".ser",
    ".rpl",
    ".bcf",
}


def find_inputs(patterns: Sequence[str], command: str, settings: dict[str, Any]) -> list[Path]:
    """Named files as they are. Of folders and wildcards, those that are neither scans nor our products.

    Wildcards are expanded here because Windows shells do not.
    """
    products = tuple(
        f"_{role}"
        for roles in ROLES.values()
        for role in roles
        if command != "unmix" or role not in ("reconstructed", "fit")
    )
    inputs: dict[Path, Path] = {}
    for pattern in patterns:
        path = Path(pattern).expanduser()
        if path.is_dir() and path.suffix.lower() != ".zspy":
            matches = [
                file
                for file in path.iterdir()
                if file.suffix.lower() in _DATA and not file.name.startswith(".")
            ]
        elif path.exists():
            inputs.setdefault(path.resolve(), path)
            continue
        else:
            matches = [Path(name) for name in glob.glob(str(path), recursive=True)]
        files = [file for file in sorted(matches) if file.is_file() or file.suffix.lower() == ".zspy"]
        # A pattern that asks for our products by name gets them.
        files = [file for file in files if not file.stem.endswith(products) or path.stem.endswith(products)]
        # What matches nothing stays, and is reported with the other failures.
        for file in files or [path]:
            inputs.setdefault(file.resolve(), file)
    side = {path.resolve() for source in inputs.values() for path in side_files(source, settings).values()}
    return [path for key, path in inputs.items() if key not in side] or list(inputs.values())


def side_files(source: Path, settings: dict[str, Any]) -> dict[str, Path]:
    given = {name: settings[name] for name in SIDE_FILES if settings.get(name)}
    return {
        name: source.parent / text.replace("{stem}", source.stem)
        if "{stem}" in text
        else Path(text).expanduser()
        for name, text in given.items()
    }


class Planner:
    """Gives each input output names that belong to it alone."""

    def __init__(
        self,
        command: str,
        sources: list[Path],
        settings: dict[str, Any],
        folder: Path,
        suffix: str,
        overwrite: bool,
    ) -> None:
        self.command, self.settings, self.folder, self.suffix, self.overwrite = (
            command,
            settings,
            folder,
            suffix,
            overwrite,
        )
        self.protected = {
            path.resolve() for source in sources for path in (source, *side_files(source, settings).values())
        }
        self._stems = Counter(source.stem.lower() for source in sources)

    def plan(self, source: Path) -> tuple[Task, dict[str, Any] | None]:
        """The task, and its earlier summary if it is already done."""
        if source.is_dir() and source.suffix.lower() != ".zspy":
            raise FileNotFoundError("This folder holds no data files.")
        if not source.exists():
            raise FileNotFoundError("No such file, and nothing matches it as a wildcard.")
        sides = side_files(source, self.settings)
        for name, path in sides.items():
            if not path.exists():
                raise FileNotFoundError(f"Its `{name}` file {path} does not exist.")
        key = self._key(source)
        same_result = {
            name: value
            for name, value in self.settings.items()
            if name not in (*SIDE_FILES, "lazy", "report")
        }
        stamps = {name: _stamp(path) for name, path in (sides | {"source": source}).items()}
        record = {"source": key, "fingerprint": _digest([same_result, stamps, __version__], 32)}

        paths, earlier = self._names(source, key)
        wanted = {
            "reconstructed": not self.settings.get("fit"),
            "fit": self.settings.get("fit"),
            "std": self.settings.get("std"),
            "report": self.settings["report"],
            "materials": self.settings["report"],
        }
        outputs = {
            role.replace("materials", "report"): path
            for role, path in paths.items()
            if wanted.get(role, True)
        }
        unchanged = earlier.get("fingerprint") == record["fingerprint"]
        outdated = tuple(
            path for path in paths.values() if earlier and not unchanged and path not in outputs.values()
        )
        settings = self.settings | {name: path.resolve() for name, path in sides.items()}
        task = Task(self.command, source.resolve(), settings, outputs, outdated, record)
        done = unchanged and not self.overwrite and all(path.exists() for path in outputs.values())
        return task, json.loads(earlier["summary"]) if done else None

    def _key(self, source: Path) -> str:
        """Relative to the results, so that both folders can move together."""
        try:
            return Path(os.path.relpath(source.resolve(), self.folder)).as_posix()
        except ValueError:  # another Windows drive
            return source.resolve().as_posix()

    def _names(self, source: Path, key: str) -> tuple[dict[str, Path], dict[str, Any]]:
        marked = f"{source.stem}-{_digest(key, 6)}"
        choices = []
        for stem in (source.stem, marked):
            paths = {
                role: self.folder
                / f"{stem}_{role}.{'png' if role in ('report', 'materials') else self.suffix}"
                for role in ROLES[self.command]
            }
            if not any(path.resolve() in self.protected for path in paths.values()):
                main = paths["fit"] if self.settings.get("fit") else next(iter(paths.values()))
                choices.append((stem, paths, main.exists(), _record_in(main)))
        for _, paths, _, earlier in choices:
            if earlier.get("source") == key:
                return paths, earlier
        for stem, paths, taken, earlier in choices:
            # A file that is not ours is replaced only on request, and another input's result never is.
            free = not taken or (self.overwrite and not earlier)
            if stem == marked or (free and self._stems[stem.lower()] == 1):
                return paths, {}
        raise FileExistsError("Its result would overwrite an input. Choose another output folder.")


def _record_in(path: Path) -> dict[str, Any]:
    try:
        signal = hs.load(path, lazy=True)
        record = signal.metadata.Batch.as_dictionary() if "Batch" in signal.metadata else {}
        if path.is_file():
            signal.close_file()
    except Exception:  # absent or unreadable, so not done
        return {}
    return record


def _stamp(path: Path) -> list[int]:
    stats = [file.stat() for file in (path.rglob("*") if path.is_dir() else [path])]
    return [
        sum(stat.st_size for stat in stats),
        max((stat.st_mtime_ns for stat in stats), default=0),
        zlib.crc32(path.name.encode(errors="replace")),
    ]


def _digest(value: Any, length: int) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:length]
