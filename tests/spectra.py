"""EELS maps with a known answer, which share no code with the package's chemistry."""

import functools

import exspy
import numpy as np
from exspy.components import EELSCLEdge
from scipy import stats

import eels_inpaint as ei

SHAPE = (16, 20)
Y, X = np.meshgrid(np.linspace(0, 1, SHAPE[0]), np.linspace(0, 1, SHAPE[1]), indexing="ij")
MICROSCOPE = (200.0, 8.0, 25.0)


def as_eels(expected, energies, microscope=MICROSCOPE, seed=0):
    counts = expected if seed is None else np.random.default_rng(seed).poisson(np.maximum(expected, 0))
    signal = exspy.signals.EELSSpectrum(counts.astype(np.float32))
    axis = signal.axes_manager[-1]
    axis.offset, axis.scale, axis.units = energies[0], energies[1] - energies[0], "eV"
    if microscope:
        signal.set_microscope_parameters(*microscope)
    return signal


def fitted(expected, energies, **options):
    return ei.fit(as_eels(expected, energies, **options), ratio=0.5)


def bell(energies, centre, width):
    """Of unit sum; `width` is at half its height."""
    return stats.norm.pdf(energies, centre, width / 2.355) * (energies[1] - energies[0])


def low_loss(energies, thickness, resolution=1.0, plasmon=22.0, width=7.0, counts=1e6):
    """Poisson's law, with Gaussian plasmons."""
    thickness = np.asarray(thickness)[..., None]
    return counts * sum(
        stats.poisson.pmf(n, thickness) * bell(energies, n * plasmon, np.sqrt(resolution**2 + n * width**2))
        for n in range(20)
    )


@functools.cache
def _hydrogenic(name, step, microscope):
    edge = EELSCLEdge(name, GOS="hydrogenic")
    edge.set_microscope_parameters(*microscope, step)
    return edge


def hydrogenic(name, energies, microscope=MICROSCOPE):
    """In barns for each eV."""
    return _hydrogenic(name, round(float(energies[1] - energies[0]), 6), microscope).function(energies)


def core_loss(energies, amounts, counts=2e4, exponent=3.0):
    """Edges on a power law that starts at `counts`. `amounts` are maps or numbers, by the edge's name."""
    background = counts * (energies / energies[0]) ** -exponent * (1 + 0.2 * Y[..., None])
    return background + sum(
        np.asarray(own)[..., None] * hydrogenic(name, energies) for name, own in amounts.items()
    )
