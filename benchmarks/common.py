"""What the benchmarks share: their data, and their tables."""

import contextlib
import dataclasses
import logging
import runpy
import sys
import warnings
from pathlib import Path

import hyperspy.api as hs
import matplotlib
import numpy as np
from exspy.signals import EELSSpectrum
from prettytable import PrettyTable, TableStyle
from scipy import ndimage

import eels_inpaint as ei

matplotlib.use("Agg")
hs.preferences.General.show_progressbar = False
logging.disable(logging.ERROR)
warnings.simplefilter("ignore")

METHODS = ("GP", "CLS", "3S", "S2N", "linear", "nearest")


# The tests know where the real files are kept.
_REAL_FILES = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "real_files.py"))


def real_folders(needed, given=None):
    """Those of the usual folders that have all the `needed` files. One that is `given` replaces them."""
    folders = [Path(given)] if given else _REAL_FILES["folders"]()
    return [folder for folder in folders if all((folder / name).is_file() for name in needed)]


def real_folder(needed, given=None):
    """The first folder that has all the `needed` files. If none has, the benchmark ends with the reason."""
    if folders := real_folders(needed, given):
        return folders[0]
    sys.exit(f"Skipped: this needs a folder with {', '.join(needed)}. See docs/citing.md.")


def real_file(name, given=None):
    """The path of one file, in the folder that was `given` or in the usual ones."""
    return real_folder([name], given) / name


def show(title, header, rows, digits=3):
    table = PrettyTable(header)
    table.add_rows(
        [
            [f"{cell:.{digits}g}" if isinstance(cell, float | np.floating) else cell for cell in row]
            for row in rows
        ]
    )
    table.set_style(TableStyle.MARKDOWN)
    sys.stdout.reconfigure(errors="replace")  # a pipe on Windows has no σ
    print(f"\n{title}\n\n{table}", flush=True)


def save(figure, folder, name):
    if folder:
        Path(folder).mkdir(parents=True, exist_ok=True)
        figure.savefig(Path(folder, f"{name}.png"), dpi=90)


def many_components(side, channels, count):
    """The built-in sample, lazy, with `count` smooth maps of falling strength in place of its own."""
    sample, rng = ei.data.sample((side, side), channels, lazy=True, snr=38), np.random.default_rng(0)
    maps = ndimage.gaussian_filter(rng.standard_normal((count, side, side)), (0, 4, 4))
    maps *= (0.85 ** np.arange(count) / maps.std())[:, None, None]
    spectra = ndimage.gaussian_filter1d(rng.standard_normal((count, channels)), 6) / 30
    maps, spectra = (
        np.vstack([np.ones((1, side, side)), maps]),
        np.vstack([sample.endmembers.data[:1] + 0.2, spectra]),
    )
    return dataclasses.replace(
        sample,
        abundances=hs.signals.Signal2D(maps),
        endmembers=hs.signals.Signal1D(spectra),
        names=("",) * (1 + count),
    )


def outside(truth, estimate):
    """The share of the truth that lies outside the 95 % interval."""
    return float(np.mean(np.abs(estimate[0].data - truth) > 1.96 * estimate[1].data))


class Phantom:
    """A known truth: the paper's phantom from its .npz file, or else the built-in sample."""

    def __init__(self, path=None):
        if path:
            arrays = np.load(path)
            self.abundances, self.endmembers, self.energy, self.mask = (
                arrays[name] for name in ("abundances", "endmembers", "energy", "mask")
            )
        else:
            sample = ei.data.sample(n_channels=1337, snr=None)
            self.abundances, self.endmembers = (
                np.moveaxis(sample.abundances.data, 0, -1),
                sample.endmembers.data,
            )
            self.energy, self.mask = (
                sample.truth.axes_manager[-1].axis,
                ei.scans.uniform((100, 100), 0.2).mask,
            )
        self.truth = self.abundances @ self.endmembers

    def signal(self, cube):
        signal = EELSSpectrum(cube)
        axis = signal.axes_manager[-1]
        axis.offset, axis.scale, axis.units = self.energy[0], self.energy[1] - self.energy[0], "eV"
        return signal

    def noisy(self, snr=25, seed=0):
        deviation = np.sqrt(np.mean(self.truth**2) * 10 ** (-snr / 10))
        return self.signal(
            self.truth + deviation * np.random.default_rng(seed).standard_normal(self.truth.shape)
        )

    def partial(self, mask=None, snr=25, seed=0):
        return ei.PartialEELSSpectrum.from_signal(
            self.noisy(snr, seed), mask=self.mask if mask is None else mask
        )

    def error(self, estimate):
        return ei.metrics.nmse(self.truth, estimate)


def full_scans(folder):
    """The name, signal and guide of each spectrum-image or image. NAME_haadf.* is the guide of NAME.*."""
    for path in sorted(Path(folder).iterdir()):
        guide = next(path.parent.glob(f"{path.stem}_haadf.*"), None)
        is_guide = any(path.parent.glob(f"{path.stem.removesuffix('_haadf')}.*")) and path.stem.endswith(
            "_haadf"
        )
        if is_guide or path.suffix not in (".hspy", ".dm3", ".dm4"):
            continue
        with contextlib.suppress(AttributeError):  # a file of several signals
            signal = hs.load(path)
            signal.change_dtype(float)
            if signal.data.ndim == 3 and signal.axes_manager[-1].low_value < 0:
                # The zero-loss peak would decide the error alone.
                signal = signal.isig[150.0:]
            if signal.axes_manager.navigation_dimension != 1 and np.prod(signal.data.shape[:2]) >= 200:
                yield path.stem, signal, guide


def hidden_error(truth, estimate, mask):
    """The squared error on the hidden pixels; the mean spectrum scores 1."""
    return float(
        np.sum((truth - estimate)[~mask] ** 2) / np.sum((truth[~mask] - truth.mean(axis=(0, 1))) ** 2)
    )
