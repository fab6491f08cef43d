"""A run of `acquire`: its spectra in visiting order, and the folder that holds its batches until it ends.

Beside RUN.hspy, the folder RUN.hspy.batches has one spectrum of each signal as an .hspy file, for its axis
and metadata. It has an .npz file for each batch, named by the number of spectra before it. When the run ends,
the first signal goes to RUN.hspy, a second to RUN_2.hspy and so on, and the folder is removed.
"""

import math
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import dask.array as da
import hyperspy.api as hs
import numpy as np

from ..._reconstruction.instrument.scan_path import ScanPath
from ..._utils.array_files import read_named_arrays
from ..._utils.types import Array
from ...scans._scan import as_plane
from .. import cubes, sampling
from ..acquisition import Acquisition
from ..layouts.visit_lists import VisitList
from ..signal_calibration import Axis, axis_dicts, index_axis

FORMAT_VERSION = 1
_LAZY_FROM = 400e6  # bytes of the cube with its gaps, as float32; files turn lazy at the same size


@dataclass
class Batch:
    pixels: Array  # (visits,) flat indices
    times: Array  # (visits,) seconds since the run began
    values: list[Array]  # (visits, channels) for each signal; an image has one channel


@dataclass
class Run:
    shape: tuple[int, ...]  # of the grid
    pixel_size: float | None  # nm
    examples: list[Any] = field(default_factory=list)  # one spectrum of each signal, with its metadata
    batches: list[Batch] = field(default_factory=list)

    def __len__(self) -> int:
        return sum(len(batch.pixels) for batch in self.batches)

    @property
    def pixels(self) -> Array:
        """The flat index of every visit so far."""
        return np.concatenate([np.empty(0, int), *(batch.pixels for batch in self.batches)])

    def signal(self, number: int) -> Any:
        """Return one of the signals on its grid, with its mask and order. A large one is lazy."""
        acquisition = self._place(number)
        is_image = acquisition.energy is None
        if not is_image and acquisition.full_type in ("", "EELS"):
            signal = acquisition.as_partial()
        else:
            cube = cubes.with_nan_gaps(acquisition.cube, acquisition.mask)
            signal = acquisition.cube_signal(cube, "" if is_image else acquisition.full_type)
            sampling.write(signal, acquisition.mask, acquisition.order)
        signal.metadata.Sampling.times = np.concatenate([batch.times for batch in self.batches])
        signal.metadata.Sampling.run_signals = len(self.examples)
        return signal

    def _place(self, number: int) -> Acquisition:
        example = self.examples[number]
        parts = [batch.values[number] for batch in self.batches]
        channels = parts[0].shape[1]
        if 4.0 * math.prod(self.shape) * channels > _LAZY_FROM:
            spectra = da.concatenate([da.from_array(part, -1, name=False) for part in parts])
        else:
            spectra = np.vstack(parts)
        positions = np.column_stack(np.divmod(self.pixels, self.shape[-1])).astype(float)
        scan_path = ScanPath(as_plane(self.shape), positions, np.arange(len(self)))
        energy = axis_dicts(example.axes_manager.signal_axes)[0] if channels > 1 else None
        empty = Acquisition(example, self._grid_axes(), energy, cube=None, mask=np.empty(0), order=None)
        return replace(empty.holding(VisitList(spectra, scan_path)), visit_list=None)

    def _grid_axes(self) -> list[Axis]:
        calibration = {} if self.pixel_size is None else {"scale": self.pixel_size, "units": "nm"}
        names = "yx"[-len(self.shape) :]
        return [index_axis(name, size, **calibration) for name, size in zip(names, self.shape, strict=True)]


def folder_of(path: Path) -> Path:
    """Return the folder for the batches of the run at `path`."""
    return path.with_name(f"{path.name}.batches")


def has_batches(path: Path) -> bool:
    return any(folder_of(path).glob("*.npz"))


def path_of(path: Path, number: int) -> Path:
    """Return the file for a signal of the run at `path`. They are numbered from 0."""
    return path.with_stem(f"{path.stem}_{number + 1}") if number else path


def unfinished(path: Path) -> Any:
    """Return the signal that belongs at this path if its run was killed or is still going, and else None."""
    if path.suffix.lower() != ".hspy":
        return None
    candidates = [(path, 0)]  # the path of a run, and which of its signals this would be
    numbered = re.fullmatch(r"(.+)_([2-9])", path.stem)
    if numbered:
        candidates.append((path.with_stem(numbered[1]), int(numbered[2]) - 1))
    for run_path, number in candidates:
        # A run that has not yet written its first file cannot have written this one.
        is_another_file = path.exists() and not run_path.exists()
        if has_batches(run_path) and not is_another_file:
            run = read_run(run_path)
            if number < len(run.examples):
                return run.signal(number)
    return None


def read_run(path: Path) -> Run:
    """Read all that a run's files and its folder of batches hold."""
    run = _read_finished_part(path) if path.exists() else None
    folder = folder_of(path)
    for file in sorted(folder.glob("*.npz")):
        arrays = read_named_arrays(file)
        if int(arrays["format_version"]) > FORMAT_VERSION:
            raise ValueError(f"{folder.name} is from a later release. Upgrade eels_inpaint.")
        if run is None:
            examples = [hs.load(example) for example in sorted(folder.glob("signal_?.hspy"))]
            run = Run(tuple(arrays["shape"].tolist()), float(arrays["pixel_size"]) or None, examples)
        spectra_before = int(file.stem)
        if spectra_before > len(run):
            raise ValueError(f"{folder.name} lacks the batch before {file.name}. Restore it from a copy.")
        # An earlier batch is in the files already, if a kill came before the folder was removed.
        if spectra_before == len(run):
            values = [arrays[f"values_{number}"] for number in range(len(run.examples))]
            run.batches.append(Batch(arrays["pixels"], arrays["times"], values))
    if run is None:
        raise FileNotFoundError(f"There is no run {path} to resume. Leave `resume` out to start one.")
    return run


def _read_finished_part(path: Path) -> Run:
    """Read a run's .hspy files, as one batch."""
    signals = [hs.load(path, lazy=True)]
    try:
        count = signals[0].metadata.get_item("Sampling.run_signals")
        if count is None:
            raise ValueError(
                f"{path.name} is not from `acquire`, so it cannot be resumed. Choose another name."
            )
        signals.extend(hs.load(path_of(path, number), lazy=True) for number in range(1, count))
        return _as_run(signals)
    finally:
        for signal in signals:
            signal.close_file()


def _as_run(signals: list[Any]) -> Run:
    record = signals[0].metadata.Sampling
    grid = tuple(record.mask.shape)
    mask, order = sampling.read(signals[0], grid)
    assert order is not None
    by_time = np.argsort(order[mask])
    examples = []
    values = []
    for signal in signals:
        acquisition = Acquisition.of(signal, mask)
        spectra = cubes.computed(acquisition.listed())[by_time]
        energy = acquisition.energy or index_axis("value", 1)
        examples.append(acquisition.signal(spectra[0], [], [energy], acquisition.full_type))
        values.append(spectra)
    x_axis = acquisition.axes[-1]
    pixel_size = x_axis["scale"] if x_axis.get("units") == "nm" else None
    batch = Batch(np.flatnonzero(mask)[by_time], cubes.computed(record.times), values)
    return Run(grid, pixel_size, examples, [batch])
