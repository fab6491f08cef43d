"""Which files a command reads, which further files go with each, and how they are opened and fitted."""

import gc
import glob
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

import click

from ..._fitting.windows import cropped
from ..._io.acquisition import Acquisition
from ..._io.layouts.ingest import acquire, as_map
from ..._io.readers.files import NoSuchDataError, close, open_image, open_signal
from ..._io.readers.formats import UnknownFormatError, is_emsa, may_hold_data
from ..._io.readers.text_spectra import SPECTRUM_SUFFIXES
from ..._io.sampling_spec import SamplingSpec
from ...results._fit import Fit, load_fit
from ..quantities import QUANTITIES
from . import old_folders
from .flags import SAMPLING_FLAGS, FileName, Settings, one_line
from .manifest import Manifest

#: The errors which say that a file is valid, but holds no data for us.
NO_DATA_ERRORS = (NoSuchDataError, UnknownFormatError)
#: The roles of our own results that a command takes as inputs.
_TAKEN_RESULTS = {"unmix": ("reconstructed", "fit"), "map": ("fit",)}
_FITTING_FLAGS = ("guide", "correct", "calibrate_energy", "bad_channels")
#: A full garbage collection takes about as long as the work on a cube of this many values, so it is not
#: worth it below that.
_VALUES_WORTH_COLLECTING = 1_000_000


class Inputs(NamedTuple):
    sources: list[Path]
    #: The sources that only a folder gave. If one of them holds no data, that is no failure.
    unnamed: set[Path]
    passed_over: dict[Path, str]  # with the reason


def find_inputs(patterns: Sequence[str], command: str, settings: Settings) -> Inputs:
    """Take named files as they are, and from folders and wildcards the data that are not our own results.

    A file that goes with another, such as its scan path, is no input itself. Wildcards are expanded here
    because Windows shells do not expand them.
    """
    sources: dict[Path, Path] = {}  # by the resolved path, so that each counts once
    unnamed: set[Path] = set()
    passed_over: dict[Path, str] = {}
    for pattern in patterns:
        path = Path(pattern).expanduser()
        if path.exists() and not _is_folder(path):
            sources.setdefault(path.resolve(), path)
            continue
        reasons = _sort_matches(path, command, settings)
        passed_over |= {file: reason for file, reason in reasons.items() if reason}
        files = [file for file, reason in reasons.items() if not reason]
        if _is_folder(path):
            unnamed.update(files)
        # A pattern that matches nothing stays, to be reported with the other failures.
        for file in files or [path]:
            sources.setdefault(file.resolve(), file)

    further = {
        file.resolve() for source in sources.values() for file in further_files(source, settings).values()
    }
    taken = [file for resolved, file in sources.items() if resolved not in further]
    used = further | set(sources)
    unused = {file: reason for file, reason in passed_over.items() if file.resolve() not in used}
    return Inputs(taken or list(sources.values()), unnamed, unused)


def _sort_matches(pattern: Path, command: str, settings: Settings) -> dict[Path, str]:
    """What a folder holds or a wildcard matches, each with the reason to pass it over, if there is one."""
    in_folder = _is_folder(pattern)
    matches = sorted(pattern.iterdir() if in_folder else map(Path, glob.glob(str(pattern), recursive=True)))
    matches = [file for file in matches if not file.name.startswith(".")]
    results = _listed_results({file.parent for file in matches})
    reasons = {}
    for file in matches:
        if _is_folder(file):
            if in_folder:
                reasons[file] = "a subfolder"
        elif _is_summary(file) or _is_unwanted_result(file, results, command, pattern):
            reasons[file] = "a result"
        elif not in_folder or settings["reader"] or may_hold_data(file, bool(settings.get("image"))):
            reasons[file] = ""
        elif is_emsa(file):
            reasons[file] = "" if command == "map" else "a single spectrum"
        elif command == "map" and file.suffix.lower() in SPECTRUM_SUFFIXES:
            # A text file is as often a scan path as a spectrum.
            reasons[file] = "a text file (name it if it is a spectrum)"
        elif file.suffix.lower() == ".dm5":
            reasons[file] = "Gatan's HDF5 format (save it as .dm4 in DigitalMicrograph)"
        else:
            reasons[file] = "not a format for such data"
    return reasons


def _is_folder(path: Path) -> bool:
    """A .zspy file is a folder to the system, but one file to us."""
    return path.is_dir() and path.suffix.lower() != ".zspy"


def _is_summary(path: Path) -> bool:
    return bool(re.fullmatch(r"summary(_[a-z]+)?(_\d+)?\.csv|report(_\d+)?\.html", path.name))


def _listed_results(folders: set[Path]) -> set[Path]:
    results = set()
    for folder in folders:
        with suppress(OSError, ValueError):  # a damaged manifest must not stop us from reading data
            results |= {folder / name for entry in Manifest.read(folder).entries for name in entry.files}
    return results


def _is_unwanted_result(path: Path, listed: set[Path], command: str, pattern: Path) -> bool:
    """Whether it is a result of ours that neither the command nor a wildcard such as *_std.hspy asks for."""
    role = path.stem.rpartition("_")[2]
    if role in _TAKEN_RESULTS.get(command, ()) or pattern.stem.endswith(f"_{role}"):
        return False
    return path in listed or old_folders.looks_like_result(path)


def name_passed_over(files: dict[Path, str]) -> None:
    """Print one line for each reason."""
    names_by_reason = defaultdict(list)
    for file, reason in files.items():
        names_by_reason[reason].append(one_line(file))
    for reason, names in names_by_reason.items():
        click.echo(f"passed over, as {reason}: {', '.join(names)}")


# The further files of an input


def further_files(source: Path, settings: Settings) -> dict[str, Path]:
    """The files that go with an input, by their setting. One of several is called "reference NAME"."""
    files = {}
    for name, value in _locate_files(source, settings).items():
        if isinstance(value, Path):
            files[name] = value
        elif isinstance(value, dict):
            files |= {f"{name} {key}": file for key, file in value.items() if isinstance(file, Path)}
    return files


def settings_for(source: Path, settings: Settings) -> Settings:
    """The settings with this input's further files as absolute paths. All of them must exist."""
    if _is_folder(source):
        raise FileNotFoundError(f"The folder {source} holds no data files.")
    if not source.exists():
        raise FileNotFoundError(f"There is no file {source}, and nothing matches it as a wildcard.")
    for name, path in further_files(source, settings).items():
        if not path.exists():
            raise FileNotFoundError(f"Its `{name}` file {path} does not exist.")
    return _locate_files(source, settings)


def _locate_files(source: Path, settings: Settings) -> Settings:
    located = _locate(settings, source)
    quantity = QUANTITIES.get(settings.get("quantity", ""))
    if quantity is not None and quantity.takes_low_loss and located["low_loss"] is None:
        located["low_loss"] = _find_partner(source)
    return located


def _find_partner(source: Path) -> Path | None:
    """DigitalMicrograph saves dual EELS as "NAME (high-loss)" and "NAME (low-loss)"."""
    partner = source.with_name(source.name.replace("(high-loss)", "(low-loss)")) if source.name else source
    return partner.resolve() if partner != source and partner.exists() else None


def _locate(value: Any, source: Path) -> Any:
    """Turn each `FileName` in a setting, or in a dict of them, into its absolute path for this input."""
    if isinstance(value, dict):
        return {key: _locate(item, source) for key, item in value.items()}
    if not isinstance(value, FileName):
        return value
    if "{stem}" in value:
        return (source.parent / value.replace("{stem}", source.stem)).resolve()
    return Path(value).expanduser().resolve()


# Opening an input


class Measured(NamedTuple):
    """An input's signal, and the keywords that say where it was measured."""

    signal: Any
    sampling: dict[str, Any]

    def acquisition(self, *, expect_full: bool = False) -> Acquisition:
        """The spectra with their mask. With `expect_full`, solid areas of zeros are vacuum and not gaps."""
        return acquire(self.signal, SamplingSpec(**self.sampling), image=True, expect_full=expect_full)


def open_measured(source: Path, settings: Settings, cleanup: ExitStack) -> Measured:
    """Open an input and crop its energies. `cleanup` releases its file and its memory."""
    sampling = {name: settings[name] for name in (*SAMPLING_FLAGS, "random_state")}
    if sampling["origin"] is not None and len(sampling["origin"]) == 1:
        (sampling["origin"],) = sampling["origin"]

    reading = {name: settings[name] for name in ("select", "reader", "reader_options")}
    if settings.get("image"):
        signal = open_image(source, **reading)
    else:
        signal = open_signal(source, lazy=settings["lazy"], **reading)
    release_later(signal, cleanup)

    if settings["energy_range"]:
        if signal.axes_manager.signal_dimension != 1 or sampling["energy_axis"] is not None:
            signal = as_map(signal, None, sampling.pop("energy_axis"), False)
        signal = cropped(signal, settings["energy_range"])
    return Measured(signal, sampling)


def release_later(signal: Any, cleanup: ExitStack) -> None:
    """HyperSpy's signals refer to themselves, so they would keep their file and their memory for long."""
    if signal.data.size > _VALUES_WORTH_COLLECTING:
        cleanup.callback(gc.collect)
    cleanup.callback(close, [signal])


def fit_keywords(measured: Measured, settings: Settings, show_progressbar: bool) -> dict[str, Any]:
    """The keywords for `eels_inpaint.fit` or `eels_inpaint.reconstruct`."""
    given = {name: settings[name] for name in ("method", *_FITTING_FLAGS) if settings[name] is not None}
    return measured.sampling | given | settings["options"] | {"show_progressbar": show_progressbar}


def open_saved_fit(source: Path, settings: Settings) -> Fit:
    """Load a fit, and refuse the flags that could only have changed it when it was made."""
    for name in ("energy_range", "mask", "scan", "ratio", *_FITTING_FLAGS):
        if settings.get(name) is not None:
            raise ValueError(f"`{name}` cannot change a saved fit. Leave it out, or give the measured file.")
    return load_fit(source)
