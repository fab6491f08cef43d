"""A run of `acquire`: its spectra in visiting order, and the folder that holds its batches until it ends.

Beside RUN.hspy, the folder RUN.hspy.batches has one spectrum of each signal as an .hspy file, for its axis
and metadata, and an .npz file for each batch. A second signal belongs in RUN_2.hspy, and so on.
"""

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
from .. import cubes, sampling
from ..acquisition import Acquisition
from ..layouts.visit_lists import VisitList
from ..signal_calibration import PARTIAL, Axis, axis_dicts, index_axis

FORMAT_VERSION = 1
_LAZY_FROM = 400e6  # bytes of a cube with its gaps


@dataclass
class Batch:
    pixels: Array  # flat
    times: Array  # seconds since the run began
    values: list[Array]  # for each signal, (visits, channels); an image has one channel


@dataclass
class Run:
    shape: tuple[int, ...]
    pixel_size: float | None  # nm
    examples: list[Any] = field(default_factory=list)  # one spectrum of each signal
    batches: list[Batch] = field(default_factory=list)

    def __len__(self) -> int:
        return sum(len(batch.pixels) for batch in self.batches)

    @property
    def pixels(self) -> Array:
        return np.concatenate([np.empty(0, int), *(batch.pixels for batch in self.batches)])

    def signal(self, number: int) -> Any:
        """Spectra with their mask and order, or an image. It is lazy if its gaps would make it large."""
        example, parts = self.examples[number], [batch.values[number] for batch in self.batches]
        is_large = 4.0 * np.prod(self.shape) * parts[0].shape[1] > _LAZY_FROM
        spectra = (
            da.concatenate([da.from_array(part, -1, name=False) for part in parts])
            if is_large
            else np.vstack(parts)
        )
        plane, energy = (1, *self.shape)[-2:], axis_dicts(example.axes_manager.signal_axes)[0]
        scan_path = ScanPath(
            plane, np.column_stack(np.divmod(self.pixels, plane[1])).astype(float), np.arange(len(self))
        )
        empty = Acquisition(
            example, self._axes(), energy if parts[0].shape[1] > 1 else None, None, np.empty(0), None
        )
        held = replace(empty.holding(VisitList(spectra, scan_path)), visit_list=None)
        if held.energy is not None and held.full_type in ("", "EELS"):
            signal = held.as_partial()
        else:
            signal = held.cube_signal(
                cubes.with_nan_gaps(held.cube, held.mask), held.full_type * bool(held.energy)
            )
            sampling.write(signal, held.mask, held.order)
        signal.metadata.Sampling.times = np.concatenate([batch.times for batch in self.batches])
        signal.metadata.Sampling.run_signals = len(self.examples)
        return signal

    def _axes(self) -> list[Axis]:
        calibration = {} if self.pixel_size is None else {"scale": self.pixel_size, "units": "nm"}
        return [
            index_axis(name, size, **calibration)
            for name, size in zip("yx"[-len(self.shape) :], self.shape, strict=True)
        ]


def folder_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.batches")


def path_of(path: Path, number: int) -> Path:
    return path.with_stem(f"{path.stem}_{number + 1}") if number else path


def unfinished(path: Path) -> Any:
    """The signal that belongs at this path, if its run was killed or is still going. Otherwise None."""
    if path.suffix.lower() != ".hspy":
        return None
    further = re.fullmatch(r"(.+)_([2-9])", path.stem)
    for first, number in [
        (path, 0),
        *([(path.with_stem(further[1]), int(further[2]) - 1)] if further else []),
    ]:
        if path.exists() and not first.exists():  # it is another's file, which that run was refused
            continue
        if any(folder_of(first).glob("*.npz")) and number < len((run := read_run(first)).examples):
            return run.signal(number)
    return None


def read_run(path: Path) -> Run:
    """All that the run's files and its folder hold."""
    run = _from_files(path) if path.exists() else None
    folder = folder_of(path)
    for file in sorted(folder.glob("*.npz")):
        arrays = read_named_arrays(file)
        if int(arrays["format_version"]) > FORMAT_VERSION:
            raise ValueError(f"{folder.name} is from a later release. Upgrade eels_inpaint.")
        if run is None:
            examples = [hs.load(own) for own in sorted(folder.glob("signal_?.hspy"))]
            run = Run(tuple(arrays["shape"].tolist()), float(arrays["pixel_size"]) or None, examples)
        # A kill may come between the writing of the files and the removal of the folder.
        if int(file.stem) == len(run):
            values = [arrays[f"values_{number}"] for number in range(len(run.examples))]
            run.batches.append(Batch(arrays["pixels"], arrays["times"], values))
        elif int(file.stem) > len(run):
            raise ValueError(f"{folder.name} lacks the batch before {file.name}. Restore it from a copy.")
    if run is None:
        raise FileNotFoundError(f"There is no run {path} to resume. Leave `resume` out to start one.")
    return run


def _from_files(path: Path) -> Run:
    first = hs.load(path, lazy=True)
    count = first.metadata.get_item("Sampling.run_signals")
    signals = [first, *(hs.load(path_of(path, number), lazy=True) for number in range(1, count or 0))]
    try:
        if count is None:
            raise ValueError(
                f"{path.name} is not from `acquire`, so it cannot be resumed. Choose another name."
            )
        grid = tuple(first.metadata.Sampling.mask.shape)
        (mask, order), times = sampling.read(first, grid), cubes.computed(first.metadata.Sampling.times)
        assert order is not None
        visiting, examples, values = np.argsort(order[mask]), [], []
        for signal in signals:
            whole = Acquisition.of(signal, mask)
            values.append(cubes.computed(whole.listed())[visiting])
            kind = whole.full_type.removeprefix(PARTIAL)
            examples.append(whole.signal(values[-1][0], [], [whole.energy or index_axis("value", 1)], kind))
        axis = whole.axes[-1]
        size = axis["scale"] if axis.get("units") == "nm" else None
        return Run(grid, size, examples, [Batch(np.flatnonzero(mask)[visiting], times, values)])
    finally:
        for signal in signals:
            signal.close_file()
