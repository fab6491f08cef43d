"""`eels_inpaint.load`, which opens a file and puts its spectra on their grid."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .layouts.ingest import acquire, require_eels
from .readers.files import open_signal
from .sampling_spec import SamplingSpec

if TYPE_CHECKING:
    from ..signals import PartialEELSSpectrum


def load(
    path: str | os.PathLike[str],
    *,
    mask: Any = None,
    scan: Any = None,
    ratio: float | None = None,
    lazy: bool = False,
    select: int | str | None = None,
    invert_mask: bool = False,
    origin: int | Sequence[int] | None = None,
    shape: Sequence[int] | None = None,
    in_scan_order: bool | None = None,
    energy_axis: int | None = None,
    random_state: int | None = 0,
    reader: str | None = None,
    **reader_options: Any,
) -> "PartialEELSSpectrum":
    """Load a partially sampled spectrum-image from any file that HyperSpy reads, or from .npy.

    A file of one spectrum, such as .msa or two columns of text, gives a line of one pixel.

    Parameters
    ----------
    path : str or path
        The file.
    mask : array, signal or path, optional
        True where a spectrum was measured, in (y, x) order.
    scan : Scan, array or path, optional
        The positions, in visiting order.
    ratio : float, optional
        Keep this fraction of the grid: the first part of a scan, or else at random.
    lazy : bool
        Leave the cube on disk, for data larger than memory.
    select : int or str, optional
        Which data set of a file that holds several spectrum-images: its number or its title.
    invert_mask : bool
        Whether 0 in the mask means measured.
    origin : int or (x, y), optional
        The scan's coordinates of the map's first pixel.
    shape : (ny, nx), optional
        The grid, for a list of spectra.
    in_scan_order : bool, optional
        Whether the spectra are a list in visiting order, folded into a map.
    energy_axis : int, optional
        The array's axis of energy, if its units do not show that.
    random_state : int, optional
        The seed of every random choice.
    reader : str, optional
        The name of RosettaSciIO's reader, such as "Delmic", where neither suffix nor content shows it.
    **reader_options
        That reader's own, such as `rebin_energy` or `sum_frames`.

    Returns
    -------
    PartialEELSSpectrum
        Its gaps are NaN.
    """
    signal = open_signal(path, lazy=lazy, select=select, reader=reader, reader_options=reader_options)
    where = SamplingSpec(
        mask, scan, ratio, invert_mask, origin, shape, in_scan_order, energy_axis, random_state
    )
    acquisition = acquire(signal, where)
    require_eels(acquisition.source)
    return acquisition.as_partial()
