"""What a low-loss fit tells: the thickness, and how it spreads the core-loss edges.

It is kept as a dictionary of arrays, which a fit's file stores as it is. Files of format 1 have only
`thickness`, `thickness_std`, `nodes`, `spectra` and `losses`.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._chemistry.background import Mixture, between_nodes
from .._chemistry.plural_scattering import SingleScattering
from .._chemistry.zero_loss_peak import clipped_share, dark_level, elastic_end
from .._instrument.zero_loss import Peak, first_peak, zero_loss_peak
from .._support.estimate import Estimate
from .._support.threads import single_threaded_blas
from .._support.types import Array
from .._support.warnings import ReconstructionWarning, warn
from .contents import Contents
from .quantities import as_estimate, deviations

Scattering = dict[str, Array]

_NODES = 7  # thicknesses, between which the spread is interpolated
_LOOKED_AT = 400  # spectra
_DIM = 0.02  # of the mean counts: a pixel with less has no beam
_TAIL_ERROR = 0.25  # of the thickness that is extrapolated
_EXPOSURES = ("Detector.EELS.dwell_time", "Detector.EELS.exposure", "dwell_time", "exposure")
# Past these, a warning: the peak's distance from 0 eV; the share of clipped spectra; the thickness that lies
# about the peak's end; and the share of it past the range.
_OFF_ZERO, _CLIPPED, _OVERLAP, _BEYOND = 5.0, 0.05, 0.05, 0.15


def peak_of(contents: Contents) -> Peak | None:
    template = contents.template
    return zero_loss_peak(contents.mean_spectrum, template.energy_losses, template.is_eels)


@single_threaded_blas()
def scattering(contents: Contents) -> Scattering:
    """The log-ratio within the range, and the low-loss spectra, of unit sum, at a few thicknesses."""
    if (peak := peak_of(contents)) is None:
        raise ValueError(
            "The thickness needs a zero-loss peak near 0 eV, and this fit has none. Check the energy axis, "
            "or fit the low-loss signal with it: `low, core = eels_inpaint.fit([low_loss, core_loss], ...)`."
        )
    energies, dark = contents.template.energy_losses, dark_level(contents.mean_spectrum, peak)
    assert energies is not None
    mean, step = contents.mean_spectrum - dark, float(energies[1] - energies[0])
    spectra, peaks = _some_spectra(contents, dark)
    # Where the peak drifts, the mean has minima between its places.
    tops = np.quantile([own.top for own in peaks] or [peak.top], [0.02, 0.98]).astype(int)
    end = elastic_end(mean, Peak(int(tops[1]), peak.width), step)
    weights = np.array([np.ones(len(mean)), np.arange(len(mean)) <= end])
    sums = contents.cube.sums(weights) - dark * weights.sum(axis=1)
    sums[(sums[:, 0] < _DIM * mean.sum()) | (sums[:, 1] <= 0)] = np.nan
    thickness = np.log(sums[:, 0] / sums[:, 1])
    nodes, fitting = _nodes(thickness)
    fitting /= np.nan_to_num(sums[:, 0], nan=1.0)
    centre = np.average(energies, weights=mean.clip(0) ** 2 * weights[1])
    spread = max(peak.width, int(tops[1] - tops[0]))
    result = {
        "thickness": thickness,
        "nodes": nodes,
        "spectra": contents.cube.means(fitting) - dark * fitting.sum(axis=1, keepdims=True),
        "losses": energies - centre,
        "beam": sums[:, 0] * step / contents.channel_width,
        "exposure": np.array([exposure(contents.template.source.metadata)]),
        "doubts": np.array(
            [
                centre,
                clipped_share(spectra, peaks) if peaks else 0,
                mean[end] * spread / 2 / mean[: end + 1].sum(),
            ]
        ),
    }
    std = deviations(contents, Mixture(weights, [1, -1] / sums))
    return result if std is None else result | {"thickness_std": std}


def _some_spectra(contents: Contents, dark: float) -> tuple[Array, list[Peak]]:
    """Measured ones that have a peak, and their peaks."""
    measured = np.flatnonzero(contents.mask)
    spectra = contents.cube.part(measured[:: -(-len(measured) // _LOOKED_AT)]).values(float) - dark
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


def exposure(metadata: Any) -> float:
    """In seconds; NaN if it is not known."""
    for key in _EXPOSURES:
        value = metadata.get_item(f"Acquisition_instrument.TEM.{key}")
        if isinstance(value, int | float | np.number) and value > 0:
            return float(value)
    return np.nan


def single_scattering(scattering: Scattering) -> tuple[list[SingleScattering], Array]:
    """That of each node, and each pixel's share of each. It warns of what makes them doubtful."""
    singles = [
        SingleScattering.of(scattering["losses"], spectrum, node)
        for spectrum, node in zip(scattering["spectra"], scattering["nodes"], strict=True)
    ]
    mixing = between_nodes(np.nan_to_num(scattering["thickness"]), scattering["nodes"])
    centre, clipped, overlap = scattering.get("doubts", np.zeros(3))
    beyond, whole = mixing.mean(axis=0) @ [(own.beyond, own.thickness) for own in singles]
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
            "The zero-loss peak is so wide, or drifts so far, that it runs into the plasmon. That leaves "
            f"the thickness uncertain by about {overlap:.2f}. If it drifts, pass `correct=True`.",
        ),
        (
            beyond > max(_BEYOND * whole, _OVERLAP),
            f"The low loss ends at {scattering['losses'][-1]:.0f} eV, so {beyond:.2f} of the thickness "
            "is extrapolated. Record it up to 100 eV or more.",
        ),
    ):
        if doubtful:
            warn(message, ReconstructionWarning)
    return singles, mixing


def past_the_range(scattering: Scattering, singles: Sequence[SingleScattering]) -> Array:
    """What each pixel's log-ratio lacks, because the spectra end."""
    lacking = [-np.log(single.kernel(single.step, len(single.chances), 1).sum()) for single in singles]
    return np.interp(scattering["thickness"], scattering["nodes"], lacking)


def thickness_map(contents: Contents) -> Estimate:
    own = contents.scattering or scattering(contents)
    lacking = past_the_range(own, single_scattering(own)[0])
    std = np.hypot(own["thickness_std"], _TAIL_ERROR * lacking) if "thickness_std" in own else None
    return as_estimate(contents, (own["thickness"] + lacking, std), "thickness", {}, "t/λ")


def beam(
    contents: Contents, scattering: Scattering, singles: Sequence[SingleScattering | None]
) -> Array | None:
    """Each pixel's count of incident electrons in the exposure of `contents`, if that is known."""
    if "beam" not in scattering:
        return None
    ratio = (
        exposure(contents.template.source.metadata) / scattering["exposure"][0]
        if peak_of(contents) is None
        else 1
    )
    lacking = past_the_range(scattering, [single for single in singles if single is not None])
    return ratio * scattering["beam"] * np.exp(lacking) if np.isfinite(ratio) else None


def with_shared_low_loss(fits: list[Contents]) -> list[Contents]:
    """Of several fits, the first that has a zero-loss peak lends its thickness to the others."""
    low = next((own for own in fits if len(fits) > 1 and peak_of(own) is not None), None)
    if low is None:
        return fits
    found = scattering(low)
    return [own if own is low else replace(own, scattering=found) for own in fits]
