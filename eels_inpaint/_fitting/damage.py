"""Beam damage as a fit keeps it, its unit of dose, and the fit at any dose."""

from dataclasses import replace

import numpy as np
from scipy import constants

from .._io.signal_calibration import SignalCalibration, pixel_size
from .._reconstruction.factors import Factors
from .._reconstruction.instrument.damage import Damage
from .._reconstruction.instrument.dose import DoseResponse
from .._reconstruction.instrument.scan_path import ScanPath
from .._utils.types import Array
from .instrument_traces import pixel_time
from .state import FitState

_CURRENT = "Acquisition_instrument.TEM.beam_current"  # in nA


def damage_arrays(damage: Damage | None, scan_path: ScanPath) -> dict[str, Array]:
    """Doses are in visits to a pixel."""
    if damage is None:
        return {}
    usual_pass = np.median([len(rows) for rows in scan_path.rows_by_pass()])
    numbers = {
        "spread": damage.spread,
        "last_dose": damage.dose.max(),
        "in_a_pass": usual_pass / np.prod(scan_path.shape),
    }
    arrays = {name: getattr(damage, name) for name in ("changes", "critical_dose", "curve")}
    arrays["course"] = np.array(damage.response)
    # An empty array cannot be stored.
    arrays["reading"] = np.column_stack([np.arange(len(damage.to_composition)) == 0, damage.to_composition])
    return arrays | {name: np.array([value], float) for name, value in numbers.items()}


def beam_of(template: SignalCalibration) -> tuple[float, float, float]:
    """The current in A, the time at a pixel in s, and its area in Å². Each is NaN if it is not known."""
    current = template.source.metadata.get_item(_CURRENT)
    is_known = isinstance(current, int | float | np.number) and current > 0
    area = (
        np.prod([10 * abs(pixel_size(axis)) for axis in template.axes]) if len(template.axes) == 2 else np.nan
    )
    return 1e-9 * current if is_known else np.nan, pixel_time(template.source) or np.nan, float(area)


def dose_unit(fit_state: FitState) -> tuple[float, str]:
    """What one visit to each pixel is in that unit, and its name."""
    current, time, area = beam_of(fit_state.template)
    if np.isfinite(electrons := current * time / constants.e / area):
        return electrons, "e/Å²"
    return 1 / float(fit_state.damage["in_a_pass"][0]), "passes"


def changes_of(damage: dict[str, Array], spectra: Array, doses: Array) -> Array:
    """(doses, spectra, channels) what these add to the `spectra` of pristine `Factors`."""
    make_up = np.column_stack([np.arange(len(spectra)) == 0, spectra]) @ damage["reading"]
    shapes = DoseResponse(*damage["course"]).terms(doses, len(damage["changes"]))
    return np.einsum("dl,sm,lmc->dsc", shapes, make_up, damage["changes"], optimize=True)


def pristine_factors(fit_state: FitState) -> Factors:
    assert isinstance(fit_state.stored, Factors)
    return replace(fit_state.stored, spectra=fit_state.damage.get("pristine", fit_state.stored.spectra))


def mean_change(fit_state: FitState, doses: Array) -> tuple[Array, Array]:
    """The pristine mean spectrum, and what each dose adds to it."""
    factors = pristine_factors(fit_state)
    mean = factors.coefficients.mean(axis=0)
    return mean @ factors.spectra, mean @ changes_of(fit_state.damage, factors.spectra, doses)


def standing_at(fit_state: FitState, dose: float) -> FitState:
    """For a fit of spectra that had this dose. It is given the pristine ones that the law leads back to.

    The law says shown = P + M C, where M = [e₀, P] R is the composition of the pristine spectra P. Multiplied
    by R, that is a small linear system for M.
    """
    assert isinstance(fit_state.stored, Factors)
    damage, shown = fit_state.damage, fit_state.stored.spectra
    terms = DoseResponse(*damage["course"]).terms(np.array([dose]), len(damage["changes"]))[0]
    change = np.tensordot(terms, damage["changes"], 1)
    reading = damage["reading"]
    shown_composition = np.column_stack([np.arange(len(shown)) == 0, shown]) @ reading
    composition = shown_composition @ np.linalg.pinv(np.eye(len(change)) + change @ reading[1:])
    damage = damage | {"pristine": shown - composition @ change, "shown_at": np.array([dose])}
    return replace(
        fit_state, damage=damage, record=fit_state.record | {"dose": dose * dose_unit(fit_state)[0]}
    )


def after_dose(fit_state: FitState, dose: float) -> FitState:
    factors = pristine_factors(fit_state)
    (change,) = changes_of(fit_state.damage, factors.spectra, np.array([dose]))
    damage = fit_state.damage | {"pristine": factors.spectra, "shown_at": np.array([dose])}
    stored = replace(factors, spectra=factors.spectra + change)
    record = fit_state.record | {"dose": dose * dose_unit(fit_state)[0], "probe": None}
    return replace(
        fit_state, stored=stored, damage=damage, record={k: v for k, v in record.items() if v is not None}
    )
