"""The composition of real compounds, and the time that it takes.

    python benchmarks/compounds.py FOLDER

The folder holds round_robin.npz, lsmo_line.hspy and lsmo_line_low_loss.hspy. See docs/citing.md.
"""

import sys
import time
import warnings
from pathlib import Path

import hyperspy.api as hs
import numpy as np
from common import show

import eels_inpaint as ei
from eels_inpaint._chemistry.cross_sections.oscillator_strengths import strengths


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


def seconds(job):
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def main(folder):
    hs.preferences.General.show_progressbar = False
    warnings.simplefilter("ignore")
    rows = []
    for name, fit, atoms in compounds(folder):
        truth, row = 100 * np.array(list(atoms.values())) / sum(atoms.values()), [name]
        for low_loss in (None, False):
            value, _, systematic = np.transpose(
                list(fit.elements(list(atoms), low_loss=low_loss).composition().values())
            )
            worst = np.abs(value - truth).argmax()
            row += [abs(value - truth)[worst], systematic[worst]]
        rows.append(row)
    show(
        "The worst element, in atomic per cent",
        ["", "error", "stated", "without low loss", "stated then"],
        rows,
        2,
    )

    fit = ei.data.sample((256, 256), 1337, calculated=True).measure(0.2).fit()
    print(f"Elements of 256² × 1337, found and mapped: {seconds(fit.elements):.1f} s")
    print(f"A new heavy element: {seconds(lambda: [strengths(83, (3, own)) for own in range(3)]):.1f} s")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
