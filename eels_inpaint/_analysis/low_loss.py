"""What a low-loss signal tells: the thickness, and how it spreads the core-loss edges.

It is kept as a dictionary of arrays, which a fit's file stores as it is. Files of format 1 have only
`thickness`, `thickness_std`, `nodes`, `spectra` and `losses`.
"""

import numpy as np

from .._reconstruction.cube import FittedCube, LinearFunctional
from .._reconstruction.instrument.zero_loss import Peak, first_peak
from .._utils.threads import single_threaded_blas
from .._utils.types import Array
from .._utils.warnings import Caution, ReconstructionWarning, warn
from .background import between_nodes
from .plural_scattering import PluralScattering, SingleScattering, elastic_end
from .propagation import Quantity

LowLoss = dict[str, Array]

_NODES = 7  # thicknesses, between which the spread is interpolated
_LOOKED_AT = 400  # spectra
_DIM = 0.02  # of the mean counts: a pixel with less has no beam
_TAIL_ERROR = 0.25  # of the thickness that is extrapolated
_FLAT, _FLAT_SHARE = 0.97, 0.35  # a Gaussian is this near its top over a fifth of its width
# Past these, a warning: the peak's distance from 0 eV; the share of clipped spectra; the thickness that lies
# about the peak's end; and the share of it past the range.
_OFF_ZERO, _CLIPPED, _OVERLAP, _BEYOND = 5.0, 0.05, 0.05, 0.15


@single_threaded_blas()
def low_loss_of(cube: FittedCube, peak: Peak) -> LowLoss:
    """The log-ratio within the range, and the low-loss spectra, of unit sum, at a few thicknesses."""
    energies, dark = cube.energies, _dark_level(cube.mean_spectrum, peak)
    mean, step = cube.mean_spectrum - dark, float(energies[1] - energies[0])
    spectra, peaks = _some_spectra(cube, dark)
    # Where the peak drifts, the mean has minima between its places.
    tops = np.quantile([top for top, _ in peaks] or [peak.top], [0.02, 0.98]).astype(int)
    end = elastic_end(mean, Peak(int(tops[1]), peak.width), step)
    weights = np.array([np.ones(len(mean)), np.arange(len(mean)) <= end])
    sums = cube.sums(weights) - dark * weights.sum(axis=1)
    sums[(sums[:, 0] < _DIM * mean.sum()) | (sums[:, 1] <= 0)] = np.nan
    thickness = Quantity(
        cube, np.log(sums[:, 0] / sums[:, 1]), LinearFunctional(weights, [1, -1] / sums)
    ).corrected_by_residuals()
    nodes, fitting = _nodes(thickness.values)
    fitting /= np.nan_to_num(sums[:, 0], nan=1.0)
    centre = np.average(energies, weights=mean.clip(0) ** 2 * weights[1])
    overlap = mean[end] * max(peak.width, int(tops[1] - tops[0])) / 2 / mean[: end + 1].sum()
    result = {
        "thickness": thickness.values,
        "nodes": nodes,
        "spectra": cube.means(fitting) - dark * fitting.sum(axis=1, keepdims=True),
        "losses": energies - centre,
        "beam": sums[:, 0],
        "doubts": np.array([centre, _clipped_share(spectra, peaks) if peaks else 0, overlap]),
    }
    if (misses := cube.residuals_of(thickness.jacobian)) is not None:
        result["misses"] = np.array([misses[0] - thickness.correction.change, np.sqrt(misses[1])], np.float32)
    std = thickness.standard_deviations()
    return result if std is None else result | {"thickness_std": std}


def plural_scattering(low_loss: LowLoss, pixels: int) -> PluralScattering:
    """None at all, for an empty dictionary."""
    if not low_loss:
        return PluralScattering.none(pixels)
    mixing = between_nodes(np.nan_to_num(low_loss["thickness"]), low_loss["nodes"])
    return PluralScattering(tuple(_single_scattering(low_loss)), mixing)


def zero_loss_energy(low_loss: LowLoss) -> float | None:
    """Where its peak lies on the axis."""
    return float(low_loss["doubts"][0]) if "doubts" in low_loss else None


def thickness_map(low_loss: LowLoss) -> tuple[Array, Array | None]:
    """t/λ, and its deviation."""
    lacking, std = _past_the_range(low_loss), low_loss.get("thickness_std")
    return low_loss["thickness"] + lacking, None if std is None else np.hypot(std, _TAIL_ERROR * lacking)


def region_thickness(low_loss: LowLoss, region: Array) -> tuple[float, float]:
    """That of a region's mean spectrum, with what its measured spectra add; and its deviation."""
    inside = (region > 0) & np.isfinite(low_loss["thickness"])
    if not inside.any():
        return np.nan, np.nan
    thickness, total = low_loss["thickness"][inside], (region * low_loss.get("beam", 1))[inside]
    elastic, lacking = (
        total * np.exp(-thickness),
        np.average(_past_the_range(low_loss)[inside], weights=total),
    )
    value = np.log(total.sum() / elastic.sum()) + lacking
    std = low_loss.get("thickness_std", np.nan * region)[inside]
    misses, noise = low_loss.get("misses", np.full((2, len(region)), np.nan))[:, inside]
    if not (measured := np.isfinite(misses)).any():
        return float(value), float(np.hypot(np.average(std, weights=elastic), _TAIL_ERROR * lacking))
    shares, misses = elastic[measured] / elastic[measured].sum(), misses[measured]
    by_noise = max(shares**2 @ noise[measured] ** 2, shares**2 @ (misses - shares @ misses) ** 2)
    # The gaps around one measurement err together.
    by_gaps = np.average(std * ~measured, weights=elastic) ** 2 / measured.sum()
    return float(value + shares @ misses), float(np.sqrt(by_noise + by_gaps + (_TAIL_ERROR * lacking) ** 2))


def incident_counts(low_loss: LowLoss) -> Array:
    """Each pixel's, with those that were scattered past the range."""
    return low_loss["beam"] * np.exp(_past_the_range(low_loss))


def _single_scattering(low_loss: LowLoss) -> list[SingleScattering]:
    return [
        SingleScattering.of(low_loss["losses"], spectrum, node)
        for spectrum, node in zip(low_loss["spectra"], low_loss["nodes"], strict=True)
    ]


def _past_the_range(low_loss: LowLoss) -> Array:
    """What each pixel's log-ratio lacks, because the spectra end."""
    singles = _single_scattering(low_loss)
    lacking = [-np.log(single.kernel(single.step, len(single.chances), 1).sum()) for single in singles]
    return np.interp(low_loss["thickness"], low_loss["nodes"], lacking)


def _some_spectra(cube: FittedCube, dark: float) -> tuple[Array, list[Peak]]:
    """Measured ones that have a peak, and their peaks."""
    measured = np.flatnonzero(cube.measured)
    spectra = cube.spectra_at(measured[:: -(-len(measured) // _LOOKED_AT)]) - dark
    spectra = spectra[spectra.sum(axis=1) > 0.2 * spectra.sum(axis=1).mean()]
    peaks = [first_peak(spectrum) for spectrum in spectra]
    return spectra[[peak is not None for peak in peaks]], [peak for peak in peaks if peak is not None]


def _nodes(thickness: Array) -> tuple[Array, Array]:
    """A few thicknesses, and the shares of the pixels that are about as thick as each."""
    known = np.isfinite(thickness)
    low, high = thickness[known].min(), thickness[known].max()
    nodes = np.unique(np.linspace(low, high, _NODES if high - low > 0.01 else 1))
    near = (between_nodes(np.nan_to_num(thickness), nodes).T + 1e-9) * known
    return nodes, near / near.sum(axis=1, keepdims=True)


def _dark_level(spectrum: Array, peak: Peak) -> float:
    """What the detector reads without electrons. No count comes well before the peak, and few at the end."""
    before = spectrum[: max(peak.top - 5 * peak.width, 0)]
    if len(before) < 5:
        return 0.0
    return float(
        min(np.median(before[: len(before) // 2 + 1]), max(np.median(spectrum[-len(spectrum) // 10 :]), 0))
    )


def _clipped_share(spectra: Array, peaks: list[Peak]) -> float:
    """Of these spectra, those whose peak is flat, or stops at one height though its foot varies."""
    heights, feet, flat = np.zeros((3, len(peaks)))
    for number, (spectrum, (top, width)) in enumerate(zip(spectra, peaks, strict=True)):
        near = spectrum[max(top - width, 0) : top + width + 1]
        heights[number], feet[number] = spectrum[top], near.sum()
        flat[number] = np.sum(near > _FLAT * spectrum[top]) >= max(3, _FLAT_SHARE * width + 1)
    level = heights > 0.997 * np.quantile(heights, 0.9)
    level &= heights < 1.003 * np.quantile(heights, 0.9)
    stopped = level.mean() > 0.25 and feet[level].std() > 0.02 * feet[level].mean()
    return float(max(flat.mean(), level.mean() * stopped))


def warn_if_doubtful(low_loss: LowLoss) -> None:
    if not low_loss:
        return
    shares = between_nodes(np.nan_to_num(low_loss["thickness"]), low_loss["nodes"]).mean(axis=0)
    beyond, whole = shares @ [(single.beyond, single.thickness) for single in _single_scattering(low_loss)]
    centre, clipped, overlap = low_loss.get("doubts", np.zeros(3))
    for doubtful, message in (
        (
            abs(centre) > _OFF_ZERO,
            f"The peak at {centre:.1f} eV was taken for the zero-loss peak. If it is, shift the energy axis "
            "by that much. If it is not, the thickness is wrong.",
        ),
        (
            clipped > _CLIPPED,
            f"The zero-loss peak is clipped in {clipped:.0%} of the spectra, so the thickness is too high "
            "there, and so is the allowance for it. Record the low loss with a shorter exposure.",
        ),
        (
            overlap > max(_OVERLAP, 0.1 * whole),
            Caution(
                "The zero-loss peak is so wide, or drifts so far, that it runs into the plasmon. That leaves "
                f"the thickness uncertain by about {overlap:.2f}.",
                "If it drifts, pass `correct=True`.",
                "correct",
            ),
        ),
        (
            beyond > max(_BEYOND * whole, _OVERLAP),
            f"The low loss ends at {low_loss['losses'][-1]:.0f} eV, so {beyond:.2f} of the thickness "
            "is extrapolated. Record it up to 100 eV or more.",
        ),
    ):
        if doubtful:
            warn(message, ReconstructionWarning)
