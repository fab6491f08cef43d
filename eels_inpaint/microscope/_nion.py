"""A `measure` for `acquire` that drives a microscope through Nion Swift."""

import inspect
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any, NamedTuple

import hyperspy.api as hs
import numpy as np

from .._io.readers.nion import microscope_of
from .._io.readers.vendors import note_uncertain
from .._utils.types import Array
from ..scans._scan import as_plane, grid_shape
from ._returns import FIELD, attach_spectra

# All in seconds. The two patiences only decide how soon a fault is reported.
_CAMERA_PATIENCE = 30.0  # beyond the exposure
_BLANKER_PATIENCE = 2.0
_BLANKER_DELAY = 0.05  # Nion's own code waits as long after the blanker has confirmed
_POLL = 0.001  # short, since the beam is on meanwhile

_BLANKER = "C_Blank"  # the name of its control


class _Field(NamedTuple):
    """The field of view that was scanned last. Its names are stored with a run, to check a resumed one."""

    height: float  # of the whole field, in nm
    width: float
    centre_y: float
    centre_x: float
    rotation: float  # in radians
    top: float  # of a sub-scan, as fractions of the whole field
    left: float
    rows: float
    columns: float


class NionSwift:
    """A ``measure`` function for ``acquire`` that drives a microscope through Nion Swift.

    It parks the probe at each position in the field of view that was scanned last, or in its sub-scan if
    that is on, and records one EELS spectrum there. The beam is blanked between batches and at the end, also
    after an error. It needs the extra ``nion``, and was tested only on Nion's simulator.

    Parameters
    ----------
    instrument : STEM controller
        Nion's controller of the microscope. Its blanker must be the control ``C_Blank``.
    scan : hardware source
        The scan controller. It must have scanned one frame, to set the field of view, and be stopped.
    camera : hardware source
        The EELS camera, with the exposure already set.
    shape : (ny, nx)
        The size of the grid, in pixels. Give the same to ``acquire``.
    """

    def __init__(self, instrument: Any, scan: Any, camera: Any, shape: Sequence[int]) -> None:
        try:
            from nion.utils.Geometry import FloatPoint
        except ImportError:
            raise ImportError(
                'This needs Nion Swift: pip install ".[nion]" in the eels_inpaint folder.'
            ) from None
        self._make_point = FloatPoint
        self._plane = as_plane(grid_shape(shape))
        self._instrument = instrument
        self._scan = scan
        self._camera = camera
        self._field = self._present_field()
        self._exposures = 0.0  # the time for which the beam has been on, in exposures

    @property
    def pixel_size(self) -> float:
        """The side of a pixel in nm, to pass to ``acquire``. Pixels that are not square raise an error."""
        height = self._field.height * self._field.rows
        width = self._field.width * self._field.columns
        rows, columns = self._plane
        if rows > 1 and not np.isclose(height / rows, width / columns, rtol=1e-3):
            raise ValueError(f"The field is {width:g} × {height:g} nm, so give a `shape` of that aspect.")
        return float(width / columns)

    @property
    def dose(self) -> float:
        """The dose so far, as a fraction of one exposure at every pixel.

        It counts all the time for which the beam was on, including the camera's start and read-out.
        """
        return self._exposures / float(np.prod(self._plane))

    def _present_field(self) -> _Field:
        context = self._instrument.scan_context
        scan = self._scan
        if context is None or context.fov_size_nm is None:
            raise ValueError("No field is set. Scan one frame in Nion Swift, and stop the scan.")
        part = scan.subscan_region if scan.subscan_enabled else None
        if getattr(scan, "line_scan_enabled", False) or (part is not None and scan.subscan_rotation):
            raise ValueError(
                "A rotated sub-scan or a line scan cannot be followed. Set an upright sub-scan, or none."
            )
        # In 23.8, `fov_size_nm` is too large for a field that is wider than high. The calibration is right.
        height = context.size.height * context.calibration.scale
        width = context.size.width * context.calibration.scale
        centre = context.center_nm
        fractions = (0, 0, 1, 1) if part is None else (part.top, part.left, part.height, part.width)
        return _Field(height, width, centre.y, centre.x, context.rotation_rad, *fractions)

    def _require_ready(self, grid: tuple[int, ...] | None = None) -> None:
        """Refuse to measure on another grid, while the scan runs, or after the field has changed."""
        if grid is not None and as_plane(grid) != self._plane:
            raise ValueError(f"`NionSwift` has the shape {self._plane}. Give `acquire` the same one.")
        if self._scan.is_playing:
            raise RuntimeError("The scan is running, so the probe cannot be parked. Stop it.")
        if self._present_field() != self._field:
            raise ValueError(
                "The field of view or the sub-scan has changed, so further spectra would not belong to this "
                "map. Set it back, and resume the run."
            )

    def _expected(self) -> Any:
        """Return a spectrum of zeros, with the axis and the settings that the camera has now."""
        settings = self._camera.get_current_frame_parameters()
        get_dimensions = self._camera.get_expected_dimensions
        # It takes the binning up to nionswift-instrumentation 23.6, and all the settings in 23.8.
        takes_binning = "binning" in inspect.signature(get_dimensions).parameters
        channels = get_dimensions(settings.binning if takes_binning else settings)[-1]
        calibration = self._camera.get_camera_calibrations(settings)[-1]
        frame_metadata = {"hardware_source": {"exposure": settings.exposure_ms / 1e3}}
        return self._make_signal(np.zeros(channels), calibration, frame_metadata)

    def __call__(self, coordinates: Array) -> Any:
        """Take a spectrum at each of the pixels (n, 2), given as x and y."""
        self._require_ready()
        if (np.asarray(coordinates) >= self._plane[::-1]).any():
            raise ValueError("A position lies outside this `shape`. Give `acquire` the same one.")
        frames: list[Any] = []
        try:
            self._expose(coordinates, frames)
        except BaseException as failure:
            if frames:
                attach_spectra(failure, self._join_frames(frames))
            raise
        return self._join_frames(frames)

    def _expose(self, coordinates: Array, frames: list[Any]) -> None:
        """Append a frame to `frames` at each (x, y). The beam opens once the probe is at the first."""
        exposure = self._camera.get_current_frame_parameters().exposure_ms / 1e3
        opened_at = None
        aborted = threading.Event()
        if self._camera.is_playing:
            self._rest()
        try:
            with closing(self._camera.abort_event.listen(aborted.set)):
                for x, y in coordinates:
                    self._require_ready()
                    self._park_probe(x, y)
                    if opened_at is None:
                        opened_at = time.monotonic()
                        self._blank(False)
                        time.sleep(_BLANKER_DELAY)
                    frame = self._take_frame(aborted, _CAMERA_PATIENCE + 3 * exposure)
                    if frames and _settings_of(frame) != _settings_of(frames[0]):
                        raise ValueError(
                            "The spectrometer's energy axis or the exposure changed within a batch. Set it "
                            "back, and resume the run."
                        )
                    frames.append(frame)
        finally:
            self._blank(True)
            if opened_at is not None:
                self._exposures += (time.monotonic() - opened_at) / exposure

    def _park_probe(self, x: int, y: int) -> None:
        """Move the probe to a pixel's centre. Swift takes it as fractions of the whole field."""
        field = self._field
        self._instrument.probe_position = self._make_point(
            y=field.top + field.rows * (y + 0.5) / self._plane[0],
            x=field.left + field.columns * (x + 0.5) / self._plane[1],
        )

    def _take_frame(self, aborted: threading.Event, patience: float) -> Any:
        """Start the camera for one frame. A running one may give a frame that began at the last position.

        The camera plays, and does not record, because Swift's Abort reaches only a camera that plays.
        """
        camera = self._camera
        frames: list[Any] = []
        deadline = time.monotonic() + patience

        def take(promises: Any) -> None:
            frames.extend(promise.xdata for promise in promises[:1])
            camera.stop_playing()  # on the camera's own thread, before it begins another

        with closing(camera.xdatas_available_event.listen(take)):
            camera.start_playing()
            while camera.is_playing and not aborted.wait(_POLL):
                if time.monotonic() > deadline:
                    raise RuntimeError(
                        f"The camera gave no frame in {patience:.0f} s. Check it in Nion Swift."
                    )
        if aborted.is_set() or not frames or frames[0] is None:
            raise RuntimeError("The camera was aborted in Nion Swift, or it failed, so the run has stopped.")
        return frames[0]

    def _join_frames(self, frames: list[Any]) -> Any:
        """Return the frames as a list of spectra. A whole camera image is summed over its rows."""
        spectra = np.array([np.atleast_2d(frame.data).sum(axis=0) for frame in frames])
        first = frames[0]
        signal = self._make_signal(spectra, first.dimensional_calibrations[-1], first.metadata)
        signal.original_metadata.add_dictionary(
            {"intensity_calibration": first.intensity_calibration.write_dict()}
        )
        if first.intensity_calibration.scale == 1 and first.intensity_calibration.units:
            signal.metadata.set_item("Signal.quantity", f"Intensity ({first.intensity_calibration.units})")
        return signal

    def _make_signal(self, spectra: Array, calibration: Any, frame_metadata: Mapping[str, Any]) -> Any:
        signal = hs.signals.Signal1D(
            spectra.astype(np.float32), original_metadata={"metadata": dict(frame_metadata)}
        )
        signal.set_signal_type("EELS")
        energy = signal.axes_manager[-1]
        energy.name = "Energy loss"
        energy.offset = calibration.offset
        energy.scale = calibration.scale
        energy.units = calibration.units

        microscope = microscope_of(dict(frame_metadata))
        is_known, volts = self._instrument.TryGetVal("EHT")
        if is_known:
            microscope["beam_energy"] = volts / 1e3
        is_known, radians = self._instrument.TryGetVal("ConvergenceAngle")
        if is_known:
            microscope |= note_uncertain("convergence_angle", "ConvergenceAngle", radians)
        signal.metadata.add_dictionary({"Acquisition_instrument": {"TEM": microscope}})
        signal.metadata.set_item(
            FIELD, ", ".join(f"{name} {value:.6g}" for name, value in self._field._asdict().items())
        )
        return signal

    def __enter__(self) -> "NionSwift":
        return self

    def __exit__(self, *failure: object) -> None:
        self._rest()

    def _rest(self) -> None:
        """Blank the beam and stop the camera."""
        try:
            self._blank(True)
        finally:
            self._camera.stop_playing(sync_timeout=_CAMERA_PATIENCE)

    def _blank(self, blanked: bool) -> None:
        """Set the blanker and wait for it. A controller that cannot confirm a value is polled instead."""
        if self._instrument.SetValAndConfirm(_BLANKER, float(blanked), 1.0, int(1e3 * _BLANKER_PATIENCE)):
            return
        self._instrument.SetVal(_BLANKER, float(blanked))
        deadline = time.monotonic() + _BLANKER_PATIENCE
        while tuple(self._instrument.TryGetVal(_BLANKER)) != (True, blanked):
            if time.monotonic() > deadline:
                state = "may still be on. Blank it by hand" if blanked else "stays blanked"
                raise RuntimeError(
                    f"The microscope did not take the control {_BLANKER}, so the beam {state}."
                )
            time.sleep(_POLL)


def _settings_of(frame: Any) -> tuple[Any, ...]:
    """Return what all frames of a batch must share: the shape, the energy axis and the exposure."""
    axis = frame.dimensional_calibrations[-1]
    return (
        frame.data.shape,
        axis.offset,
        axis.scale,
        frame.metadata.get("hardware_source", {}).get("exposure"),
    )
