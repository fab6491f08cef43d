"""Beam damage as a fit keeps it, its unit of dose, and the fit at any dose.

After the dose D, a pristine spectrum p has become

    p + Σⱼ fⱼ(D) · m Cⱼ,   with the composition m = [1, p] R.

`FitState.damage` is a dictionary of arrays, which a fit's file stores as it is. Doses are in visits to a
pixel, and single numbers are arrays of one.

    course         the scale and the power of the `DoseResponse`, whose terms are the fⱼ
    changes        (terms, 1 + materials, channels) the Cⱼ
    reading        (1 + channels, 1 + materials) R
    critical_dose  its value and its standard deviation
    curve          (3, steps) a dose, the fraction of the last change that was measured there, and its error
    spread         the σ in pixels over which a visit does harm
    last_dose      the greatest that any place received
    in_a_pass      the mean number of visits that a pixel gets in one pass
    shown_at       the dose at which the fit's spectra stand, if that is not zero
    pristine       in that case, its spectra at zero dose
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import constants

from .._io.readers.vendors import beam_current, pixel_time
from .._io.signal_calibration import SignalCalibration, pixel_size
from .._reconstruction.factors import Factors
from .._reconstruction.instrument.damage import Damage
from .._reconstruction.instrument.dose import DoseResponse
from .._reconstruction.instrument.scan_path import ScanPath
from .._utils.types import Array
from .state import FitState

_ANGSTROMS_IN_A_NM = 10


class Exposure(NamedTuple):
    """One visit to a pixel. Each number is NaN if the metadata do not give it."""

    current: float  # in A
    time: float  # in s
    area: float  # of the pixel, in Å²

    @classmethod
    def of(cls, template: SignalCalibration) -> "Exposure":
        sides = [_ANGSTROMS_IN_A_NM * abs(pixel_size(axis)) for axis in template.axes]
        return cls(
            current=constants.nano * (beam_current(template.source) or np.nan),
            time=pixel_time(template.source) or np.nan,
            area=sides[0] * sides[1] if len(sides) == 2 else np.nan,
        )

    @property
    def dose(self) -> float:
        """In electrons per Å²."""
        return self.current * self.time / constants.e / self.area


def damage_arrays(damage: Damage | None, scan_path: ScanPath) -> dict[str, Array]:
    """The `FitState.damage` of a law that was fitted to this scan; empty without one."""
    if damage is None:
        return {}
    usual_pass = np.median([len(rows) for rows in scan_path.rows_by_pass()])
    constant = np.arange(len(damage.to_composition)) == 0
    return {
        "course": np.array(damage.response),
        "changes": damage.changes,
        "reading": np.column_stack([constant, damage.to_composition]),
        "critical_dose": damage.critical_dose,
        "curve": damage.curve,
        "spread": np.array([damage.spread], float),
        "last_dose": np.array([damage.dose.max()], float),
        "in_a_pass": np.array([usual_pass / scan_path.grid_size]),
    }


def dose_unit(state: FitState) -> tuple[float, str]:
    """The unit in which the user is given doses: how much of it one stored unit is, and its name."""
    dose = Exposure.of(state.template).dose
    if np.isfinite(dose):
        return dose, "e/Å²"
    return 1 / float(state.damage["in_a_pass"][0]), "passes"


def mean_change(state: FitState, doses: Array) -> tuple[Array, Array]:
    """The pristine mean spectrum, and the (doses, channels) change that each dose makes to it."""
    factors = _pristine_factors(state)
    mean_coefficients = factors.coefficients.mean(axis=0)
    changes = _change_of_spectra(state.damage, factors.spectra, doses)
    return mean_coefficients @ factors.spectra, mean_coefficients @ changes


def after_dose(state: FitState, dose: float) -> FitState:
    """The fit of the sample after a dose."""
    factors = _pristine_factors(state)
    (change,) = _change_of_spectra(state.damage, factors.spectra, np.array([dose]))
    state = replace(state, stored=replace(factors, spectra=factors.spectra + change))
    # The record's probe holds values of the old cube.
    record = {name: value for name, value in state.record.items() if name != "probe"}
    return _mark_dose(replace(state, record=record), factors.spectra, dose)


def standing_at(state: FitState, dose: float) -> FitState:
    """Give a fit of spectra that had received a dose the pristine spectra that the law leads back to.

    The law says shown = P + M C, where M is the composition of the pristine spectra P. Reading the
    composition of both sides gives a small linear system for M.
    """
    assert isinstance(state.stored, Factors)
    damage = state.damage
    shown = state.stored.spectra
    (terms,) = DoseResponse(*damage["course"]).terms(np.array([dose]), len(damage["changes"]))
    change = np.tensordot(terms, damage["changes"], 1)
    system = np.eye(len(change)) + change @ damage["reading"][1:]
    composition = _composition(damage, shown) @ np.linalg.pinv(system)
    return _mark_dose(state, shown - composition @ change, dose)


def _mark_dose(state: FitState, pristine: Array, dose: float) -> FitState:
    """Note that the fit's spectra stand at `dose`, and what they were at none."""
    damage = state.damage | {"pristine": pristine, "shown_at": np.array([dose])}
    return replace(state, damage=damage, record=state.record | {"dose": dose * dose_unit(state)[0]})


def _pristine_factors(state: FitState) -> Factors:
    assert isinstance(state.stored, Factors)
    return replace(state.stored, spectra=state.damage.get("pristine", state.stored.spectra))


def _composition(damage: dict[str, Array], spectra: Array) -> Array:
    """[1, p] R for the spectra of `Factors`. Only the first, the offset, carries the constant."""
    constant = np.arange(len(spectra)) == 0
    return np.column_stack([constant, spectra]) @ damage["reading"]


def _change_of_spectra(damage: dict[str, Array], spectra: Array, doses: Array) -> Array:
    """(doses, spectra, channels) what each dose adds to the spectra of pristine `Factors`."""
    terms = DoseResponse(*damage["course"]).terms(doses, len(damage["changes"]))
    return np.einsum("dj,sm,jmc->dsc", terms, _composition(damage, spectra), damage["changes"], optimize=True)
