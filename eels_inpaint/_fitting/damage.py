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

The spectra of one spot along a time axis have the simpler law of `_reconstruction.spot_damage`. Their fit
keeps its time axis, so nothing is undone in it. Doses are in seconds if those are known, and else in spectra.
Beside `course`, `critical_dose`, `curve` and `last_dose`, it has

    spot_spectra   (2, channels) the pristine spectrum and the whole change
    rival_course, rival_spectra    the law whose critical dose is one σ higher
    in_seconds     1 if the doses are in seconds, or 0
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import constants

from .._io.readers.vendors import beam_current, pixel_time
from .._io.signal_calibration import SignalCalibration, axis_units, axis_values, index_axis, pixel_size
from .._reconstruction.factors import Factors
from .._reconstruction.few_spectra import keep_spectra
from .._reconstruction.instrument.damage import Damage
from .._reconstruction.instrument.dose import DoseResponse
from .._reconstruction.instrument.scan_path import ScanPath
from .._reconstruction.spot_damage import Law, find_spot_damage
from .._reconstruction.subspace.spectra import Spectra
from .._utils.types import Array
from .._utils.warnings import ReconstructionWarning, warn
from .record import describe_few_spectra
from .state import FitState

_ANGSTROMS_IN_A_NM = 10
_PROBE_AREA = "Acquisition_instrument.TEM.probe_area"  # in nm²
_SECONDS = {
    "ns": 1e-9,
    "us": 1e-6,
    "µs": 1e-6,
    "μs": 1e-6,
    "ms": 1e-3,
    "s": 1.0,
    "sec": 1.0,
    "min": 60.0,
    "h": 3600.0,
}
_NAMES_OF_TIME = ("time", "frame")  # Nion Swift calls the axis of a sequence "frame"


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
    if is_of_one_spot(state):
        return _spot_dose_unit(state)
    dose = Exposure.of(state.template).dose
    if np.isfinite(dose):
        return dose, "e/Å²"
    return 1 / float(state.damage["in_a_pass"][0]), "passes"


def mean_change(state: FitState, doses: Array) -> tuple[Array, Array]:
    """The pristine mean spectrum, and the (doses, channels) change that each dose makes to it."""
    if is_of_one_spot(state):
        law = _spot_law(state, "course", "spot_spectra")
        return law.spectra[0], law.at(doses) - law.spectra[0]
    factors = _pristine_factors(state)
    mean_coefficients = factors.coefficients.mean(axis=0)
    changes = _change_of_spectra(state.damage, factors.spectra, doses)
    return mean_coefficients @ factors.spectra, mean_coefficients @ changes


def after_dose(state: FitState, dose: float) -> FitState:
    """The fit of the sample after a dose."""
    if is_of_one_spot(state):
        return _spot_after_dose(state, dose)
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


# The spectra of one spot


def runs_along_time(template: SignalCalibration) -> bool:
    """Whether these are spectra along one axis, whose units or else whose name say that it is the time."""
    if len(template.axes) != 1 or template.energy is None:
        return False
    (axis,) = template.axes
    if axis_units(axis) in _SECONDS:
        return True
    return str(axis.get("name")).casefold() in _NAMES_OF_TIME and np.isnan(pixel_size(axis))


def spot_damage_arrays(template: SignalCalibration, mask: Array, spectra: Spectra) -> dict[str, Array]:
    """The `FitState.damage` of the spectra at the `mask` of a time axis; empty if they show none.

    The beam is taken to come on as the first spectrum starts, and to stay on.
    """
    (axis,) = template.axes
    times = axis_values(axis).astype(float)
    if len(times) < 2 or not np.ptp(times) > 0:
        return {}
    step = float(np.median(np.diff(np.unique(times))))
    seconds = _SECONDS.get(axis_units(axis)) or (pixel_time(template.source) or 0.0) / step
    dose = (times - times.min() + step / 2) * (seconds or 1 / step)
    found = find_spot_damage(spectra, dose[mask])
    if found is None:
        return {}
    warn(
        "The spectra change with the dose, so a mean over the whole time axis mixes the sample's states.",
        ReconstructionWarning,
        remedy="`fit.damage.at(0)` is the fit of the spectrum before the beam.",
        option="damage",
    )
    return {
        "course": np.array(found.law.response),
        "spot_spectra": found.law.spectra,
        "rival_course": np.array(found.rival.response),
        "rival_spectra": found.rival.spectra,
        "critical_dose": found.critical_dose,
        "curve": found.curve,
        "last_dose": np.array([dose[mask].max()]),
        "in_seconds": np.array([float(seconds > 0)]),
    }


def is_of_one_spot(state: FitState) -> bool:
    """Whether the fit's damage is that of the spectra of one spot."""
    return "spot_spectra" in state.damage


def _spot_dose_unit(state: FitState) -> tuple[float, str]:
    if not state.damage["in_seconds"][0]:
        return 1.0, "spectra"
    area = state.template.source.metadata.get_item(_PROBE_AREA)
    if isinstance(area, int | float | np.number) and area > 0:
        one_second = Exposure.of(state.template)._replace(time=1.0, area=float(area) * _ANGSTROMS_IN_A_NM**2)
        if np.isfinite(one_second.dose):
            return one_second.dose, "e/Å²"
    return 1.0, "s"


def _spot_law(state: FitState, course: str, spectra: str) -> Law:
    return Law(DoseResponse(*state.damage[course]), state.damage[spectra])


def _spot_after_dose(state: FitState, dose: float) -> FitState:
    """The fit of the one spectrum that the law gives, with its noise and the error of the critical dose."""
    spectrum = _spot_law(state, "course", "spot_spectra").at(np.array([dose]))
    by_rival = _spot_law(state, "rival_course", "rival_spectra").at(np.array([dose]))
    record = {
        name: state.record[name] for name in ("format_version", "method", "version", "options", "guided")
    }
    record |= describe_few_spectra(spectrum.shape[1]) | {"dose": dose * dose_unit(state)[0]}
    return FitState(
        template=replace(state.template, axes=[index_axis("x", 1)]),
        stored=keep_spectra(spectrum, shared_errors=by_rival - spectrum),
        mask=np.ones(1, bool),
        order=None,
        timed=True,
        record=record,
        traces={"time": np.arange(1)},
        dtype=state.dtype,
        lazy=False,
        damage=state.damage | {"shown_at": np.array([dose])},
    )
