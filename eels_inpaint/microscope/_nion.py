"""A `measure` for Nion Swift."""

from collections.abc import Sequence
from typing import Any

import hyperspy.api as hs
import numpy as np

from .._support.types import Array
from ..scans._scan import grid_shape

_PATIENCE = 30.0  # seconds, beyond the exposure
_BLANKER = "C_Blank"


class NionSwift:
    """Park the probe at each position of the last scanned field, and take one EELS spectrum there.

    The beam is blanked between batches, and afterwards, on errors too.

    Parameters
    ----------
    instrument : Nion's STEM controller
    scan, camera : its hardware sources
        The scan must have run once, to set the field, and must be stopped.
    shape : (ny, nx)
        The same as for `acquire`.
    """

    def __init__(self, instrument: Any, scan: Any, camera: Any, shape: Sequence[int]) -> None:
        try:
            from nion.utils.Geometry import FloatPoint
        except ImportError:
            raise ImportError('This needs Nion Swift: pip install "eels_inpaint[nion]"') from None
        self._point, self._plane = FloatPoint, (1, *grid_shape(shape))[-2:]
        self._instrument, self._scan, self._camera = instrument, scan, camera
        if instrument.scan_context.fov_size_nm is None:
            raise ValueError("No field is set. Scan one frame in Nion Swift, and stop the scan.")

    @property
    def pixel_size(self) -> float:
        """In nm, for `acquire`."""
        field = self._instrument.scan_context.fov_size_nm
        if self._plane[0] > 1 and not np.isclose(
            field.height / self._plane[0], field.width / self._plane[1], 1e-3
        ):
            raise ValueError(
                f"The field is {field.width:g} × {field.height:g} nm, so give a `shape` of that aspect."
            )
        return float(field.width / self._plane[1])

    def __call__(self, coordinates: Array) -> Any:
        if self._scan.is_playing:
            raise RuntimeError("The scan is running, so the probe cannot be parked. Stop it.")
        if (np.asarray(coordinates) >= self._plane[::-1]).any():
            raise ValueError("A position lies outside this `shape`. Give `acquire` the same one.")
        frames: list[tuple[Array, Any]] = []
        patience = _PATIENCE + 3e-3 * self._camera.get_current_frame_parameters().exposure_ms
        try:
            for x, y in coordinates:
                self._instrument.probe_position = self._point(
                    y=(y + 0.5) / self._plane[0], x=(x + 0.5) / self._plane[1]
                )
                if not frames:
                    self._blank(False)
                frame = self._camera.grab_next_to_start(timeout=patience)[0]
                # The camera may give its whole image, with energy along the rows.
                frames.append((np.atleast_2d(frame.data).sum(axis=0), frame.dimensional_calibrations[-1]))
        finally:
            self._blank(True)
        spectra, (axis, *others) = zip(*frames, strict=True)
        if any((own.offset, own.scale) != (axis.offset, axis.scale) for own in others):
            raise ValueError(
                "The spectrometer's energy axis changed within a batch. Set it back, and resume the run."
            )
        signal = hs.signals.Signal1D(np.array(spectra, np.float32))
        signal.set_signal_type("EELS")
        energy = signal.axes_manager[-1]
        energy.name, energy.offset, energy.scale, energy.units = (
            "Energy loss",
            axis.offset,
            axis.scale,
            axis.units,
        )
        known, volts = self._instrument.TryGetVal("EHT")
        if known:
            signal.metadata.set_item("Acquisition_instrument.TEM.beam_energy", volts / 1e3)
        return signal

    def __enter__(self) -> "NionSwift":
        return self

    def __exit__(self, *failure: object) -> None:
        try:
            self._blank(True)
        finally:
            self._camera.stop_playing(sync_timeout=_PATIENCE)

    def _blank(self, blanked: bool) -> None:
        if not self._instrument.SetVal(_BLANKER, float(blanked)):
            raise RuntimeError(
                f"The microscope did not take the control {_BLANKER}, so the beam is not blanked."
            )
