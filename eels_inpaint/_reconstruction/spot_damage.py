"""Beam damage in the spectra of one spot, recorded one after another.

The spectrum that is recorded at the dose D is

    y(D) = current · (pristine + f(D) · change) + artefacts + noise,    f(D) = 1 − exp(−(D / D_c) ** p),

where D_c is the critical dose. The artefacts are what the instrument can do to each spectrum: another
brightness, a shift along the energy axis, a blur by its jitter, and a dark level. Every spectrum is given its
own, freely, by projecting them out. So a loss of counts that is alike in all channels is no evidence of
damage, and neither is a shift of the only edge.

The damage is accepted by the test of `instrument.acceptance`, with whole epochs held out. D_c then comes from
separable least squares (variable projection). The current scales the change too, so for this each spectrum is
divided by its total counts. The error of D_c has two parts: the noise, by the jackknife, and any drift of the
current that follows f, which cannot be told from a loss of counts by the damage.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage, optimize, signal

from .._utils.types import TINY, Array
from .instrument.acceptance import critical_z, trend_is_significant
from .instrument.corrections import shifted
from .instrument.dose import POWERS, DoseResponse, dose_responses, scale_range
from .instrument.epochs import Epochs
from .instrument.scan_path import ScanPath
from .subspace.spectra import Spectra

_LEAST_SPECTRA = 4  # the acceptance test can pass no fewer
_LEAST_CHANNELS = 16  # fewer, once smoothed, leave nothing beside the artefacts
_MOST_SPECTRA = 240  # of a longer series, neighbours are averaged. This only bounds the work
_BLANK = 0.25  # of the median counts, below which a spectrum is taken to have lacked the beam
_NEIGHBOURS = 5  # spectra, whose running median follows any steady change, and ignores two odd ones
_SPIKE = 8.0  # σ above that median. Noise does not reach it, even at a few counts in a channel
# The σ in channels by which spectra are smoothed. A spectrometer blurs a real change by about as much, while
# noise and the detector's patterns change from one channel to the next.
_SMOOTHING = 2.0
_BACKGROUND_BLUR = 12.0  # channels. What is broader does not show a shift
_MOST_SHIFT = 0.1  # of the channels
# The shifts are undone only if those of consecutive epochs correlate by this much. Without sharp features to
# go by, they are noise, and do not.
_LEAST_DRIFT_CORRELATION = 0.5
# With millions of counts, the least imperfection of a correction is significant. So the change must exceed
# this fraction of the spectrum, which is about what smoothing leaves of a detector's pattern as the spectrum
# drifts over it; and this fraction of what the shift has changed.
_LEFT_OF_SPECTRUM = 3e-3
_LEFT_OF_SHIFT = 0.1
_JACKKNIFE_GROUPS = 20  # they give a standard error to about a sixth


class Law(NamedTuple):
    """The spectrum at any dose."""

    response: DoseResponse
    spectra: Array  # (2, channels) the pristine spectrum, and the whole change

    def at(self, doses: Array) -> Array:
        """The (doses, channels) spectra."""
        return self.spectra[0] + self.response.terms(doses) * self.spectra[1]


class SpotDamage(NamedTuple):
    """A fitted law, with doses in the units in which they were given."""

    law: Law
    rival: Law  # the law whose critical dose is one σ higher
    critical_dose: Array  # its value and its standard deviation
    curve: Array  # (3, epochs) a dose, the fraction of the last change that was measured there, and its error


def find_spot_damage(spectra: Spectra, dose: Array) -> SpotDamage | None:
    """The damage in (spectra, channels) that had each received a `dose`; None if they show none."""
    values, dose = _read_in_order(spectra, dose)
    if len(values) < _LEAST_SPECTRA or values.shape[1] < _LEAST_CHANNELS:
        return None
    values = _remove_flicker_and_spikes(values)
    one_spot = ScanPath((1, 1), np.zeros((len(dose), 2)), passes=np.arange(len(dose)))
    epochs = Epochs.of(one_spot, can_be_cut=False)
    noise_std = _noise_std(values)
    shifts = _energy_drift(epochs.means(values), noise_std)
    aligned = shifted(values, np.interp(dose, epochs.means(dose), shifts)) if shifts.any() else values

    # The channels that a shift has brought in from beyond the ends are made up.
    margin = int(np.ceil(np.abs(shifts).max() + 2 * _SMOOTHING))
    inner = slice(margin, -margin)

    def smooth(rows: Array, order: int = 0) -> Array:
        return (ndimage.gaussian_filter1d(rows, _SMOOTHING, order=order, mode="nearest") / noise_std)[
            ..., inner
        ]

    mean = aligned.mean(axis=0)
    level = linalg.orth(_unit_columns([smooth(mean), smooth(np.ones(len(mean)))]))
    artefacts = linalg.orth(_unit_columns([*level.T, smooth(mean, 1), smooth(mean, 2)]))
    shapes = _project_out(smooth(aligned - mean), artefacts)

    root_size = np.sqrt(epochs.sizes)[:, None]
    trends = [root_size[:, 0] * epochs.means(each.terms(dose))[:, 0] for each in dose_responses(dose)]
    if not trend_is_significant(root_size * epochs.means(shapes), root_size * epochs.baseline, trends):
        return None
    response, std = _fit_response(shapes, aligned.sum(axis=1), dose)
    fraction = response.terms(dose)[:, 0]
    by_shift = _project_out(smooth(values - mean), level) - shapes
    floor = _LEFT_OF_SPECTRUM * np.linalg.norm(smooth(mean)) + _LEFT_OF_SHIFT * _trend_size(
        by_shift, fraction
    )
    if _trend_size(shapes, fraction) <= floor:
        return None

    rival = response._replace(scale=response.scale + std)
    return SpotDamage(
        _fit_law(aligned, dose, response),
        _fit_law(aligned, dose, rival),
        np.array([response.scale, std]),
        _measured_curve(shapes, dose, fraction, epochs),
    )


def _read_in_order(spectra: Spectra, dose: Array) -> tuple[Array, Array]:
    """The spectra and their doses, by rising dose, and without those that lacked the beam."""
    groups = np.array_split(np.argsort(dose, kind="stable"), min(len(dose), _MOST_SPECTRA))
    values = np.array([spectra.take(np.sort(rows)).mean(axis=0, dtype=float) for rows in groups])
    dose = np.array([dose[rows].mean() for rows in groups])
    totals = values.sum(axis=1)
    is_lit = totals > _BLANK * abs(np.median(totals))
    return values[is_lit], dose[is_lit]


def _remove_flicker_and_spikes(values: Array) -> Array:
    """Scale each spectrum to the running median of the total counts, and cut off its X-ray spikes."""
    totals = values.sum(axis=1)
    values = values * (ndimage.median_filter(totals, _NEIGHBOURS, mode="nearest") / totals)[:, None]
    # At the ends, mirroring gives the median of the next few spectra, so a spike in the first is seen too.
    expected = ndimage.median_filter(values, (_NEIGHBOURS, 1), mode="mirror")
    excess = values - expected
    # A real change is broader than a spike, and so stays in the median over channels.
    excess -= ndimage.median_filter(excess, (1, 9), mode="nearest")
    return values - np.where(excess > _SPIKE * _noise_std(values), excess, 0)


def _noise_std(values: Array) -> Array:
    """Each channel's σ, from differences of consecutive spectra. A median over channels ignores spikes."""
    variance = np.mean(np.diff(values, axis=0) ** 2, axis=0) / 2
    variance = ndimage.uniform_filter1d(ndimage.median_filter(variance, 9, mode="nearest"), 9)
    return np.sqrt(np.maximum(variance, 1e-3 * np.median(variance) + (1e-7 * values.max()) ** 2))


def _energy_drift(spectra: Array, noise_std: Array) -> Array:
    """The shift of each of (epochs, channels), in channels, by cross-correlation of the sharp features."""
    slopes = ndimage.gaussian_filter1d(spectra, _SMOOTHING, order=1, mode="nearest")
    slopes -= ndimage.gaussian_filter1d(slopes, _BACKGROUND_BLUR, mode="nearest")
    # The ends of the range do not move with the spectrum, so they are faded out.
    slopes *= signal.windows.tukey(len(noise_std), 0.2) / ndimage.gaussian_filter1d(
        noise_std, _BACKGROUND_BLUR
    )
    reach = max(round(_MOST_SHIFT * len(noise_std)), 2)
    middle = len(noise_std) - 1  # of a full cross-correlation

    shifts = np.zeros(len(spectra))
    reference = slopes[len(spectra) // 2]
    for _ in range(2):  # against one epoch, and then against the aligned mean of all
        for epoch, slope in enumerate(slopes):
            correlation = signal.correlate(slope, reference)[middle - reach : middle + reach + 1]
            top = int(correlation[1:-1].argmax()) + 1
            below, peak, above = correlation[top - 1 : top + 2]
            vertex = (above - below) / (2 * max(2 * peak - below - above, TINY))
            shifts[epoch] = top - reach + np.clip(vertex, -1, 1)
        shifts -= shifts.mean()
        reference = shifted(slopes, shifts).mean(axis=0)
    is_drift = shifts[1:] @ shifts[:-1] > _LEAST_DRIFT_CORRELATION * (shifts @ shifts)
    return shifts if is_drift else np.zeros(len(shifts))


def _unit_columns(vectors: list[Array]) -> Array:
    return np.column_stack([vector / (np.linalg.norm(vector) + TINY) for vector in vectors])


def _project_out(rows: Array, orthonormal: Array) -> Array:
    return rows - rows @ orthonormal @ orthonormal.T


def _trend_size(rows: Array, fraction: Array) -> float:
    """The length of the change from the first row to the last that follows `fraction`, less its noise."""
    centred = fraction - fraction.mean()
    slope = centred @ rows / (centred @ centred)
    residuals = rows - rows.mean(axis=0) - np.outer(centred, slope)
    by_noise = np.sum(residuals**2) / (len(rows) - 2) / (centred @ centred)
    return float(np.sqrt(max(slope @ slope - by_noise, 0)) * np.ptp(fraction))


def _fit_response(shapes: Array, totals: Array, dose: Array) -> tuple[DoseResponse, float]:
    """The response that explains most of the (spectra, values) shapes, and the σ of its critical dose.

    `totals` are the spectra's total counts. A plain exponential is kept unless one that sets in late is
    significantly better.
    """
    normalised = shapes / totals[:, None]
    gram = normalised @ normalised.T
    groups = np.arange(len(dose)) % min(len(dose), _JACKKNIFE_GROUPS)
    subsets = [np.ones(len(dose), bool)] + [groups != group for group in range(groups.max() + 1)]
    # (powers, subsets) the first subset is the whole series.
    fits = np.array([[_best_scale(gram, totals, dose, rows, power) for rows in subsets] for power in POWERS])
    scales = fits[..., 0]
    gains = fits[..., 1] - fits[0, :, 1]
    best = int(gains[:, 0].argmax())
    if gains[best, 0] <= critical_z(len(POWERS) - 1) * _jackknife_std(gains[best, 1:]):
        best = 0
    response = DoseResponse(float(scales[best, 0]), POWERS[best])
    # A change that is still a straight line bounds the critical dose only from below.
    if scales[best].max() > 0.99 * scale_range(dose, response.power)[1]:
        return response, response.scale
    by_noise = _jackknife_std(scales[best, 1:])
    by_current = _error_by_current(gram, totals, dose, response)
    return response, float(np.hypot(by_noise, by_current))


def _best_scale(gram: Array, totals: Array, dose: Array, rows: Array, power: float) -> tuple[float, float]:
    """The critical dose at which a regression of these rows explains most, and that sum of squares.

    `gram` has the products of the normalised shapes. These are linear in f / (a + b f), where a + b f are the
    total counts at a steady current.
    """
    gram = gram[np.ix_(rows, rows)]

    def loss(log_scale: float) -> float:
        fraction = DoseResponse(np.exp(log_scale), power).terms(dose[rows])[:, 0]
        regressor = fraction / _steady_totals(totals[rows], fraction)
        regressor -= regressor.mean()
        return -float(regressor @ gram @ regressor / (regressor @ regressor + TINY))

    bounds = np.log([dose[0], scale_range(dose, power)[1]])
    result = optimize.minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": 1e-4})
    return float(np.exp(result.x)), -float(result.fun)


def _steady_totals(totals: Array, fraction: Array) -> Array:
    """The total counts that a steady current would have given, over their mean: a straight line in f."""
    relative = totals / totals.mean()
    centred = fraction - fraction.mean()
    slope = centred @ relative / (centred @ centred + TINY)
    # The bound keeps the line of a poor trial law from reaching zero.
    return np.maximum(1 + slope * centred, relative.min() / 2)


def _error_by_current(gram: Array, totals: Array, dose: Array, response: DoseResponse) -> float:
    """How far the critical dose moves if the current has drifted in step with f.

    That drift is unseen. It is taken to be as large as the wander that is seen about the line in f, which is
    about true of a random walk.
    """
    fraction = response.terms(dose)[:, 0]
    wander = np.std(totals / _steady_totals(totals, fraction), ddof=2) / totals.mean()
    drift = np.exp(wander * (fraction - fraction.mean()) / (fraction.std() + TINY))
    scale, _ = _best_scale(gram, totals * drift, dose, np.ones(len(dose), bool), response.power)
    return abs(scale - response.scale)


def _jackknife_std(replicates: Array) -> float:
    return float(np.sqrt((len(replicates) - 1) * replicates.var()))


def _fit_law(values: Array, dose: Array, response: DoseResponse) -> Law:
    design = np.column_stack([np.ones(len(dose)), response.terms(dose)])
    return Law(response, np.linalg.lstsq(design, values, rcond=None)[0])


def _measured_curve(shapes: Array, dose: Array, fraction: Array, epochs: Epochs) -> Array:
    """How far each epoch lies along the fitted change, as `SpotDamage.curve`."""
    centred = fraction - fraction.mean()
    change = centred @ shapes / (centred @ centred)
    measured = fraction.mean() + (shapes - shapes.mean(axis=0)) @ change / (change @ change)
    errors = np.std(measured - fraction, ddof=3) / np.sqrt(epochs.sizes)
    return np.array([epochs.means(dose), epochs.means(measured) / fraction[-1], errors / fraction[-1]])
