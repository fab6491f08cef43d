"""How often the elements of random compounds are named right, and how well their errors cover.

    python benchmarks/simulated_compounds.py [COUNT]

Half are known compounds, and half are drawn from all elements. A third are seen only around one edge, some
of those without their background. The tails of the edges are our own cross-sections, so the error leaves out
theirs. All else is unlike the model: fine structure, ripples, a bent background, the detector and its axis.
"""

import re
import sys
from collections import Counter

import hyperspy.api as hs
import numpy as np
from common import show
from compounds import count_names, worst_error
from scipy import ndimage, signal, stats

import eels_inpaint as ei
from eels_inpaint._analysis.cross_sections.bethe import Microscope
from eels_inpaint._analysis.cross_sections.shells import all_shells, cross_section, shells_of

COMPOUNDS = [
    "SiC",
    "B4C",
    "TiN",
    "NiO",
    "Fe2O3",
    "CaCO3",
    "MgO",
    "Al2O3",
    "CeO2",
    "BaTiO3",
    "CoFe2O4",
    "MoS2",
    "ZnO",
    "CaF2",
    "Cr2O3",
    "Si3N4",
    "GaN",
    "LaFeO3",
    "Gd2O3",
    "NiMnCoO6",
    "NaCl",
    "CuO",
    "ZrO2",
    "FePO4",
    "LaNiO3",
    "V2O5",
    "TiSnO4",
]
MICROSCOPE = Microscope(200.0, 15.0, 30.0)


def first_onset(element):
    return min(
        (s.onset for s in shells_of(element) if s.major and s.is_atomic and s.onset > 90), default=np.inf
    )


def formula(seed, rng):
    if seed % 2:
        pairs = re.findall(r"([A-Z][a-z]?)(\d*)", COMPOUNDS[seed // 2 % len(COMPOUNDS)])
        return {name: int(count or 1) for name, count in pairs}
    elements = sorted({shell.element for shell in all_shells() if first_onset(shell.element) < 2600})
    return {str(rng.choice(elements)): int(rng.integers(1, 3))} | {str(rng.choice(list("OOONC"))): 2}


def edge_of(element, energies, rng):
    total = np.zeros(len(energies))
    for shell in shells_of(element):
        if 90 < shell.onset < energies[-1]:
            moved = energies - rng.normal(0, 1.5)
            continuum, lines = cross_section(shell, moved, MICROSCOPE)
            above = np.maximum(moved - shell.onset, 0)
            waves = sum(np.sin(rng.uniform(1, 4) * np.sqrt(above) + rng.uniform(0, 6)) for _ in range(3))
            ripple = 1 + 0.25 * waves / (1 + (above / 30) ** 1.5) * shell.major
            total += (continuum + lines * rng.uniform(0.6, 1.4)) * ripple
    return total


def experiment(seed):
    """A fit, the atoms whose edges it holds, and whether it is seen only around one edge."""
    rng = np.random.default_rng(seed)
    atoms, is_short = formula(seed, rng), seed % 3 == 0
    onsets = [first_onset(name) for name in atoms]
    energies = np.linspace(0.72 * min(onsets), max(onsets) + rng.uniform(120, 300), 1024)
    if is_short:
        energies = onsets[0] + np.linspace(-rng.uniform(12, 30), rng.uniform(30, 70), 256)
    step, thickness = energies[1] - energies[0], rng.uniform(0.15, 1.2)
    losses = step * np.arange(-int(15 / step), int(150 / step))
    low = sum(
        stats.poisson.pmf(n, thickness)
        * stats.norm.pdf(losses, 24 * n, np.hypot(max(0.5, step / 2), 6 * n**0.5))
        for n in range(10)
    )
    earlier = energies[0] + step * np.arange(-len(losses), len(energies) + len(losses))
    edges = sum(count * edge_of(name, earlier, rng) for name, count in atoms.items())
    edges = signal.fftconvolve(edges, low * step)[int(15 / step) + len(losses) :][: len(energies)]
    inside = {name: count for name, count in atoms.items() if energies[0] < first_onset(name) < energies[-1]}
    logs = np.log(energies / (first := min(map(first_onset, inside))))
    background = np.exp(-rng.uniform(2.6, 3.8) * logs + rng.normal(0, 0.12) * logs**2)
    background *= np.interp(first + 50, energies, edges) * rng.uniform(1, 5)
    gain = 1 + ndimage.gaussian_filter1d(rng.normal(0, 0.006, len(energies)), 1)
    exposure = (
        10 ** rng.uniform(2, 3.5) / (background + edges)[-1] * np.linspace(0.9, 1.1, 100).reshape(10, 10, 1)
    )
    core = rng.poisson(exposure * gain * (background + edges)) - (seed % 9 == 0) * exposure * background
    signals, offset = [], rng.normal(0, 4)
    axes = (energies + offset + rng.normal(0, 1)) * rng.normal(1, 0.006), losses + offset
    for counts, axis in zip((core, rng.poisson(np.full((10, 10, 1), 1e6) * low)), axes, strict=True):
        signals.append(hs.signals.Signal1D(counts))
        signals[-1].set_signal_type("EELS")
        signals[-1].axes_manager[-1].offset, signals[-1].axes_manager[-1].scale = axis[0], axis[1] - axis[0]
    signals[0].set_microscope_parameters(*MICROSCOPE)
    return ei.fit(signals[: rng.integers(1, 3)], ratio=0.5, show_progressbar=False)[0], inside, is_short


def main(count):
    counts = Counter()
    errors = []
    for seed in range(3000, 3000 + count):
        fit, atoms, is_short = experiment(seed)
        counts.update(count_names(fit.edges(), atoms))
        names = [edge.element if edge.certain else f"{edge.element}?" for edge in fit.edges()]
        print(seed, *atoms, "named as", *names, end=" ")
        if len(atoms) > 1 and not is_short:
            errors.append(worst_error(fit, atoms))
            print("off by {:.1f} ± {:.1f}".format(*errors[-1]), end="")
        print()
    show("Elements by their names", ["", "count"], counts.items())
    error, stated = np.transpose(errors)
    print(f"With the elements listed, the median error is {np.median(error):.1f} at. %.")
    print(f"{np.sum(error < 2 * stated)} of {len(error)} are within twice the stated error.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 108)
