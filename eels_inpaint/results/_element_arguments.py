"""Check the arguments of `Fit.edges` and `Fit.elements`, and turn them into a request to the analysis."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._analysis.cross_sections.bethe import Microscope
from .._analysis.cross_sections.shells import shells_of
from .._analysis.cross_sections.tables import CrossSections
from .._analysis.edge_detection.core_loss import LEAST_CHANNELS, CoreLoss
from .._analysis.low_loss import LowLoss
from .._analysis.quantification.amounts import Request
from .._analysis.quantification.model import STRUCTURE_WIDTHS
from .._analysis.quantification.segment import StructureWidth
from .._fitting.state import FitState
from .._fitting.windows import require_calibration, window_weights
from .._io.signal_calibration import PARAMETERS, axis_units
from .._utils.units import ELECTRONVOLTS

if TYPE_CHECKING:
    from hyperspy.misc.utils import DictionaryTreeBrowser

# The least value, the greatest value and the unit of each setting. The limits are wider than any
# microscope's, and are there to catch a value in eV or in radians.
_LIMITS = {
    "beam_energy": (5, 3000, "keV"),
    "convergence_angle": (0, 500, "mrad"),
    "collection_angle": (0.25, 500, "mrad"),
}


def core_loss(fit_state: FitState, low_loss: LowLoss | None) -> CoreLoss:
    """A fit as core-loss spectra. A ValueError says why other data are not."""
    template = fit_state.template
    require_calibration(template, "Finding elements")
    assert template.energy is not None
    energies = template.energy_losses
    units = axis_units(template.energy)
    if energies is None or units not in ("", *ELECTRONVOLTS):
        raise ValueError(
            "Finding elements looks for EELS edges on an axis in eV, but these data are "
            f"{template.full_type or 'spectra'} in {units or 'no unit'}. Use `map` with a window on each "
            "side of a line as the `background`."
        )
    steps = np.diff(energies)
    if len(energies) < LEAST_CHANNELS or not np.allclose(steps, abs(steps[0]), rtol=1e-3):
        raise ValueError(
            f"Finding elements needs {LEAST_CHANNELS} or more evenly spaced channels, in rising energy."
        )
    return CoreLoss.of(fit_state.cube, low_loss)


def microscope(metadata: "DictionaryTreeBrowser", given: dict[str, float | None]) -> Microscope:
    """The microscope's settings: those that are `given` by their keywords, and the rest from the metadata."""
    values: dict[str, Any] = {}
    for name, key in PARAMETERS.items():
        values[name] = metadata.get_item(key) if given[name] is None else given[name]
    missing = [name for name, value in values.items() if value is None]
    if missing:
        keywords = " and ".join(f"`{name}`" for name in missing)
        text = (
            f"This needs {keywords}, which the metadata lack. Give the beam energy in keV, and the "
            "semi-angles in mrad."
        )
        # A reader leaves a note where a file has a value that cannot be trusted.
        notes = [metadata.get_item(f"{PARAMETERS[name]}_note") for name in missing]
        raise ValueError(" ".join([text, *filter(None, notes)]))
    require_valid(values)
    return Microscope(**{name: float(value) for name, value in values.items()})


def require_valid(settings: Mapping[str, object]) -> None:
    """Check any of the microscope's settings, which are given by their keywords."""
    for name, value in settings.items():
        least, greatest, unit = _LIMITS[name]
        if not isinstance(value, int | float | np.number) or not least <= value <= greatest:
            raise ValueError(
                f"`{name}` is {value!r}, but must be a number of {unit} from {least:g} to {greatest:g}. "
                "Check its unit."
            )


def request_of(
    fit_state: FitState,
    elements: str | Sequence[str] | None,
    cross_sections: CrossSections,
    signal_range: Any,
    fine_structure_width: float | None,
) -> Request:
    """The other arguments of `Fit.elements`. Only elements that the user lists must all be measurable."""
    channels = None
    if signal_range is not None:
        channels = window_weights(fit_state.template.energies, signal_range)[0] > 0
    if elements is None:
        symbols = _as_list(fit_state.template.source.metadata.get_item("Sample.elements", ()))
    else:
        symbols = _as_list(elements)
        _require_symbols(symbols)
    return Request(
        elements=list(dict.fromkeys(map(str, symbols))),
        is_strict=elements is not None,
        cross_sections=cross_sections,
        channels=channels,
        widths=_structure_widths(fine_structure_width),
        channel_width=fit_state.channel_width,
    )


def _as_list(symbols: str | Sequence[str]) -> list[object]:
    return [symbols] if isinstance(symbols, str) or not np.iterable(symbols) else list(symbols)


def _require_symbols(symbols: list[object]) -> None:
    if not symbols:
        raise ValueError(
            "No element was given. List some, such as ['C', 'N', 'O'], or None to have them found."
        )
    for symbol in symbols:
        shells_of(symbol)


def _structure_widths(width: float | None) -> Sequence[StructureWidth]:
    if width is None:
        return STRUCTURE_WIDTHS
    if not isinstance(width, int | float | np.number) or not 0 <= width < np.inf:
        raise ValueError(f"`fine_structure_width` is in eV, and 0 or more; not {width!r}.")
    return [StructureWidth(float(width), float(width), most_fraction=1.0)]
