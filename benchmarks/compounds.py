"""The names and the composition of real compounds, and the time that a large map takes.

    python benchmarks/compounds.py [FOLDER]

The folder holds round_robin.npz, lsmo_line.hspy, lsmo_line_low_loss.hspy, and real_spectra.npz with its
.json. See docs/citing.md. Each compound is fitted as one spectrum.
"""

import json
import sys
import time
from collections import Counter

import hyperspy.api as hs
import numpy as np
from common import real_folder, show
from exspy.signals import EELSSpectrum

import eels_inpaint as ei
from eels_inpaint._analysis.cross_sections.bethe import oscillator_strengths

ASSUMED_MICROSCOPE = (200, 10, 20)  # where a source does not say


def fit_spectra(spectra, microscope):
    """The fit of a core loss. `spectra` has its (energies, counts), and then those of any low loss."""
    signals = []
    for energies, counts in spectra:
        signal = EELSSpectrum(counts)
        signal.axes_manager[-1].offset = energies[0]
        signal.axes_manager[-1].scale = np.diff(energies).mean()
        signals.append(signal)
    signals[0].set_microscope_parameters(*microscope)
    return ei.fit(signals)[0]


def standards(folder):
    """The name, the fit and the atoms of five compounds that have a low loss."""
    file = np.load(folder / "round_robin.npz")
    for name, atoms in (("BN", {"B": 1, "N": 1}), ("TiO2", {"Ti": 1, "O": 2}), ("SrTiO3", {"Ti": 1, "O": 3})):
        yield name, fit_spectra([file[f"{name}_core"], file[f"{name}_low"]], (300, 0.2, 4.12)), atoms
    lines = [hs.load(folder / f"lsmo_line{part}.hspy") for part in ("", "_low_loss")]
    for name, rows, atoms in (
        ("SrTiO3, wide angles", slice(0, 2), {"Ti": 1, "O": 3}),
        ("La0.7Sr0.3MnO3", slice(7, 10), {"O": 3, "Mn": 1, "La": 0.7}),
    ):
        spectra = [(line.axes_manager[-1].axis, line.data[rows].mean(axis=0)) for line in lines]
        yield name, fit_spectra(spectra, (200, 27.1, 33.1)), atoms


def labelled_spectra(folder):
    """The name, the fit and the label of each spectrum whose elements are known."""
    file = np.load(folder / "real_spectra.npz")
    for name, label in json.loads((folder / "real_spectra.json").read_text("utf-8")).items():
        spectra = [file[key] for key in (f"{name}|core", f"{name}|low") if key in file]
        settings = zip(label["microscope"], ASSUMED_MICROSCOPE, strict=True)
        microscope = [assumed if known is None else known for known, assumed in settings]
        yield name, fit_spectra(spectra, microscope), label


def count_names(edges, present, possible=()):
    """How many elements were named in each way. Those that are merely `possible` do not count."""
    named = {edge.element for edge in edges}
    certain = {edge.element for edge in edges if edge.certain}
    present = set(present)
    invented = named - present - set(possible)
    return Counter(
        {
            "there, certain": len(present & certain),
            "there, in doubt": len(present & (named - certain)),
            "there, missed": len(present - named),
            "not there, in doubt": len(invented - certain),
            "not there, certain": len(invented & certain),
        }
    )


def worst_error(fit, atoms, **options):
    """The error of the worst element in atomic per cent, and the error that was stated for it."""
    truth = 100 * np.array(list(atoms.values())) / sum(atoms.values())
    composition = fit.elements(list(atoms), **options).composition()
    value, std, systematic = np.transpose(list(composition.values()))
    errors = np.abs(value - truth)
    return errors.max(), np.hypot(std, systematic)[errors.argmax()]


def show_accuracy(folder):
    counts = Counter()
    compounds = list(standards(folder))
    for name, fit, label in labelled_spectra(folder):
        counts.update(count_names(fit.edges(), label["elements"], label["possible"]))
        if label["atoms"]:
            compounds.append((name, fit, label["atoms"]))
    show("Elements by their names", ["", "count"], counts.items())
    rows = [
        [name, *worst_error(fit, atoms), *worst_error(fit, atoms, low_loss=False)]
        for name, fit, atoms in compounds
    ]
    header = ["", "error", "stated", "without low loss", "stated then"]
    show("The worst element, in atomic per cent", header, rows, 2)


def seconds(job):
    start = time.process_time()
    job()
    return time.process_time() - start


def show_speed():
    fit = ei.data.sample((256, 256), 1337, calculated=True).measure(0.2).fit()
    print(f"Elements of 256² × 1337, found and mapped: {seconds(fit.elements):.1f} s")
    bismuth = seconds(lambda: [oscillator_strengths(83, (3, ell)) for ell in range(3)])
    print(f"A new heavy element: {bismuth:.1f} s")


if __name__ == "__main__":
    needed = ("round_robin.npz", "lsmo_line.hspy", "lsmo_line_low_loss.hspy", "real_spectra.npz")
    show_accuracy(real_folder(needed, *sys.argv[1:]))
    show_speed()
