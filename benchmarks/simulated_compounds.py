"""How often the elements of random compounds are named right, and how well their errors cover.

    python benchmarks/simulated_compounds.py [COUNT]

The tails of the edges are our own cross-sections, so the error leaves out theirs. Everything else is unlike
the model: fine structure, ripples, a bent background, the detector and its axis.
"""

import re
import sys
import warnings

import hyperspy.api as hs
import numpy as np
from scipy import ndimage, signal, stats

import eels_inpaint as ei
from eels_inpaint._chemistry.cross_sections.bethe import Microscope
from eels_inpaint._chemistry.cross_sections.shells import cross_section, shells_of

COMPOUNDS = (
    "SiC B4C TiN NiO Fe2O3 CaCO3 MgO Al2O3 CeO2 BaTiO3 CoFe2O4 MoS2 ZnO CaF2 Cr2O3 Si3N4 GaN LaFeO3 "
    "Gd2O3 NiMnCoO6 NaCl CuO ZrO2 FePO4 "
)
MICROSCOPE = Microscope(200.0, 15.0, 30.0)


def edge_of(element, energies, rng):
    total = np.zeros(len(energies))
    for shell in shells_of(element):
        if shell.onset > 90:
            moved = energies - rng.normal(0, 1.5)
            continuum, lines = cross_section(shell, moved, MICROSCOPE)
            above = np.maximum(moved - shell.onset, 0)
            waves = sum(np.sin(rng.uniform(1, 4) * np.sqrt(above) + rng.uniform(0, 6)) for _ in range(3))
            ripple = 1 + 0.25 * waves / (1 + (above / 30) ** 1.5) * shell.major
            total += continuum * ripple + lines * rng.uniform(0.6, 1.4)
    return total


def experiment(seed):
    """A fit, and its atoms."""
    rng, formula = np.random.default_rng(seed), COMPOUNDS.split()[seed % len(COMPOUNDS.split())]
    atoms = {name: int(count or 1) for name, count in re.findall(r"([A-Z][a-z]?)(\d*)", formula)}
    onsets = [
        min(s.onset for s in shells_of(name) if s.major and s.is_atomic and s.onset > 90) for name in atoms
    ]
    energies = np.linspace(0.72 * min(onsets), max(onsets) + rng.uniform(120, 300), 1024)
    step, thickness = energies[1] - energies[0], rng.uniform(0.15, 0.8)
    losses = step * np.arange(-int(15 / step), int(250 / step))
    low = sum(
        stats.poisson.pmf(n, thickness)
        * stats.norm.pdf(losses, 24 * n, np.hypot(max(0.5, step / 2), 6 * n**0.5))
        for n in range(10)
    )
    earlier = energies[0] + step * np.arange(-len(losses), 1024 + len(losses))
    edges = sum(count * edge_of(name, earlier, rng) for name, count in atoms.items())
    edges = signal.fftconvolve(edges, low * step)[int(15 / step) + len(losses) :][:1024]
    logs = np.log(energies / min(onsets))
    background = np.exp(-rng.uniform(2.6, 3.8) * logs + rng.normal(0, 0.12) * logs**2)
    core = background * np.interp(min(onsets) + 50, energies, edges) * rng.uniform(1, 5) + edges
    gain = 1 + ndimage.gaussian_filter1d(rng.normal(0, 0.006, 1024), 1)
    core *= gain * 10 ** rng.uniform(2, 3.5) / core[-1]
    signals, current = [], np.linspace(0.9, 1.1, 100).reshape(10, 10, 1)
    for counts, axis in ((core, (energies + rng.normal(0, 3)) * rng.normal(1, 0.006)), (1e6 * low, losses)):
        own = hs.signals.Signal1D(rng.poisson(current * counts))
        own.set_signal_type("EELS")
        own.axes_manager[-1].offset, own.axes_manager[-1].scale = axis[0], axis[1] - axis[0]
        signals.append(own)
    signals[0].set_microscope_parameters(*MICROSCOPE)
    return ei.fit(signals, ratio=0.5, show_progressbar=False)[0], atoms


def main(count):
    warnings.simplefilter("ignore")
    wrong, errors, stated = 0, [], []
    for seed in range(2000, 2000 + count):
        fit, atoms = experiment(seed)
        named, maps = {edge.element for edge in fit.edges()}, fit.elements(list(atoms))
        value, std, systematic = np.transpose(list(maps.composition().values()))
        miss = np.abs(value - 100 * np.array(list(atoms.values())) / sum(atoms.values()))
        wrong += named != set(atoms)
        errors.append(miss.max())
        stated.append(np.hypot(std, systematic)[miss.argmax()])
        print(
            seed,
            *atoms,
            f"off by {errors[-1]:.1f} ± {stated[-1]:.1f}",
            named ^ set(atoms) or "",
            *maps.warnings,
        )
    print(f"Every element named, and no other: {count - wrong} of {count}")
    print(f"Median error {np.median(errors):.1f} at. %; within twice the stated error: ", end="")
    print(f"{np.sum(np.less(errors, 2 * np.array(stated)))} of {count}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 72)
