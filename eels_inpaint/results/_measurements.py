"""The measurements that a fit and a region share: counts, a peak's position, a ratio and the thickness.

Each function checks the user's arguments, hands arrays to `_analysis`, and has its `Subject` present the
result.
"""

from numbers import Real
from typing import Any, NamedTuple

import exspy
import numpy as np
from hyperspy.signal import BaseSignal

from .._analysis.background import removal_for
from .._analysis.fine_structure.peaks import Smoothing, peak_positions, ratio_of
from .._analysis.low_loss import LowLoss
from .._fitting.low_loss import analyse_low_loss
from .._fitting.state import FitState
from .._fitting.windows import (
    Window,
    Windows,
    background_weights,
    one_window,
    require_spectra,
    window_bounds,
    window_record,
    window_weights,
)
from .._io.signal_calibration import SignalCalibration, axis_dicts, index_axis
from .._utils.estimate import Estimate, Measurement, Value
from .._utils.types import Array
from ._element_arguments import microscope
from ._estimates import as_estimate
from ._low_loss_argument import LowLossLike, low_loss_for
from ._subjects import Description, EveryPixel, Preparation, RegionMean, Result, Spectra, Subject

#: The least that the smoothing kernel of a peak spans.
_LEAST_PEAK_CHANNELS = 5
#: A dark offset is mentioned if it is this fraction of the counts. It then changes t/λ by about as much.
_NOTABLE_DARK_FRACTION = 0.001
#: In g/cm³. No solid is denser than osmium, at 22.6, so a larger number is in another unit.
_MOST_DENSITY = 25.0
# The relative standard deviations that are assumed for a mean free path: one that the user gives without an
# error, and one from the density alone, which knows nothing of the composition. We have measured neither.
_GIVEN_PATH_RELATIVE_STD = 0.1
_ESTIMATED_PATH_RELATIVE_STD = 0.2


def measure_counts(subject: Subject[Result], window: Window, preparation: Preparation) -> Result:
    """The counts in one window."""
    weights = one_window(subject.template.energies, window)
    spectra = Spectra(subject, weights[None], preparation, measures_shape=False)
    record = window_record(subject.template, window, preparation.background) | spectra.record
    title = "counts" if subject.fit_state.mask.size == 1 else "map"
    return subject.present(spectra.net.counts_in(weights), Description(title, record))


def map_counts(subject: EveryPixel, windows: Windows, preparation: Preparation) -> Estimate:
    """The map of the counts in one window, or the stack of those maps for a list of windows."""
    bounds = window_bounds(windows)
    if bounds.ndim == 1:
        return measure_counts(subject, bounds.tolist(), preparation)
    window_weights(subject.template.energies, windows)  # so that a bad window is refused before any work
    maps = [measure_counts(subject, window, preparation) for window in bounds.tolist()]
    return Estimate(*(_stack(subject.template, signals, bounds) for signals in zip(*maps, strict=True)))


def measure_peak(subject: Subject[Result], window: Window, preparation: Preparation) -> Result:
    """The position of the highest peak in a window. A region is smoothed as the map is."""
    template = subject.template
    weights = one_window(template.energies, window)
    if weights.sum() < _LEAST_PEAK_CHANNELS:
        raise ValueError(f"A peak needs a window of {_LEAST_PEAK_CHANNELS} channels or more. Widen it.")
    spectra = Spectra(subject, weights[None], preparation, measures_shape=True)
    position = peak_positions(spectra.net, Smoothing.for_window(spectra.of_map, weights), template.energies)
    record = window_record(template, window, preparation.background) | spectra.record
    label = f"Position ({record['units']})".removesuffix(" ()")
    return subject.present_position(
        position, Description("peak", record, label, "no peak in this window"), spectra
    )


def measure_ratio(
    subject: Subject[Result], numerator: Window, denominator: Window, preparation: Preparation
) -> Result:
    """The counts in one window over those in another."""
    template = subject.template
    windows = np.array([one_window(template.energies, window) for window in (numerator, denominator)])
    spectra = Spectra(subject, windows, preparation, measures_shape=True)
    top, bottom = (spectra.net.counts_in(window) for window in windows)
    record = window_record(template, numerator, preparation.background) | spectra.record
    record["denominator"] = window_bounds(denominator)
    description = Description("ratio", record, "Ratio", "too few counts in the second window")
    return subject.present(ratio_of(top, bottom), description, importance=bottom.values)


def mean_spectrum(fit_state: FitState, region: Array, preparation: Preparation) -> Estimate:
    """The fit's mean spectrum over a region with these (pixels,) weights."""
    template = require_spectra(fit_state.template)
    cube = fit_state.cube
    spectrum = cube.means(region[None])[0]
    no_window = np.zeros(len(spectrum))
    background_windows = background_weights(template, no_window, preparation.background)
    title = "mean spectrum"
    if preparation.asks_for_deconvolution:
        spectrum, std = _deconvolve_mean(fit_state, region, background_windows, preparation)
        title = "mean spectrum without plural scattering"
    elif len(background_windows):
        removal = removal_for(cube.energies, spectrum, no_window, background_windows)
        spectrum = removal.subtract_from(spectrum[None])[0]
        std = cube.spectrum_standard_deviations(region, (removal.fitting, removal.shapes))
        std = None if std is None else std * removal.holds
    else:
        std = cube.spectrum_standard_deviations(region)
    if fit_state.errors_were_dropped:
        std = np.full(len(spectrum), np.nan)

    def as_signal(values: Array, name: str) -> BaseSignal:
        axes = [template.energy or {}]
        return template.signal(values.astype(fit_state.dtype), [], axes, template.full_type, name)

    std_signal = None if std is None else as_signal(std, f"{title} standard deviation")
    return Estimate(as_signal(spectrum, title), std_signal)


def _deconvolve_mean(
    fit_state: FitState, region: Array, background_windows: Array, preparation: Preparation
) -> tuple[Array, Array | None]:
    """(channels,) a region's single-scattering spectrum, and its standard deviation."""
    cube = fit_state.cube
    has_signal = background_windows.sum(axis=0) == 0
    if len(background_windows) == 1:
        has_signal &= cube.energies > cube.energies[background_windows[0] > 0].max()
    if not has_signal.any():
        raise ValueError("The background window leaves no channel to deconvolve. Move it before the edge.")
    windows = has_signal[None].astype(float)
    net = Spectra(RegionMean(fit_state, region), windows, preparation, measures_shape=False).net
    assert net.deconvolution is not None
    matrix = net.as_matrix()
    spectrum = matrix @ (cube.means(region[None])[0] - net.deconvolution.dark_offset)
    # The matrix is a multiple of the identity, less a smooth part. The cube gives errors in that form.
    gain = np.diag(matrix).max()
    identity = np.eye(len(matrix))
    std = cube.spectrum_standard_deviations(region, (identity - matrix / gain, identity))
    return spectrum, None if std is None else np.where(matrix.any(axis=1), gain * std, 0)


def microscope_settings(
    beam_energy: float | None, convergence_angle: float | None, collection_angle: float | None
) -> dict[str, float | None]:
    """Gather the keywords that override the microscope's settings in the metadata."""
    return {
        "beam_energy": beam_energy,
        "convergence_angle": convergence_angle,
        "collection_angle": collection_angle,
    }


class MeanFreePath(NamedTuple):
    """The inelastic mean free path λ at the microscope's settings, which turns t/λ into nm."""

    length: float  #: in nm
    relative_std: float = _GIVEN_PATH_RELATIVE_STD

    @classmethod
    def from_density(
        cls, density: float, beam_energy: float, convergence_angle: float, collection_angle: float
    ) -> "MeanFreePath":
        """Estimate it from a density in g/cm³, a beam energy in keV, and semi-angles in mrad.

        This is exspy's form of the formula of Iakoubovskii et al., Microscopy Research and Technique 71, 626
        (2008). Narrow angles collect fewer of the scattered electrons, and so lengthen λ.
        """
        formulas = exspy.utils.eels
        at_wide_angles = formulas.iMFP_Iakoubovskii(density, beam_energy)
        factor = formulas.iMFP_angular_correction(density, beam_energy, convergence_angle, collection_angle)
        return cls(float(at_wide_angles * factor), _ESTIMATED_PATH_RELATIVE_STD)


class ThicknessScale(NamedTuple):
    """The user's options that turn t/λ into nm."""

    mean_free_path: float | tuple[float, float] | None
    density: float | None
    settings: dict[str, float | None]  #: by their keywords

    def resolve(self, fit_state: FitState) -> MeanFreePath | None:
        """The mean free path, or None if the thickness stays relative."""
        if self.density is None and any(value is not None for value in self.settings.values()):
            raise ValueError("The microscope's settings serve only with `density`. Give that too.")
        if self.density is None:
            return None if self.mean_free_path is None else self._given_path()
        if self.mean_free_path is not None:
            raise ValueError("Give either `mean_free_path` or `density`, and not both.")
        if not (_is_number(self.density) and 0 < self.density <= _MOST_DENSITY):
            raise ValueError(
                f"`density` is in g/cm³, above 0 and up to {_MOST_DENSITY:g}; not {self.density!r}."
            )
        used = microscope(fit_state.template.source.metadata, self.settings)
        return MeanFreePath.from_density(
            float(self.density), used.beam_energy, used.convergence_angle, used.collection_angle
        )

    def _given_path(self) -> MeanFreePath:
        match self.mean_free_path:
            case (length, std) if _is_number(length) and _is_number(std) and length > 0 and std >= 0:
                return MeanFreePath(float(length), std / length)
            case length if _is_number(length) and length > 0:  # type: ignore[operator]
                return MeanFreePath(float(length))  # type: ignore[arg-type]
        raise ValueError(
            "`mean_free_path` is a positive number of nm, or that and its standard deviation as a pair; not "
            f"{self.mean_free_path!r}."
        )


def map_thickness(fit_state: FitState, given: LowLossLike, scale: ThicknessScale) -> Estimate:
    """The map of t/λ, or of t in nm."""
    path = scale.resolve(fit_state)
    low_loss = _checked_low_loss(fit_state, given)
    values, std = low_loss.thickness_map()
    record: dict[str, Any] = {
        "dark_offset": low_loss.dark_offset.counts,
        "caution": _dark_offset_note(low_loss) or None,
    }
    if path is None:
        return as_estimate(fit_state, (values, std), "thickness", record, "t/λ")
    record |= {"mean_free_path": path.length, "density": scale.density, "systematic": path.relative_std}
    in_nm = (values * path.length, None if std is None else std * path.length)
    return as_estimate(fit_state, in_nm, "thickness", record, "Thickness (nm)")


def region_thickness(
    fit_state: FitState, region: Array, given: LowLossLike, scale: ThicknessScale
) -> Value | Measurement:
    """t/λ of the mean spectrum of a region with these (pixels,) weights, or t in nm."""
    path = scale.resolve(fit_state)
    low_loss = _checked_low_loss(fit_state, given)
    value, std = low_loss.region_thickness(region)
    note = _dark_offset_note(low_loss)
    if path is None:
        return Value(value, std)._with_note(note)
    thickness = value * path.length
    measurement = Measurement(thickness, std * path.length, abs(thickness) * path.relative_std)
    return measurement._with_note(f"In nm. {note}".strip())


def _checked_low_loss(fit_state: FitState, given: LowLossLike) -> LowLoss:
    # If there is no low loss at all, `analyse_low_loss` says what is lacking.
    low_loss = low_loss_for(fit_state, given) or analyse_low_loss(fit_state)
    low_loss.warn_if_doubtful()
    return low_loss


def _dark_offset_note(low_loss: LowLoss) -> str:
    offset = low_loss.dark_offset
    if abs(offset.fraction) < _NOTABLE_DARK_FRACTION:
        return ""
    return f"A dark offset of {offset.counts:.3g} in each channel was taken off, which exspy does not do."


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and bool(np.isfinite(float(value)))


def _stack(
    template: SignalCalibration, maps: tuple[BaseSignal | None, ...], bounds: Array
) -> BaseSignal | None:
    """Join the maps of several windows along a new navigation axis."""
    first = maps[0]
    if first is None:
        return None
    data = np.array([signal.data for signal in maps if signal is not None])
    axes = axis_dicts(first.axes_manager.signal_axes)
    stack = template.signal(data, [index_axis("window", len(data))], axes, "")
    stack.metadata.General.title = first.metadata.General.title
    stack.metadata.add_dictionary({"Map": first.metadata.Map.as_dictionary() | {"window": bounds}})
    return stack
