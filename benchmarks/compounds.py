"""The names and the composition of real compounds, and the time that it takes.

    python benchmarks/compounds.py [FOLDER]

The folder holds round_robin.npz, lsmo_line.hspy, lsmo_line_low_loss.hspy, and real_spectra.npz with its
.json. See docs/citing.md.
"""

import json
import sys
import time
import warnings

import hyperspy.api as hs
import numpy as np
from common import real_folder, show
from scipy import ndimage

import eels_inpaint as ei
from eels_inpaint._analysis.cross_sections.bethe import oscillator_strengths


def as_map(energies, counts):
    signal = hs.signals.Signal1D(
        np.random.default_rng(0).poisson(np.linspace(0.9, 1.1, 100).reshape(10, 10, 1) * abs(counts))
    )
    signal.set_signal_type("EELS")
    signal.axes_manager[-1].offset, signal.axes_manager[-1].scale = energies[0], np.diff(energies).mean()
    return signal


def compounds(folder):
    file = np.load(folder / "round_robin.npz")
    for name, atoms in (("BN", {"B": 1, "N": 1}), ("TiO2", {"Ti": 1, "O": 2}), ("SrTiO3", {"Ti": 1, "O": 3})):
        core, low = as_map(*file[f"{name}_core"]), as_map(*file[f"{name}_low"])
        core.set_microscope_parameters(300, 0.2, 4.12)
        yield name, ei.fit([core, low], ratio=1)[0], atoms
    lines = [hs.load(folder / f"lsmo_line{part}.hspy") for part in ("", "_low_loss")]
    for name, rows, atoms in (
        ("SrTiO3, wide angles", slice(0, 2), {"Ti": 1, "O": 3}),
        ("La0.7Sr0.3MnO3", slice(7, 10), {"O": 3, "Mn": 1, "La": 0.7}),
    ):
        core, low = (as_map(own.axes_manager[-1].axis, own.data[rows].mean(axis=0)) for own in lines)
        core.set_microscope_parameters(200, 27.1, 33.1)
        yield name, ei.fit([core, low], ratio=1)[0], atoms


def with_own_noise(energies, counts):
    """A small map whose mean is this spectrum, and whose noise is what that spectrum's roughness implies."""
    rough = ndimage.median_filter(np.pad(np.abs(counts[4:] - 2 * counts[2:-2] + counts[:-4]), 2, "edge"), 101)
    noise = np.random.default_rng(0).standard_normal((8, 8, len(counts)))
    signal = as_map(energies, counts).inav[:8, :8]
    signal.data = np.linspace(0.9, 1.1, 64).reshape(8, 8, 1) * counts
    signal.data += (noise - noise.mean(axis=(0, 1))) * 8 * (0.6 * rough + 1e-6 * np.abs(counts).max())
    return signal


def labelled(folder):
    file = np.load(folder / "real_spectra.npz")
    for name, label in json.loads((folder / "real_spectra.json").read_text("utf-8")).items():
        signals = [with_own_noise(*file[key]) for key in (f"{name}|core", f"{name}|low") if key in file]
        microscope = zip(label["microscope"], (200, 10, 20), strict=True)
        signals[0].set_microscope_parameters(*(usual if told is None else told for told, usual in microscope))
        yield name, ei.fit(signals)[0], label


def show_names(spectra):
    counts = np.zeros(5, int)
    for _, fit, label in spectra:
        named, present = {edge.element for edge in fit.edges()}, set(label["elements"])
        certain, others = (
            {edge.element for edge in fit.edges() if edge.certain},
            named - present - {*label["possible"]},
        )
        kinds = (
            certain & present,
            (named - certain) & present,
            present - named,
            others - certain,
            others & certain,
        )
        counts += list(map(len, kinds))
    print("Elements that are there: {} certain, {} in doubt, {} missed".format(*counts[:3]))
    print("Elements that are not: {} in doubt, {} certain".format(*counts[3:]))


def seconds(job):
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def main(folder):
    hs.preferences.General.show_progressbar = False
    warnings.simplefilter("ignore")
    show_names(spectra := list(labelled(folder)))
    rows, known = [], [(name, fit, label["atoms"]) for name, fit, label in spectra if label["atoms"]]
    for name, fit, atoms in [*compounds(folder), *known]:
        truth, row = 100 * np.array(list(atoms.values())) / sum(atoms.values()), [name]
        for low_loss in (None, False):
            value, std, systematic = np.transpose(
                list(fit.elements(list(atoms), low_loss=low_loss).composition().values())
            )
            worst = np.abs(value - truth).argmax()
            row += [abs(value - truth)[worst], np.hypot(std, systematic)[worst]]
        rows.append(row)
    show(
        "The worst element, in atomic per cent",
        ["", "error", "stated", "without low loss", "stated then"],
        rows,
        2,
    )

    fit = ei.data.sample((256, 256), 1337, calculated=True).measure(0.2).fit()
    print(f"Elements of 256² × 1337, found and mapped: {seconds(fit.elements):.1f} s")
    bismuth = seconds(lambda: [oscillator_strengths(83, (3, ell)) for ell in range(3)])
    print(f"A new heavy element: {bismuth:.1f} s")


if __name__ == "__main__":
    needed = ("round_robin.npz", "lsmo_line.hspy", "lsmo_line_low_loss.hspy", "real_spectra.npz")
    main(real_folder(needed, *sys.argv[1:]))
