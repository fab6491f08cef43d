"""Two lines on a power law, which may shift or grow in one part of the field."""

import numpy as np
from spectra import as_eels, bell

ENERGIES, (Y, X) = np.arange(620, 700, 0.25), np.indices((30, 36))
INSIDE, THICKNESS = X >= 20, 1 + 0.3 * np.sin(Y / 4)[..., None]
LINE, SECOND, BEFORE = (646, 662), (664, 676), {"background": (622, 644)}


def lines(shift=0.0, more=0.0):
    here = INSIDE[..., None]
    return THICKNESS * (
        9e3 * bell(ENERGIES, 654 + shift * here, 4) + 4e3 * (1 + more * here) * bell(ENERGIES, 670, 4)
    )


def measured(seed=0, **change):
    return as_eels(lines(**change) + 2000 * THICKNESS * (ENERGIES / 620) ** -3, ENERGIES, seed=seed)
