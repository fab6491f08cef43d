"""The arguments of `Fit.references`, checked and handed to the chemistry."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from hyperspy.roi import BaseROI

from ..._analysis.fine_structure.references import MOST_REFERENCES, Reference
from ..._analysis.fine_structure.shares import (
    Choices,
    FittedRange,
    ReferenceFit,
    fit_references,
    region_reference,
)
from ..._analysis.low_loss import LowLoss, plural_scattering
from ..._fitting.state import FitState
from ..._fitting.windows import background_weights, one_window, require_calibration, require_spectra
from ..._io.readers.spectrum_files import read_spectrum
from ..._io.signal_calibration import SignalCalibration
from ..._utils.units import ELECTRONVOLTS
from .regions import region_weights


def reference_fit(
    fit_state: FitState,
    references: Any,
    window: Any,
    background: Any,
    low_loss: LowLoss | None,
    choices: Choices,
) -> ReferenceFit:
    template, given = require_spectra(fit_state.template), (choices.shift, choices.broadening)
    require_calibration(template, "`references`")
    if not isinstance(references, Mapping) or not 2 <= len(references) <= MOST_REFERENCES:
        raise ValueError(
            f"Give 2 to {MOST_REFERENCES} references by name, such as "
            f"{{'Mn2+': 'MnO.msa', 'Mn3+': spectrum}}."
        )
    if not all(
        size is None or (isinstance(size, int | float | np.number) and abs(size) < 1e3) for size in given
    ):
        raise ValueError(
            f"`shift` and `broadening` are numbers of eV, or None to have them found; not {given}."
        )
    energies, inside = fit_state.cube.energies, one_window(template.energies, window)
    if not np.allclose(np.diff(energies), abs(energies[1] - energies[0]), rtol=1e-3):
        raise ValueError("`references` needs evenly spaced channels, in rising energy.")
    if inside.sum() < len(references) + 4:
        raise ValueError(
            f"{len(references)} references need a window of {len(references) + 4} channels or more. Widen it."
        )
    windows = FittedRange(fit_state.cube, inside, background_weights(template, inside, background))
    if low_loss is not None:
        low_loss.warn_if_doubtful()
    plural = plural_scattering(low_loss, fit_state.mask.size)
    read = {
        name: region_reference(region_weights(template, source), windows, plural)
        if _is_region(source)
        else _read(source, name, template)
        for name, source in references.items()
    }
    return fit_references(read, windows, plural, choices)


def _is_region(source: Any) -> bool:
    values = source.data if hasattr(source, "axes_manager") else source
    return isinstance(source, BaseROI) or getattr(values, "dtype", None) == np.bool_


def _read(source: Any, name: str, template: SignalCalibration) -> Reference:
    """Without a unit of its own, it has that of the fit."""
    energies, values, unit = read_spectrum(source, f"The reference {name!r}", str(name))
    return Reference(energies * ELECTRONVOLTS.get(unit, template.electronvolts), values)
