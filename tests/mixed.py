"""EELS maps of known phases, in a wedge, under a drifting spectrometer. They share no code with the package.

Their plasmon is a Gaussian at 19 eV, which is not the one that the package assumes.
"""

import numpy as np
from scipy import fft, ndimage, spatial, special
from spectra import as_eels, bell

from eels_inpaint._analysis.phases.analysis import Sample
from eels_inpaint._analysis.phases.shapes import Spectroscopy, usual_plasmon
from eels_inpaint._reconstruction.factors import Factors
from eels_inpaint._reconstruction.uncertainty.factor_cube import FactorCube

STEP = 1.0
ENERGIES = np.arange(400, 780, STEP)
_WIDE = np.arange(200, 790, STEP)  # plural scattering brings counts up from below the range
#: Each edge's onset, and its peaks as (eV past the onset, width, area).
_EDGES = {
    "Ti": (456, [(2, 3, 8), (7.5, 3.5, 10)]),
    "O": (532, [(1, 3, 1.5), (9, 7, 4), (30, 14, 2)]),
    "Mn": (640, [(1.5, 3, 12), (12, 3.5, 5)]),
    "Fe": (708, [(1.5, 3, 10), (14.5, 3.5, 3.5)]),
}


def spectrum(heights, exponent=3.0, manganese_shift=0.0):
    """A power law with edges of these heights, by element."""
    total = (_WIDE / 400) ** -exponent
    for element, height in heights.items():
        onset, peaks = _EDGES[element]
        onset += manganese_shift if element == "Mn" else 0
        edge = special.expit(_WIDE - onset) * (_WIDE / onset) ** -2.5
        edge += sum(area / STEP * bell(_WIDE, onset + place, width) for place, width, area in peaks)
        total = total + height * edge
    return total


TITANATE = spectrum({"Ti": 0.25, "O": 0.15})
MANGANITE = spectrum({"Mn": 0.08, "O": 0.15}, exponent=2.6)
FERRITE = spectrum({"Fe": 0.07, "O": 0.13}, exponent=3.3)
OXIDES = np.array([TITANATE, MANGANITE, FERRITE])


def wedge(shape, rng):
    """t/λ, from vacuum in an eighth of the map up to 0.9."""
    y, x = np.indices(shape)
    angle = rng.uniform(0, 2 * np.pi)
    depth = x * np.cos(angle) + y * np.sin(angle)
    depth = (depth - depth.min()) / np.ptp(depth)
    return np.where(depth > np.quantile(depth, 0.125), 0.15 + 0.75 * depth, 0)


def grains(shape, count, rng):
    """(y, x, count) in t/λ. Each phase has two grains, or some third of the map."""
    centres = (np.array(np.divmod(rng.permutation(6), 3)).T + rng.uniform(0.3, 0.7, (6, 2))) * shape / [2, 3]
    nearest = spatial.cKDTree(centres).query(np.moveaxis(np.indices(shape), 0, -1))[1]
    shares = ndimage.gaussian_filter(np.eye(count)[nearest % count], (0.7, 0.7, 0))
    return shares * wedge(shape, rng)[..., None]


def on_a_film(shape):
    """(y, x, 2) in t/λ: a film, and two spheres on it."""
    y, x = np.indices(shape)
    radius = 0.2 * min(shape)
    distances = [np.hypot(y - place * shape[0], x - place * shape[1]) for place in (0.28, 0.72)]
    spheres = sum(np.sqrt(np.maximum(1 - (distance / radius) ** 2, 0)) for distance in distances)
    return np.stack([0.25 + 0.1 * x / shape[1], 0.5 * spheres], axis=-1)


def expected_counts(amounts, spectra, dose=3e3, drift=1.0):
    """`drift` is the eV by which the axis moves from the first pixel to the last."""
    size = 2048
    plasmon = fft.rfft(bell(np.arange(size) * STEP, 19, 13))
    shifts = drift * np.linspace(-0.5, 0.5, amounts[..., 0].size).reshape(*amounts.shape[:-1], 1)
    exponent = (
        amounts.sum(axis=-1, keepdims=True) * (plasmon - 1) - 2j * np.pi * fft.rfftfreq(size, STEP) * shifts
    )
    tapered = np.pad(
        spectra * np.clip((_WIDE - 200) / 40, 0, 1), ((0, 0), (0, size - len(_WIDE))), "linear_ramp"
    )
    cube = fft.irfft(amounts @ fft.rfft(tapered) * np.exp(exponent))
    return dose * cube[..., np.searchsorted(_WIDE, ENERGIES)].clip(0) + 0.05


def signal_of(amounts, spectra, seed=0, **conditions):
    return as_eels(expected_counts(amounts, spectra, **conditions), ENERGIES, seed=seed)


def denoised(amounts, spectra, rng, **conditions):
    """For the search alone: a weighted PCA, which takes far less time than a fit."""
    counts = rng.poisson(expected_counts(amounts, spectra, **conditions)).reshape(-1, len(ENERGIES))
    mean = counts.mean(axis=0)
    whitened = (counts - mean) / np.sqrt(mean)
    variances, directions = np.linalg.eigh(whitened.T @ whitened / len(counts))
    directions = directions[
        :, variances > 1.5 * (1 + np.sqrt(len(mean) / len(counts))) ** 2
    ]  # Marchenko-Pastur
    coefficients = np.column_stack([np.ones(len(counts)), whitened @ directions])
    factors = Factors(coefficients, np.vstack([mean, directions.T * np.sqrt(mean)]))
    cube = FactorCube(ENERGIES, np.ones(amounts.shape[:2], bool), factors, np.sqrt(mean))
    return Sample(
        cube, amounts.shape[:2], Spectroscopy(slice(0, len(ENERGIES)), True, usual_plasmon(STEP, 150))
    )
