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
    """Load a sparse or full EELS spectrum image, and record which of its pixels were measured.

    It reads the formats that HyperSpy reads, the files of Nion Swift, and ``.npy`` arrays of shape
    (y, x, channels). A file with one spectrum, such as ``.msa`` or two columns of text, gives a line scan of
    one pixel. Without ``mask`` or ``scan``, the empty pixels are taken as the gaps, with a warning.

    Parameters
    ----------
    path : str or path
        The file.
    mask : array, signal or path, optional
        A map in (y, x) order that is 0 or False in the gaps, and has one other value elsewhere.
    scan : Scan, array or path, optional
        The probe positions in the order of measurement, as (x, y) pairs or flat indices. Prefer it to
        ``mask``, since drift and most other artefacts can be corrected only if the order is known.
    ratio : float, optional
        The fraction of the whole grid to keep. It is the first part of the scan if the order is known,
        and otherwise a random choice. Pass 1 for a full scan whose vacuum is all zero.
    lazy : bool, default False
        Whether to leave the data on disk, for files that are larger than the memory.
    select : int or str, optional
        The number or the title of the data set to load, if the file holds several spectrum images.
    invert_mask : bool, default False
        Pass True if 0 marks the measured pixels in ``mask``.
    origin : int or (x, y), optional
        The coordinates that ``scan`` gives to the first pixel of the data. Pass 1 if it counts from 1,
        or the corner of a map that covers only a part of the scan's grid.
    shape : (ny, nx), optional
        The size of the grid, if the spectra are stored as a list.
    in_scan_order : bool, optional
        Whether the spectra are stored in the order of measurement, and not at their positions. By
        default, a list of spectra is taken to be in that order, and a map is not.
    energy_axis : int, optional
        The index of the array's energy axis, if the units of the axes do not show it.
    random_state : int, default 0
        The seed for the random choice of ``ratio``.
    reader : str, optional
        The name of RosettaSciIO's reader, such as ``"Delmic"``, if the format is not recognised.
    **reader_options
        Options for that reader, such as ``rebin_energy`` or ``sum_frames``.

    Returns
    -------
    PartialEELSSpectrum
        The spectrum image, with NaN in the gaps.

    Raises
    ------
    ValueError
        If the data are not EELS, or if their empty pixels contradict the mask or the scan path.
    """
    signal = open_signal(path, lazy=lazy, select=select, reader=reader, reader_options=reader_options)
    where = SamplingSpec(
        mask, scan, ratio, invert_mask, origin, shape, in_scan_order, energy_axis, random_state
    )
    acquisition = acquire(signal, where)
    require_eels(acquisition.source)
    return acquisition.as_partial()
