"""The ripple that is left beside a sharp edge, when a spectrum is shifted back by part of a channel.

No interpolation can restore detail finer than a channel. But its error is periodic in the shift, and is none
at whole channels. So it is measured across the spectra, and taken out of each.
"""

from dataclasses import replace

import numpy as np

from ..._utils.types import Array
from ..subspace.subspace import Subspace
from .leave_one_out import LeaveOneOutKriging
from .scan_path import ScanPath

_NEIGHBOURS = 4
_EVIDENCE = 4.0  # standard errors
_LEAST_SPREAD = 0.5  # channels. Shifts that cover less of a period cannot tell a ripple from a slope


def remove_ripple(subspace: Subspace, shifts: Array, scan_path: ScanPath) -> Subspace:
    """`subspace` is that of the spectra after their `shifts` were undone."""
    if np.ptp(shifts) < _LEAST_SPREAD or (shifts == np.round(shifts)).all():
        return subspace
    harmonics = np.column_stack([np.sin(np.pi * shifts) ** 2, np.sin(2 * np.pi * shifts)])
    # Against the neighbours, since the sample's own variation would drown it.
    places, pixels = scan_path.positions * scan_path.spacing, int(np.prod(scan_path.shape))
    neighbours = LeaveOneOutKriging(places, np.arange(len(scan_path)), pixels, _NEIGHBOURS).mean(_NEIGHBOURS)
    design, values = (own - neighbours @ own for own in (harmonics, subspace.coefficients))
    inverse = np.linalg.pinv(design)
    sizes = inverse @ values
    variances = inverse**2 @ (values - design @ sizes) ** 2
    ripple = harmonics @ (sizes * (sizes**2 > _EVIDENCE**2 * variances))
    usual = ripple.mean(axis=0)
    return replace(
        subspace,
        mean=subspace.mean - usual @ subspace.basis * subspace.scale,
        coefficients=subspace.coefficients - (ripple - usual),
    )
