"""What a microscope's file says of its settings, and RosettaSciIO leaves among the raw tags."""

from contextlib import suppress
from typing import Any

import numpy as np

from ..._utils.warnings import SamplingWarning, warn

_MICROSCOPE = "Acquisition_instrument.TEM."
_OFFSET_REMOVED = _MICROSCOPE + "Detector.EELS.offset_removed"
_VELOX_EELS = "AnalyticalDetector[EELS]."


def note_uncertain(name: str, tag: str, radians: float) -> dict[str, str]:
    """An angle that may be the full one. A view that needs the semi-angle asks for it, with this note."""
    return {
        f"{name}_note": f"The file's tag {tag} is {1e3 * radians:.4g} mrad, but does not say whether that is "
        "the semi-angle or the full angle."
    }


def with_velox_settings(signal: Any) -> Any:
    """A Velox EELS cube with its settings in the metadata, and without the offset of its counts."""
    tags = signal.original_metadata
    if (
        "CustomProperties" not in tags
        or signal.metadata.get_item("Signal.signal_type") not in ("EELS", "PartialEELS")
        or signal.metadata.has_item(_OFFSET_REMOVED)
    ):
        return signal
    numbers = _numbers(tags.CustomProperties.as_dictionary())
    if not numbers.get(_VELOX_EELS + "IntensityScale"):
        return signal
    offset = -numbers.get(_VELOX_EELS + "IntensityOffset", 0) / numbers[_VELOX_EELS + "IntensityScale"]
    result = _without_offset(signal, round(offset, 6))
    for key, value in _velox_settings(signal, numbers).items():
        if not result.metadata.has_item(_MICROSCOPE + key):
            result.metadata.set_item(_MICROSCOPE + key, value)
    return result


def _numbers(properties: dict[str, Any]) -> dict[str, float]:
    numbers = {}
    for name, entry in properties.items():
        with suppress(KeyError, TypeError, ValueError):
            numbers[name] = float(entry["value"])
    return numbers


def _without_offset(signal: Any, offset: float) -> Any:
    data = signal.data
    if offset and data.dtype != np.uint16:  # someone has worked on them
        warn(
            f"Velox stores {offset:g} counts for no electrons, and these data are no longer as it wrote "
            "them. If they still hold that offset, subtract it, or give the file itself.",
            SamplingWarning,
            remedy=f"To say that it is gone, set `metadata.{_OFFSET_REMOVED}` to {offset:g}.",
            option="metadata",
        )
        return signal._deepcopy_with_new_data(data)
    recorded = data.any(axis=-1, keepdims=True)  # gaps stay empty
    result = signal._deepcopy_with_new_data(data.astype(np.float32) - np.float32(offset) * recorded)
    result.metadata.set_item(_OFFSET_REMOVED, offset)
    return result


def _velox_settings(signal: Any, numbers: dict[str, float]) -> dict[str, Any]:
    tags, settings = signal.original_metadata, dict[str, Any]()
    if volts := float(tags.get_item("Optics.AccelerationVoltage", 0)):
        settings["beam_energy"] = volts / 1e3
    if radians := float(tags.get_item("Optics.BeamConvergence", 0)):
        settings |= note_uncertain("convergence_angle", "BeamConvergence", radians)
    if radians := numbers.get("EnergyFilter.CollectionAngleRange.End", 0):
        settings["Detector.EELS.collection_angle"] = 1e3 * radians
    # Each energy range has an exposure of its own, and only its first energy tells which this is.
    energies = signal.axes_manager.signal_axes[0].axis
    exposures = {
        numbers.get(name.replace("SpectrumOffsetEnergy", "DetectorExposureTime"))
        for name, start in numbers.items()
        if name.startswith(_VELOX_EELS + "SpectrumOffsetEnergy") and abs(start - energies[0]) < 0.5
    }
    if len(exposures) == 1 and None not in exposures:
        settings["Detector.EELS.exposure"] = exposures.pop()
    return settings
