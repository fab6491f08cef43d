"""The spectra of one spot, one after another, on an instrument that is not steady."""

import numpy as np
from scipy import ndimage, special

from eels_inpaint._reconstruction.spot_damage import find_spot_damage
from eels_inpaint._reconstruction.subspace.spectra import ArraySpectra


def expected(energies, left):
    """An edge with a white line. `left` is the fraction of the undamaged state, which has more of both."""
    edge = special.expit((energies - 401) / 1.0) * (0.3 + 0.1 * left)
    line = (0.3 + 0.4 * left) * np.exp(-0.5 * ((energies - 404) / 1.5) ** 2)
    return (energies / 400) ** -3 * (1 + edge + line)


def draw_series(seed, critical=np.inf, power=1):
    """Spectra and their doses. `critical` is the critical dose as a fraction of the whole."""
    rng = np.random.default_rng(seed)
    count = int(rng.choice([12, 40, 100, 300]))
    dose = np.arange(count) + 0.5

    def wander(sizes):
        walk = np.cumsum(rng.standard_normal(count))[:, None]
        return rng.choice(sizes) * (walk - walk.mean()) / np.ptp(walk)

    energies = (
        np.arange(350, 500, 0.5) - wander([0, 0.5, 4]) - rng.normal(0, rng.choice([0, 0.2]), (count, 1))
    )
    counts = 10 ** rng.uniform(1.5, 5.5)
    current = (1 + wander([0, 0.05])) * rng.normal(1, rng.choice([0, 0.03]), (count, 1))
    truth = counts * current * expected(energies, np.exp(-((dose[:, None] / count / critical) ** power)))
    noise = ndimage.gaussian_filter1d(rng.poisson(truth) - truth, rng.choice([0.01, 1]))
    gain = rng.normal(1, rng.choice([0, 0.005]), truth.shape[1])
    spectra = (truth + noise) * gain + counts * wander([0, 0.02])
    if rng.random() < 0.3:
        spectra[rng.integers(count), rng.integers(300)] += 300 * np.sqrt(counts)  # an X-ray
    if rng.random() < 0.2:
        spectra[rng.integers(3)] *= rng.choice([0, 0.6])  # a late shutter
    return spectra, dose


def damage_in(spectra, dose):
    return find_spot_damage(ArraySpectra(spectra, np.ones(len(spectra), bool)), dose)
