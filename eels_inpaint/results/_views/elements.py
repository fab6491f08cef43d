"""The arguments of `Fit.elements`, checked and turned into a request to the chemistry."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._analysis.cross_sections.bethe import Microscope
from ..._analysis.cross_sections.shells import shells_of
from ..._analysis.cross_sections.tables import CrossSections
from ..._analysis.edge_detection.core_loss import LEAST_CHANNELS, CoreLoss
from ..._analysis.low_loss import LowLoss
from ..._analysis.quantification.amounts import Request
from ..._analysis.quantification.model import STRUCTURE_WIDTHS
from ..._analysis.quantification.segment import StructureWidth
from ..._fitting.state import FitState
from ..._fitting.windows import require_calibration, window_weights
from ..._io.signal_calibration import PARAMETERS, axis_units
from ..._utils.units import ELECTRONVOLTS

_BEAM_ENERGIES = (5, 3000)  # keV
_APERTURES = (0.25, 500)  # mrad. Radians would be less


def core_loss(fit_state: FitState, low_loss: LowLoss | None) -> CoreLoss:
    template, what = fit_state.template, "Finding elements"
    require_calibration(template, what)
    assert template.energy is not None
    energies, units = template.energy_losses, axis_units(template.energy)
    if energies is None or units not in ("", *ELECTRONVOLTS):
        raise ValueError(
            f"{what} looks for EELS edges on an axis in eV, but these data are "
            f"{template.full_type or 'spectra'} in {units or 'no unit'}. Use `map` with a window on each "
            "side of a line as the `background`."
        )
    if len(energies) < LEAST_CHANNELS or not np.allclose(
        np.diff(energies), abs(energies[1] - energies[0]), rtol=1e-3
    ):
        raise ValueError(f"{what} needs {LEAST_CHANNELS} or more evenly spaced channels, in rising energy.")
    return CoreLoss.of(fit_state.cube, low_loss)


def microscope(metadata: Any, given: dict[str, float | None]) -> Microscope:
    """From the keywords, or else the metadata."""
    values = {
        name: metadata.get_item(key) if given[name] is None else given[name]
        for name, key in PARAMETERS.items()
    }
    if missing := [name for name, value in values.items() if value is None]:
        notes = "".join(
            f" {note}" for name in missing if (note := metadata.get_item(f"{PARAMETERS[name]}_note"))
        )
        raise ValueError(
            f"The cross-sections need {' and '.join(f'`{name}`' for name in missing)}, which the metadata "
            f"lack. Give the beam energy in keV, and the semi-angles in mrad.{notes}"
        )
    require_valid(values)
    return Microscope(*np.array(list(values.values()), float).tolist())


def require_valid(settings: dict[str, Any]) -> None:
    """Of any of the microscope's settings, by their keywords."""
    limits = dict(zip(PARAMETERS, (_BEAM_ENERGIES, (0, _APERTURES[1]), _APERTURES), strict=True))
    for name, value in settings.items():
        low, high = limits[name]
        if not isinstance(value, int | float | np.number) or not low <= value <= high:
            raise ValueError(
                f"`{name}` is {value!r}, but must be a number of "
                f"{'keV' if name == 'beam_energy' else 'mrad'} from {low:g} to {high:g}. Check its unit."
            )


def request_of(
    fit_state: FitState, elements: Any, cross_sections: CrossSections, signal_range: Any, width: Any
) -> Request:
    channels = None
    if signal_range is not None:
        channels = window_weights(fit_state.template.energies, signal_range)[0] > 0
    names, widths = _asked_for(fit_state, elements), _structure_widths(width)
    return Request(names, elements is not None, cross_sections, channels, widths, fit_state.channel_width)


def _structure_widths(width: Any) -> Sequence[StructureWidth]:
    if width is None:
        return STRUCTURE_WIDTHS
    if not isinstance(width, int | float | np.number) or not 0 <= width < np.inf:
        raise ValueError(f"`fine_structure_width` is in eV, and 0 or more; not {width!r}.")
    return [StructureWidth(float(width), float(width), 1.0)]


def _asked_for(fit_state: FitState, elements: str | Sequence[str] | None) -> list[str]:
    names = (
        fit_state.template.source.metadata.get_item("Sample.elements", ()) if elements is None else elements
    )
    if isinstance(names, str) or not np.iterable(names):
        names = [names]
    if elements is not None and not len(names := list(names)):
        raise ValueError(
            "No element was given. List some, such as ['C', 'N', 'O'], or None to have them found."
        )
    for name in names if elements is not None else ():
        shells_of(name)
    return list(dict.fromkeys(map(str, names)))
