"""The ripple that is left beside a sharp edge, when a spectrum is shifted back by part of a channel.

No interpolation can restore detail finer than a channel. But its error is periodic in the shift s, and is
none at whole channels. Its first harmonic is

    error(s) = a sin²(πs) + b sin(2πs).

For each component, a and b are found by least squares across the spectra, with sandwich standard errors.
Those that are significant are subtracted.
"""

from dataclasses import replace

import numpy as np

from ..._utils.types import Array
from ..subspace.subspace import Subspace
from .leave_one_out import LeaveOneOutKriging
from .scan_path import ScanPath

_NEIGHBOURS = 4  # as many as touch a pixel of a full scan
_SIGNIFICANT = 4.0  # standard errors. Noise passes that once in 16,000 terms, and a fit has up to a hundred
_LEAST_SPREAD = 0.5  # channels. Shifts that cover less of a period cannot tell a ripple from a slope


def remove_ripple(subspace: Subspace, shifts: Array, scan_path: ScanPath) -> Subspace:
    """`subspace` is that of the spectra after their `shifts` were undone."""
    if np.ptp(shifts) < _LEAST_SPREAD or (shifts == np.round(shifts)).all():
        return subspace
    harmonics = np.column_stack([np.sin(np.pi * shifts) ** 2, np.sin(2 * np.pi * shifts)])

    # Each spectrum is compared with its neighbours, since the sample's own variation would drown the ripple.
    places = scan_path.positions * scan_path.spacing
    kriging = LeaveOneOutKriging(
        places, np.arange(len(scan_path)), int(np.prod(scan_path.shape)), _NEIGHBOURS
    )
    mean_of_neighbours = kriging.mean(_NEIGHBOURS)
    design = harmonics - mean_of_neighbours @ harmonics
    differences = subspace.coefficients - mean_of_neighbours @ subspace.coefficients

    inverse = np.linalg.pinv(design)
    amplitudes = inverse @ differences  # (2, components) a and b
    variances = inverse**2 @ (differences - design @ amplitudes) ** 2
    is_significant = amplitudes**2 > _SIGNIFICANT**2 * variances
    ripple = harmonics @ np.where(is_significant, amplitudes, 0)

    # The coefficients stay centred, so the ripple's mean comes off the mean spectrum.
    mean_ripple = ripple.mean(axis=0)
    return replace(
        subspace,
        mean=subspace.mean - mean_ripple @ subspace.basis * subspace.scale,
        coefficients=subspace.coefficients - (ripple - mean_ripple),
    )
