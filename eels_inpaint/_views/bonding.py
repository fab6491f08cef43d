"""Maps of a peak's position, and of the ratio of two windows."""

from typing import Any

import numpy as np

from .._chemistry import peaks
from .._chemistry.background import Mixture
from .._support.estimate import Estimate
from .._support.types import Array
from .._support.warnings import ReconstructionWarning, warn
from .contents import Contents
from .core_loss import regions_in
from .maps import removal_for, window_counts, window_record
from .quantities import Quantity, deviations, shown
from .windows import one_window, require_spectra, window_bounds

_STANDS_OUT = 3.0  # deviations
_FAINT, _FAINT_WITHOUT_ERRORS = 0.02, 0.1  # of the greatest in the map
_LEAST_CHANNELS = 5


def peak_map(contents: Contents, window: Any, background: Any, along: Any) -> Estimate:
    template, cube = require_spectra(contents.template), contents.cube
    inside = one_window(template.energies, window)
    if inside.sum() < _LEAST_CHANNELS:
        raise ValueError(f"A peak needs a window of {_LEAST_CHANNELS} channels or more. Widen it.")
    spectra = cube.means(regions_in(contents, inside > 0))
    removal = None if background is None else removal_for(template, spectra[0], inside, background)
    places, heights, slopes = peaks.smoothing(inside, spectra if removal is None else removal.of(spectra))
    if removal is not None:
        heights, slopes = removal.after(heights), removal.after(slopes)
    smoothed = cube.sums(heights)
    found, by_slopes, prominence = peaks.positions(places, smoothed, cube.sums(slopes))
    clear = stands_out(
        contents, Quantity(np.sum(smoothed * prominence, axis=1), Mixture(heights, prominence))
    )
    channels = np.arange(len(inside))
    values = np.where(clear, np.interp(found, channels, template.energies), np.nan)
    by_slopes *= np.interp(found, channels, np.gradient(template.energies))[:, None]
    record = window_record(template, window, background) | {
        "blank": say_blank(values, "no peak in this window")
    }
    if doubt := energy_doubt(contents):
        warn(doubt, ReconstructionWarning)
    label = f"Position ({record['units']})".removesuffix(" ()")
    return shown(contents, Quantity(values, Mixture(slopes, by_slopes)), "peak", record, label, along)


def ratio_map(contents: Contents, numerator: Any, denominator: Any, background: Any, along: Any) -> Estimate:
    template = require_spectra(contents.template)
    top, bottom = (
        window_counts(contents, one_window(template.energies, own), background)
        for own in (numerator, denominator)
    )
    under = np.where(stands_out(contents, bottom), bottom.values, np.nan)[:, None]
    values = top.values[:, None] / under
    slopes = Mixture(
        np.vstack([top.slopes.weights, bottom.slopes.weights]),
        np.hstack([top.slopes.mixing / under, -bottom.slopes.mixing * values / under]),
    )
    record = window_record(template, numerator, background) | {"denominator": window_bounds(denominator)}
    record["blank"] = say_blank(values, "too few counts in the second window")
    return shown(contents, Quantity(values[:, 0], slopes), "ratio", record, "Ratio", along, bottom.values)


def stands_out(contents: Contents, size: Quantity) -> Array:
    errors, greatest = deviations(contents, size.slopes), max(np.quantile(size.values, 0.999), 0)
    if errors is None:
        return size.values > _FAINT_WITHOUT_ERRORS * greatest
    return size.values > np.maximum(_STANDS_OUT * errors, _FAINT * greatest)


def say_blank(values: Array, lack: str) -> float:
    if share := float(np.isnan(values).mean()):
        warn(f"{max(share, 0.01):.0%} of the map has {lack}, and is blank (NaN).", ReconstructionWarning)
    return share


def energy_doubt(contents: Contents) -> str:
    if contents.record.get("energy_checked") or "energy_shift" in contents.traces:
        return ""
    return (
        "A drift of the energy axis looks the same as a chemical shift, and could not be corrected in this "
        "fit. That takes a zero-loss peak fitted with it, or visits in a known, random order; and GP or "
        "`correct=True`."
    )
