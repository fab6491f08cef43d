"""The low-loss spectra of a map: the thickness of each pixel, and how it spreads a core-loss edge.

Inelastic scattering follows Poisson's law, so the zero-loss peak holds the fraction exp(-t/λ) of the
electrons, where t is the thickness and λ the inelastic mean free path. The log-ratio method is

    t/λ = ln(I_total / I_zero_loss) + tail.

Both intensities are sums over channels, less the detector's dark offset. The tail is for the electrons that
lost more energy than the spectrum holds. It is extrapolated by a power law (see `plural_scattering`).

The spectra themselves are kept only as mean spectra at a few thicknesses, the nodes. A pixel's plural
scattering is interpolated linearly between the nodes on each side of its thickness.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._reconstruction.cube import FittedCube, LinearFunctional
from .._reconstruction.instrument.zero_loss import Peak, first_peak
from .._utils.threads import single_threaded_blas
from .._utils.types import Array
from .._utils.warnings import Caution, ReconstructionWarning, warn
from .background import interpolation_weights
from .plural_scattering import PluralScattering, SingleScattering, elastic_end
from .propagation import Quantity

#: More nodes interpolate more closely, but each has a noisier spectrum and costs a Fourier transform.
_NODE_COUNT = 7
#: One node serves for a map whose t/λ varies by less than this.
_UNIFORM_THICKNESS = 0.01
#: The zero-loss peak is looked for in this many measured spectra, to see its drift and any clipping.
_INSPECTED_SPECTRA = 400
#: Of those, spectra with less than this fraction of the mean counts are too dim to judge.
_LEAST_INSPECTED_COUNTS = 0.2
#: A pixel with less than this fraction of the mean counts had no beam, and has no thickness.
_LEAST_COUNTS = 0.02
#: The relative standard deviation given to the extrapolated tail, whose exponent is assumed.
_TAIL_RELATIVE_STD = 0.25

# A Gaussian is within 3 % of its top over a fifth of its FWHM. A peak that is so over 35 % is clipped.
_FLAT_LEVEL = 0.97
_FLAT_WIDTH = 0.35
# A saturated detector also shows as peaks of one height (to 0.3 %) in over a quarter of the spectra, though
# the areas of those peaks vary (by over 2 %).
_SAME_HEIGHT = 0.003
_LEAST_FRACTION_AT_ONE_HEIGHT = 0.25
_LEAST_AREA_VARIATION = 0.02

# Past these limits there is a warning. They are judgements of what matters in practice.
_MOST_ZERO_LOSS_ENERGY = 5.0  # eV. Further from 0, the peak may be a plasmon
_MOST_CLIPPED_FRACTION = 0.05  # of the spectra
_NEGLIGIBLE_THICKNESS = 0.05  # an error in t/λ under this is never worth a warning
_MOST_OVERLAP = 0.1  # of t/λ, that depends on where the zero-loss peak is taken to end
_MOST_EXTRAPOLATED = 0.15  # of t/λ


class ZeroLossChecks(NamedTuple):
    """What shows whether the zero-loss peak can be trusted."""

    energy: float  #: where the peak lies on the energy axis, in eV
    clipped_fraction: float  #: of the spectra, in which the detector saturated
    overlap: float  #: the part of t/λ that depends on where the peak is taken to end


class DarkOffset(NamedTuple):
    """What the detector reads without electrons. It is taken off before the log-ratio."""

    counts: float = 0.0  #: in each channel
    fraction: float = 0.0  #: its sum over the channels, over the mean I_total


@dataclass(frozen=True, eq=False)
class LowLoss:
    """What is kept of a low-loss signal. The fields that may be None are missing from old files."""

    #: (pixels,) ln(I_total / I_zero_loss), without the tail. NaN where there was no beam.
    log_ratio: Array
    #: (nodes,) the rising log-ratios at which `spectra` are kept.
    nodes: Array
    #: (nodes, channels) the mean spectrum of the pixels near each node, of unit sum.
    spectra: Array
    #: (channels,) in eV from the zero-loss peak.
    losses: Array
    #: (pixels,) None also if the method of the fit gives no errors.
    log_ratio_std: Array | None = None
    #: (pixels,) I_total. None also if the pixels were interpolated from another grid.
    total_counts: Array | None = None
    #: (2, pixels) the measured less the fitted log-ratio, and its noise's standard deviation. NaN in gaps.
    residuals: Array | None = None
    checks: ZeroLossChecks | None = None
    #: Of each spectrum, in seconds. NaN if it is not known.
    exposure: float = np.nan
    dark_offset: DarkOffset = DarkOffset()  # noqa: RUF009, since it is immutable
    #: The number of channels up to the end of the zero-loss peak. It is not kept in a file.
    elastic_channels: int = 0

    @classmethod
    @single_threaded_blas()
    def from_cube(cls, cube: FittedCube, peak: Peak) -> "LowLoss":
        """Analyse a cube whose mean spectrum has this zero-loss peak."""
        energies = cube.energies
        dark_offset = _estimate_dark_offset(cube.mean_spectrum, peak)
        mean_spectrum = cube.mean_spectrum - dark_offset
        inspected, peaks = _inspect_spectra(cube, dark_offset)

        # Where the peak drifts, the mean spectrum has minima between its places. So the end of the peak is
        # sought after the last of those places.
        tops = [each.top for each in peaks] or [peak.top]
        first_top, last_top = np.quantile(tops, [0.02, 0.98]).astype(int).tolist()
        end = elastic_end(mean_spectrum, Peak(last_top, peak.width), float(energies[1] - energies[0]))
        is_elastic = np.arange(len(energies)) <= end

        weights = np.array([np.ones(len(energies)), is_elastic])
        sums = cube.sums(weights) - dark_offset * weights.sum(axis=1)
        has_no_beam = (sums[:, 0] < _LEAST_COUNTS * mean_spectrum.sum()) | (sums[:, 1] <= 0)
        sums[has_no_beam] = np.nan
        total, elastic = sums.T
        jacobian = LinearFunctional(weights, [1, -1] / sums)
        log_ratio = Quantity(cube, np.log(total / elastic), jacobian).corrected_by_residuals()

        nodes, pixel_weights = _choose_nodes(log_ratio.values)
        pixel_weights /= np.nan_to_num(total, nan=1.0)
        spectra = cube.means(pixel_weights) - dark_offset * pixel_weights.sum(axis=1, keepdims=True)

        centre = float(np.average(energies, weights=mean_spectrum.clip(0) ** 2 * is_elastic))
        # The end of the peak is uncertain by half its width, or half its drift if that is more.
        doubtful_channels = max(peak.width, last_top - first_top) / 2
        overlap = mean_spectrum[end] * doubtful_channels / mean_spectrum[is_elastic].sum()
        return cls(
            log_ratio=log_ratio.values,
            nodes=nodes,
            spectra=spectra,
            losses=energies - centre,
            log_ratio_std=log_ratio.standard_deviations(),
            total_counts=total,
            residuals=_remaining_residuals(log_ratio),
            checks=ZeroLossChecks(centre, _clipped_fraction(inspected, peaks), float(overlap)),
            dark_offset=DarkOffset(dark_offset, float(dark_offset * len(energies) / mean_spectrum.sum())),
            elastic_channels=end + 1,
        )

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "LowLoss | None":
        """Read what `to_arrays` gave, in this release or an earlier one. None if there are no arrays."""
        if not arrays:
            return None
        return cls(
            log_ratio=arrays["thickness"],
            nodes=arrays["nodes"],
            spectra=arrays["spectra"],
            losses=arrays["losses"],
            checks=ZeroLossChecks(*arrays["doubts"].tolist()) if "doubts" in arrays else None,
            exposure=float(arrays["exposure"][0]) if "exposure" in arrays else np.nan,
            dark_offset=DarkOffset(*arrays.get("dark_offset", np.zeros(2)).tolist()),
            log_ratio_std=arrays.get("thickness_std"),
            total_counts=arrays.get("beam"),
            residuals=arrays.get("misses"),
        )

    def to_arrays(self) -> dict[str, Array]:
        """The fields, by their names in a fit's file."""
        arrays = {
            "thickness": self.log_ratio,
            "nodes": self.nodes,
            "spectra": self.spectra,
            "losses": self.losses,
            "doubts": None if self.checks is None else np.array(self.checks),
            "exposure": np.array([self.exposure]),
            "dark_offset": np.array(self.dark_offset),
            "thickness_std": self.log_ratio_std,
            "beam": self.total_counts,
            "misses": self.residuals,
        }
        return {name: array for name, array in arrays.items() if array is not None}

    def with_pixels(self, log_ratio: Array, log_ratio_std: Array | None = None) -> "LowLoss":
        """This low loss at other pixels, such as means or interpolations of its own.

        The counts and the residuals belong to single pixels, and so are dropped.
        """
        return replace(
            self, log_ratio=log_ratio, log_ratio_std=log_ratio_std, total_counts=None, residuals=None
        )

    @cached_property
    def single_scattering(self) -> tuple[SingleScattering, ...]:
        """The single-scattering distribution at each node."""
        return tuple(
            SingleScattering.of(self.losses, spectrum, node)
            for spectrum, node in zip(self.spectra, self.nodes, strict=True)
        )

    @cached_property
    def plural(self) -> PluralScattering:
        """Each pixel's plural scattering. A pixel without a beam counts as the thinnest."""
        return PluralScattering(
            self.single_scattering, interpolation_weights(np.nan_to_num(self.log_ratio), self.nodes)
        )

    @cached_property
    def tail(self) -> Array:
        """(pixels,) what the log-ratio lacks of t/λ, because the spectra end."""
        fractions_in_range = [
            single.kernel(single.step, len(single.probabilities), 1).sum()
            for single in self.single_scattering
        ]
        return np.interp(self.log_ratio, self.nodes, -np.log(fractions_in_range))

    @property
    def incident_counts(self) -> Array | None:
        """(pixels,) I_total, with the electrons that were scattered past the end of the spectra."""
        return None if self.total_counts is None else self.total_counts * np.exp(self.tail)

    def thickness_map(self) -> tuple[Array, Array | None]:
        """(pixels,) t/λ, and its standard deviation."""
        thickness = self.log_ratio + self.tail
        if self.log_ratio_std is None:
            return thickness, None
        return thickness, np.hypot(self.log_ratio_std, _TAIL_RELATIVE_STD * self.tail)

    def region_thickness(self, region: Array) -> tuple[float, float]:
        """t/λ of the mean spectrum of a region with these (pixels,) weights, and its standard deviation.

        The mean residual of the region's measured pixels is added, which removes any bias of the fit.
        """
        inside = (region > 0) & np.isfinite(self.log_ratio)
        if not inside.any():
            return np.nan, np.nan
        total = region[inside] if self.total_counts is None else (region * self.total_counts)[inside]
        elastic = total * np.exp(-self.log_ratio[inside])
        tail = np.average(self.tail[inside], weights=total)
        thickness = np.log(total.sum() / elastic.sum()) + tail
        tail_variance = (_TAIL_RELATIVE_STD * tail) ** 2
        std = np.full(len(total), np.nan) if self.log_ratio_std is None else self.log_ratio_std[inside]

        if self.residuals is None or not np.isfinite(self.residuals[0, inside]).any():
            # Nothing shows how far the pixels' errors cancel, so they are taken to be fully correlated.
            return float(thickness), float(np.sqrt(np.average(std, weights=elastic) ** 2 + tail_variance))

        is_measured = np.isfinite(self.residuals[0, inside])
        residuals, noise_std = self.residuals[:, inside][:, is_measured]
        weights = elastic[is_measured] / elastic[is_measured].sum()
        mean_residual = weights @ residuals
        noise_variance = max(weights**2 @ noise_std**2, weights**2 @ (residuals - mean_residual) ** 2)
        # The gaps around one measurement err together, so there are as many independent errors as those.
        gap_variance = np.average(std * ~is_measured, weights=elastic) ** 2 / is_measured.sum()
        return float(thickness + mean_residual), float(np.sqrt(noise_variance + gap_variance + tail_variance))

    def warn_if_doubtful(self) -> None:
        """Warn of a zero-loss peak that is misplaced, clipped or wide, and of spectra that end early."""
        node_weights = self.plural.mixing.mean(axis=0)
        extrapolated = node_weights @ [single.beyond for single in self.single_scattering]
        thickness = node_weights @ [single.thickness for single in self.single_scattering]
        checks = self.checks or ZeroLossChecks(0.0, 0.0, 0.0)
        if abs(checks.energy) > _MOST_ZERO_LOSS_ENERGY:
            warn(
                f"The peak at {checks.energy:.1f} eV was taken for the zero-loss peak. If it is, shift the "
                "energy axis by that much. If it is not, the thickness is wrong.",
                ReconstructionWarning,
            )
        if checks.clipped_fraction > _MOST_CLIPPED_FRACTION:
            warn(
                f"The zero-loss peak is clipped in {checks.clipped_fraction:.0%} of the spectra, so the "
                "thickness is too high there, and so is the allowance for it. Record the low loss with a "
                "shorter exposure.",
                ReconstructionWarning,
            )
        if checks.overlap > max(_NEGLIGIBLE_THICKNESS, _MOST_OVERLAP * thickness):
            cause = (
                "The zero-loss peak is so wide, or drifts so far, that it runs into the plasmon. That leaves "
                f"the thickness uncertain by about {checks.overlap:.2f}."
            )
            warn(Caution(cause, "If it drifts, pass `correct=True`.", "correct"), ReconstructionWarning)
        if extrapolated > max(_NEGLIGIBLE_THICKNESS, _MOST_EXTRAPOLATED * thickness):
            warn(
                f"The low loss ends at {self.losses[-1]:.0f} eV, so {extrapolated:.2f} of the thickness is "
                "extrapolated. Record it up to 100 eV or more.",
                ReconstructionWarning,
            )


def plural_scattering(low_loss: LowLoss | None, pixels: int) -> PluralScattering:
    """The plural scattering of each pixel, which is none at all without a low loss."""
    return PluralScattering.none(pixels) if low_loss is None else low_loss.plural


def zero_loss_energy(low_loss: LowLoss | None) -> float | None:
    """Where the zero-loss peak lies on the energy axis, in eV, if that is known."""
    return None if low_loss is None or low_loss.checks is None else low_loss.checks.energy


def _remaining_residuals(log_ratio: Quantity) -> Array | None:
    """(2, pixels) the residuals that the corrected log-ratio leaves, and the noise's standard deviation."""
    found = log_ratio.cube.residuals_of(log_ratio.jacobian)
    if found is None:
        return None
    residuals, noise_variance = found
    return np.array([residuals - log_ratio.correction.change, np.sqrt(noise_variance)], np.float32)


def _inspect_spectra(cube: FittedCube, dark_offset: float) -> tuple[Array, list[Peak]]:
    """An even sample of the measured spectra that have a zero-loss peak, and their peaks."""
    measured = np.flatnonzero(cube.measured)
    stride = -(-len(measured) // _INSPECTED_SPECTRA)
    spectra = cube.spectra_at(measured[::stride]) - dark_offset
    totals = spectra.sum(axis=1)
    spectra = spectra[totals > _LEAST_INSPECTED_COUNTS * totals.mean()]
    peaks = [first_peak(spectrum) for spectrum in spectra]
    return spectra[[peak is not None for peak in peaks]], [peak for peak in peaks if peak is not None]


def _choose_nodes(log_ratio: Array) -> tuple[Array, Array]:
    """Evenly spaced log-ratios, and the (nodes, pixels) weights that average the pixels near each."""
    is_known = np.isfinite(log_ratio)
    thinnest = log_ratio[is_known].min()
    thickest = log_ratio[is_known].max()
    count = _NODE_COUNT if thickest - thinnest > _UNIFORM_THICKNESS else 1
    nodes = np.linspace(thinnest, thickest, count)
    # The small constant gives the mean of the whole map to a node that has no pixel near it.
    weights = np.where(is_known, interpolation_weights(np.nan_to_num(log_ratio), nodes).T + 1e-9, 0)
    return nodes, weights / weights.sum(axis=1, keepdims=True)


def _estimate_dark_offset(spectrum: Array, peak: Peak) -> float:
    """What the detector reads in each channel without electrons.

    No electron arrives well before the zero-loss peak, so the level there is the offset. The peak's own tail
    could raise that level, so it may not exceed the level in the last tenth of the spectrum.
    """
    before_peak = spectrum[: max(peak.top - 5 * peak.width, 0)]
    if len(before_peak) < 5:
        return 0.0
    level_before = np.median(before_peak[: len(before_peak) // 2 + 1])
    level_at_end = np.median(spectrum[-len(spectrum) // 10 :])
    return float(min(level_before, max(level_at_end, 0)))


def _clipped_fraction(spectra: Array, peaks: list[Peak]) -> float:
    """The fraction of the spectra whose peak is flat, or stops at one height though its area varies."""
    if not peaks:
        return 0.0
    heights, areas, is_flat = np.zeros((3, len(peaks)))
    for index, (spectrum, (top, width)) in enumerate(zip(spectra, peaks, strict=True)):
        around_top = spectrum[max(top - width, 0) : top + width + 1]
        heights[index] = spectrum[top]
        areas[index] = around_top.sum()
        is_flat[index] = np.sum(around_top > _FLAT_LEVEL * spectrum[top]) >= max(3, _FLAT_WIDTH * width + 1)
    ceiling = np.quantile(heights, 0.9)
    at_ceiling = np.abs(heights - ceiling) < _SAME_HEIGHT * ceiling
    is_saturated = (
        at_ceiling.mean() > _LEAST_FRACTION_AT_ONE_HEIGHT
        and areas[at_ceiling].std() > _LEAST_AREA_VARIATION * areas[at_ceiling].mean()
    )
    return float(max(is_flat.mean(), at_ceiling.mean() if is_saturated else 0.0))
