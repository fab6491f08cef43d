"""Leave the bad frames of a series out of a fit, alike for all signals that were recorded together."""

from collections.abc import Sequence

import numpy as np

from .._io.acquisition import Acquisition
from .._io.layouts.visit_lists import VisitList
from .._reconstruction.instrument.bad_frames import BadPart, describe, find_bad_parts, warn_of_rejected
from .._reconstruction.subspace.spectra import Totals
from .._utils.types import Array


def without_bad_frames(acquisitions: Sequence[Acquisition]) -> list[Acquisition]:
    """The acquisitions without what any of them shows to be bad. A warning names it."""
    lists = [acquisition.visit_list for acquisition in acquisitions]
    if any(listed is None or listed.scan_path.passes is None for listed in lists):
        return list(acquisitions)
    is_bad = np.zeros(len(acquisitions[0].scan_path()), bool)
    rejected = []
    for acquisition in acquisitions:
        scan_path, totals = acquisition.scan_path(), _totals(acquisition)
        for part in find_bad_parts(totals, scan_path):
            # Another signal may have shown a part of it already.
            if len(new_rows := part.rows[~is_bad[part.rows]]):
                rejected.append(describe(BadPart(new_rows, part.fraction), totals, scan_path))
                is_bad[new_rows] = True
    if not rejected or is_bad.all():
        return list(acquisitions)

    warn_of_rejected(rejected)
    screened = []
    for acquisition in acquisitions:
        listed = acquisition.as_list()
        scan_path = listed.scan_path.without(np.flatnonzero(is_bad), rejected)
        screened.append(acquisition.holding(VisitList(listed.spectra[np.flatnonzero(~is_bad)], scan_path)))
    return screened


def _totals(acquisition: Acquisition) -> Array:
    """Each spectrum's counts. They are read again only if reading the stack did not give them."""
    known = acquisition.as_list().totals
    if known is not None and np.isfinite(known).all():
        return known
    return acquisition.measurements(once=True).stream(_block_totals)[1][0]


def _block_totals(block: Array, rows: Array) -> Totals:
    return [], [np.nansum(block, axis=1, dtype=float)]
