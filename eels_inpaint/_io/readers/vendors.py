"""What a microscope's file says of its settings, and RosettaSciIO leaves among the raw tags.

The raw tags, in `original_metadata`, describe the data as they were recorded. HyperSpy's operations and the
user's corrections change only `metadata` and the axes. So the tags fill in what the metadata lack, and never
overrule them.
"""

import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..._utils.units import NANOMETRES, length_unit
from ..._utils.warnings import SamplingWarning, warn
from ..signal_calibration import axis_dicts, pixel_size

_MICROSCOPE = "Acquisition_instrument.TEM."
_DETECTOR = _MICROSCOPE + "Detector.EELS."
_OFFSET_REMOVED = _DETECTOR + "offset_removed"
_FRAME_NUMBER = _DETECTOR + "frame_number"
_GATAN_IMAGE = "ImageList.TagGroup0."
_GATAN_TAGS = _GATAN_IMAGE + "ImageTags."
_VELOX_EELS = "AnalyticalDetector[EELS]."

# In nA. DigitalMicrograph does not measure the current, and each real file that we saw held this or 0.
_GATAN_PLACEHOLDER_CURRENT = 1.0
_TAG_PRECISION = 1e-3  # relative; tags are stored as float32, or as text with few digits


def note_uncertain(name: str, tag: str, radians: float) -> dict[str, str]:
    """Record an angle that may be the full one. A view that needs the semi-angle asks, and quotes this."""
    return {
        f"{name}_note": f"The file's tag {tag} is {1e3 * radians:.4g} mrad, but does not say whether that is "
        "the semi-angle or the full angle."
    }


def _first_of_stack(signal: Any) -> Any:
    """Return what holds the `original_metadata` of a signal's file, which `hs.stack` moves a level down."""
    while "stack_elements.element0" in signal.original_metadata:
        signal = signal.original_metadata.stack_elements.element0
    return signal


def _positive_number(tree: Any, key: str) -> float | None:
    with suppress(TypeError, ValueError):
        number = float(tree.get_item(key))
        if 0 < number < math.inf:
            return number
    return None


# The dose


def pixel_time(signal: Any) -> float | None:
    """Return the seconds for which the beam stood on one of the signal's pixels, or None if that is unknown.

    The metadata's `dwell_time` is the exposure of one spectrum. In dual EELS the beam stays far longer than
    that of the low loss, so the vendor's own pixel time is better. It is multiplied by the number of recorded
    pixels in a bin, and it gives way to a `dwell_time` that the user has changed.
    """
    tags = _first_of_stack(signal).original_metadata
    dwell_time = _positive_number(signal.metadata, _DETECTOR + "dwell_time")
    binning = _count_binned_pixels(signal, tags)

    velox_time = _positive_number(tags, "Scan.DwellTime")
    if velox_time is not None:  # its reader sets no `dwell_time`, so any is the user's
        frames = _positive_number(signal.metadata, _FRAME_NUMBER) or 1
        return dwell_time or velox_time * frames * binning

    gatan_time = _positive_number(tags, _GATAN_TAGS + "SI.Acquisition.Pixel_time_s")
    if gatan_time is None:
        return dwell_time or _positive_number(signal.metadata, _DETECTOR + "exposure")
    recorded_exposure = _gatan_exposure(tags)
    if dwell_time is None or recorded_exposure is None:
        return max(gatan_time * binning, dwell_time or 0.0)
    is_as_recorded = math.isclose(dwell_time, recorded_exposure * binning, rel_tol=_TAG_PRECISION)
    return gatan_time * binning if is_as_recorded else dwell_time


def _gatan_exposure(tags: Any) -> float | None:
    """Return the seconds that RosettaSciIO gives a DigitalMicrograph file as its `dwell_time`."""
    acquisition = _GATAN_TAGS + "EELS.Acquisition."
    exposure = _positive_number(tags, acquisition + "Exposure_s")
    frames = _positive_number(tags, acquisition + "Number_of_frames") or 1
    return _positive_number(tags, acquisition + "Integration_time_s") or (exposure and exposure * frames)


def _count_binned_pixels(signal: Any, tags: Any) -> int:
    """Count the recorded pixels in one of the signal's, by their sizes.

    A side that has not grown by a whole factor was calibrated anew, and not binned.
    """
    sizes = [abs(pixel_size(axis)) for axis in axis_dicts(signal.axes_manager.navigation_axes)[::-1]]
    count = 1
    for size, recorded_size in zip(sizes, _recorded_pixel_sizes(tags), strict=False):
        factor = size / recorded_size
        if factor > 1 and math.isclose(factor, round(factor), rel_tol=_TAG_PRECISION):
            count *= round(factor)
    return count


def _recorded_pixel_sizes(tags: Any) -> list[float]:
    """Return the sides of the recorded pixel in nm, x first."""
    velox_field = _positive_number(tags, "Optics.FullScanFieldOfView.x")  # in m
    velox_pixels = _positive_number(tags, "Scan.ScanSize.width")
    if velox_field and velox_pixels:
        return [1e9 * velox_field / velox_pixels] * 2
    sizes = []
    for number in range(3):  # one of Gatan's axes is the energy
        axis = f"{_GATAN_IMAGE}ImageData.Calibrations.Dimension.TagGroup{number}."
        size = _positive_number(tags, axis + "Scale")
        unit = length_unit(str(tags.get_item(axis + "Units", "")))
        if size and unit:
            sizes.append(size * NANOMETRES[unit])
    return sizes


def beam_current(signal: Any) -> float | None:
    """Return the probe current in nA, or None if the metadata hold none, or only Gatan's placeholder."""
    current = _positive_number(signal.metadata, _MICROSCOPE + "beam_current")
    tags = _first_of_stack(signal).original_metadata
    recorded = _positive_number(tags, _GATAN_TAGS + "Microscope_Info.Probe_Current_nA")
    return None if current == recorded == _GATAN_PLACEHOLDER_CURRENT else current


# Velox


def with_velox_settings(signal: Any) -> Any:
    """Return a Velox EELS cube with its settings in the metadata, and without the offset of its counts.

    Any other signal is returned as it is.
    """
    is_eels = signal.metadata.get_item("Signal.signal_type") in ("EELS", "PartialEELS")
    if not is_eels or signal.metadata.has_item(_OFFSET_REMOVED):
        return signal
    tags = _first_of_stack(signal).original_metadata
    properties = _numeric_properties(tags)
    intensity_scale = properties.get(_VELOX_EELS + "IntensityScale")
    if not intensity_scale:
        return signal
    # Electrons are scale × counts + offset, so this many counts stand for none.
    frame_offset = round(-properties.get(_VELOX_EELS + "IntensityOffset", 0) / intensity_scale, 6)
    result = _subtract_offset(signal, frame_offset)
    first_energy = signal.axes_manager.signal_axes[0].axis[0]
    for key, value in _velox_settings(tags, properties, first_energy).items():
        if not result.metadata.has_item(_MICROSCOPE + key):
            result.metadata.set_item(_MICROSCOPE + key, value)
    return result


def _numeric_properties(tags: Any) -> dict[str, float]:
    """Return Velox's custom properties that are numbers. It stores them all as text."""
    numbers = {}
    if "CustomProperties" in tags:
        for name, entry in tags.CustomProperties.as_dictionary().items():
            with suppress(KeyError, TypeError, ValueError):
                numbers[name] = float(entry["value"])
    return numbers


def _subtract_offset(signal: Any, frame_offset: float) -> Any:
    """Return a copy without the offset, which a sum of frames holds once for each."""
    data = signal.data
    frames = _count_summed_frames(signal)
    if frames is None and frame_offset:
        is_sum = data.dtype == np.uint32
        doubt = "nothing shows how many frames they sum" if is_sum else "they are no longer as it wrote them"
        warn(
            f"Velox stores {frame_offset:g} counts for no electrons in each frame of these data, and "
            f"{doubt}. If they still hold that offset, subtract it, or give the file itself.",
            SamplingWarning,
            remedy=f"To say that it is gone, set `metadata.{_OFFSET_REMOVED}` to {frame_offset:g}.",
            option="metadata",
        )
        return signal._deepcopy_with_new_data(data)
    offset = frame_offset * (frames or 1)
    is_measured = data.any(axis=-1, keepdims=True)
    counts = data.astype(np.float32)
    result = signal._deepcopy_with_new_data(np.where(is_measured, counts - np.float32(offset), counts))
    result.metadata.set_item(_OFFSET_REMOVED, offset)
    result.metadata.set_item(_FRAME_NUMBER, frames or 1)
    return result


def _count_summed_frames(signal: Any) -> int | None:
    """Count the frames in each spectrum. None means that this is unknown, or that the data were changed.

    Velox writes one frame as uint16, and a sum of several as uint32. The cube's own tags do not count them,
    but the scan's image beside it in the file keeps every frame.
    """
    if signal.data.dtype == np.uint16:
        return 1
    if signal.data.dtype != np.uint32:
        return None
    stated = _positive_number(signal.metadata, _FRAME_NUMBER)
    if stated is not None:
        return round(stated)
    folder = signal.tmp_parameters.get_item("original_folder", "")
    path = Path(folder, signal.metadata.get_item("General.original_filename", ""))
    with suppress(OSError, KeyError), h5py.File(path, "r") as file:
        # A cube is stored as (x, channels, y), and an image as (y, x, frames).
        grids = {cube["Data"].shape[::-2] for cube in file["Data/EelsSpectrumImage"].values()}
        shapes = [image["Data"].shape for image in file["Data/Image"].values()]
        frames = max((shape[-1] for shape in shapes if shape[:-1] in grids), default=1)
        if frames > 1:
            return int(frames)
    return None


def _velox_settings(tags: Any, properties: dict[str, float], first_energy: float) -> dict[str, Any]:
    """Return the settings by their keys under `Acquisition_instrument.TEM`, in HyperSpy's units."""
    settings: dict[str, Any] = {}
    if volts := _positive_number(tags, "Optics.AccelerationVoltage"):
        settings["beam_energy"] = volts / 1e3
    if radians := _positive_number(tags, "Optics.BeamConvergence"):
        settings |= note_uncertain("convergence_angle", "BeamConvergence", radians)
    if radians := properties.get("EnergyFilter.CollectionAngleRange.End"):
        settings["Detector.EELS.collection_angle"] = 1e3 * radians
    # Each energy range has an exposure of its own, and only its first energy, to half an eV, tells which.
    exposures = {
        properties.get(name.replace("SpectrumOffsetEnergy", "DetectorExposureTime"))
        for name, start in properties.items()
        if name.startswith(_VELOX_EELS + "SpectrumOffsetEnergy") and abs(start - first_energy) < 0.5
    }
    if len(exposures) == 1 and None not in exposures:
        settings["Detector.EELS.exposure"] = exposures.pop()
    return settings
