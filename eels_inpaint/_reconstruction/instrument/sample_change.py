"""Whether the sample changes during the scan, and whether that change is beam damage.

Once the instrument's artefacts are corrected, a spectrum y at place x and time t is

    y(x, t) = sample(x) + artefacts(t) + damage(t) · materials(x) + local(x) · t + frame effect(t) + noise.

- *Artefacts* are what a gain, an energy shift, a dark offset or a displacement could explain. Every epoch
  is given its own, freely, so that none of them can pass for a change of the sample. A loss of counts that
  is alike in all channels and materials is therefore no evidence of damage.
- *Damage* changes each material's spectrum in the same way wherever that material is. It is accepted if a
  dose response predicts held-out epochs, which the frame effects do not.
- A *local* trend is any other: a particle that grows, a hole, a focus that drifts. No law undoes it.
  `local_trends.py` measures it.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage, stats

from ..._utils.types import TINY, Array
from ..subspace.smoothing import smooth_spectra
from ..subspace.spectra import Spectra, Totals
from ..subspace.subspace import Subspace
from .acceptance import critical_z, trend_is_significant
from .corrections import Corrections, slope_along_energy
from .dose import DoseResponse, dose_responses
from .epochs import Epochs
from .local_mean import LocalMean, image_gradients
from .local_trends import LEFT_OF_SHIFT, trend_variances, variance_left_by_corrections
from .odd_frames import find_odd_frames
from .scan_path import ScanPath, is_in_field, nearest_pixels

_MOST_COMPONENTS = 16
_MATERIALS = 3  # the leading components, which tell what a place is made of
# The σ in channels by which spectra are smoothed. A spectrometer blurs a real change by about as much, while
# noise and the detector's patterns change from one channel to the next.
_SMOOTHING = 2.0

# With millions of counts, the least imperfection of a correction is significant. So damage must exceed what
# those leave: this fraction of the spectrum, and `LEFT_OF_SHIFT` of what a shift has changed.
_LEFT_OF_SPECTRUM = 1e-3
# The most that a local trend may be of the whole change, in variance, for that change to be damage. The
# lower dose at the edges of the field makes a few per cent, and a growing particle about half.
_MOST_LOCAL = 0.25
# The rms change, as a fraction of the spectrum, from which the user is told. It is about the accuracy of a
# denoised spectrum at a high dose.
_NOTABLE = 3e-3


class Change(NamedTuple):
    """The verdict on one signal."""

    is_notable: bool  # whether the sample changes in any way by enough to matter
    #: (channels, some) orthonormal and whitened, and spanning the sample and its damage. None without damage.
    damage_directions: Array | None = None
    #: The rows of each frame that is unlike the rest. The verdict is to be sought again without them.
    odd_frames: tuple[Array, ...] = ()


def find_change(
    spectra: Spectra,
    raw: Subspace,
    scan_path: ScanPath,
    corrections: Corrections,
    epochs: Epochs,
    seeks_odd_frames: bool,
) -> Change:
    """Read the `spectra`, which have had these `corrections`, once. `raw` is their subspace as recorded."""
    positions = corrections.positions(scan_path)
    # About four measurements make the sample's estimate at a place, so a series uses each pixel's own.
    visits_per_pixel = len(scan_path) / np.prod(scan_path.shape)
    around = LocalMean(scan_path, positions, 1 / np.sqrt(np.pi * visits_per_pixel))
    material_maps = _standardised(around.image(raw.coefficients[:, : min(raw.spatial_rank, _MATERIALS)]))
    # One visit to a place cannot tell what it is made of from what has happened to it.
    known_maps = material_maps if visits_per_pixel > 1 else material_maps[..., :0]
    weights = _epoch_weights(known_maps, positions, epochs)

    directions = _leading_directions(raw)
    onto = (_smoothed(directions.T) / raw.scale).T.astype(np.float32)
    read = partial(_read, weights=weights, epoch_of=epochs.numbers(), count=len(epochs.rows), onto=onto)
    (sums,), (values,) = spectra.stream(read)
    slope = _slopes(directions.T, raw) @ directions
    sample = np.dstack([around.image(column) for column in values.T[..., None]])  # by columns, to save memory
    total, local = trend_variances(values, around, sample, material_maps, slope, scan_path, positions)

    damage_directions = None
    if raw.is_noisy and local <= _MOST_LOCAL * total:
        epoch_spectra = sums / raw.scale
        # Epochs do not cover quite the same places, so each is compared with the sample at its own.
        changes = epoch_spectra - _sample_in_epochs(raw, corrections, around, weights, epochs)
        shifts = epochs.means(corrections.energy_shift)
        if _follows_dose(changes, epoch_spectra.mean(axis=0), shifts, raw, epochs):
            damage_directions = _sample_and_damage(changes, raw, epochs)

    odd_frames: tuple[Array, ...] = ()
    if seeks_odd_frames and scan_path.repeats_pixels:
        frames = scan_path.rows_by_pass()
        odd = find_odd_frames(*_frame_images(values, sample, frames, positions), material_maps, slope)
        # Damage sets the first frame apart, but the dose response has then predicted it.
        odd_frames = tuple(frames[number] for number in odd if number > 0 or damage_directions is None)
    is_notable = total > _NOTABLE**2 + variance_left_by_corrections(sample, slope, corrections)
    return Change(is_notable or damage_directions is not None, damage_directions, odd_frames)


# What each epoch shows of each material


def _epoch_weights(material_maps: Array, positions: Array, epochs: Epochs) -> Array:
    """(measurements, 1 + materials) the weights that give each epoch's mean spectrum, and its materials'.

    They are those of a partial regression on a constant and on each map, given the maps' gradients and
    Laplacians. So a small displacement or blur of a frame does not change what they give.
    """
    shape = material_maps.shape[:2]
    wanted = np.dstack([np.ones(shape), material_maps]).reshape(np.prod(shape), -1)
    laplacians = ndimage.laplace(material_maps, mode="nearest", axes=(0, 1))
    nuisances = np.dstack([*image_gradients(material_maps), laplacians]).reshape(np.prod(shape), -1)
    pixels = nearest_pixels(positions, shape)
    weights = np.zeros((len(positions), wanted.shape[1]), np.float32)
    for rows in epochs.rows:
        rows = rows[is_in_field(positions[rows], shape)]
        columns, others = wanted[pixels[rows]], nuisances[pixels[rows]]
        columns -= others @ np.linalg.lstsq(others, columns, rcond=1e-6)[0]
        weights[rows] = columns / (np.linalg.norm(columns, axis=0) * np.sqrt(len(rows)) + TINY)
    return weights


def _read(block: Array, rows: Array, *, weights: Array, epoch_of: Array, count: int, onto: Array) -> Totals:
    """A block's part in each epoch's weighted sums, and its coefficients on the leading directions."""
    sums = np.zeros((count, weights.shape[1], block.shape[1]))
    block = block.astype(np.float32, copy=False)
    for epoch in np.unique(epoch_of[rows]):
        inside = epoch_of[rows] == epoch
        sums[epoch] = weights[rows[inside]].T @ (block if inside.all() else block[inside])
    return [sums], [block @ onto]


def _sample_in_epochs(
    raw: Subspace, corrections: Corrections, around: LocalMean, weights: Array, epochs: Epochs
) -> Array:
    """(epochs, 1 + materials, channels) what the weights would give of a sample that never changed."""
    mean = raw.mean / raw.scale
    sums = np.array([np.outer(weights[rows].sum(axis=0, dtype=float), mean) for rows in epochs.rows])
    rescale = 1 / corrections.current
    # A spectrum at the mean current is rescale × (mean + coefficients @ basis).
    factors = [(rescale - 1, mean)]
    factors += [
        (rescale * raw.coefficients[:, k], raw.basis[k]) for k in range(min(raw.rank, _MOST_COMPONENTS))
    ]
    for coefficient, spectrum in factors:
        at_places = around(coefficient[:, None])[:, 0]
        sums += np.array([at_places[rows] @ weights[rows] for rows in epochs.rows])[..., None] * spectrum
    return sums


def _frame_images(values: Array, sample: Array, frames: list[Array], positions: Array) -> tuple[Array, Array]:
    """(frames, ny, nx, coefficients) each frame on the grid, and where it was measured.

    The series' mean image, `sample`, fills what a frame lacks.
    """
    mean = sample.astype(np.float32)
    images = np.repeat(mean[None], len(frames), axis=0)
    covered = np.zeros(images.shape[:3], bool)
    for number, rows in enumerate(frames):
        rows = rows[is_in_field(positions[rows], mean.shape[:2])]
        y, x = np.unravel_index(nearest_pixels(positions[rows], mean.shape[:2]), mean.shape[:2])
        images[number, y, x] = values[rows]
        covered[number, y, x] = True
    return images, covered


# Damage


def _follows_dose(changes: Array, spectra: Array, shifts: Array, raw: Subspace, epochs: Epochs) -> bool:
    """Whether a dose response predicts held-out epochs, and explains more than imperfect corrections leave.

    `changes` (epochs, 1 + materials, channels) are those of the `spectra` (1 + materials, channels).
    `shifts` are the energy shifts that the epochs were corrected for.
    """
    offset = np.zeros_like(spectra)
    offset[0] = 1 / raw.scale
    artefacts = _smoothed(np.array([spectra, -_slopes(spectra, raw), offset])).reshape(3, -1)
    rows = _smoothed(changes).reshape(len(changes), -1)
    amounts = np.linalg.lstsq(artefacts.T, rows.T, rcond=1e-9)[0].T
    rows -= amounts @ artefacts

    # Weighted least squares, for epochs of unequal size.
    root_weight = np.sqrt(epochs.sizes / epochs.sizes.sum())
    rows *= root_weight[:, None]
    baseline = epochs.baseline * root_weight[:, None]
    # Plain exponentials are enough to find a trend, and every further shape would cost the test power.
    responses = dose_responses(epochs.times, step=1.15, powers=(1.0,))
    trends = [response.terms(epochs.times)[:, 0] * root_weight for response in responses]
    explained = max(_explained_variance(rows, baseline, trend) for trend in trends)

    shift_variance = float(np.var(shifts + amounts[:, 1]))
    left_of_spectra = _LEFT_OF_SPECTRUM**2 + _moved_pattern_variance(raw, shift_variance)
    allowed = left_of_spectra * np.sum(artefacts[0] ** 2)
    allowed += LEFT_OF_SHIFT**2 * shift_variance * np.sum(artefacts[1] ** 2)
    return explained > allowed and trend_is_significant(rows, baseline, trends)


def _explained_variance(rows: Array, baseline: Array, trend: Array) -> float:
    """The sum of squares that `trend` explains beside `baseline`, less what any column does by chance."""
    contrasts = linalg.null_space(baseline.T)
    if contrasts.shape[1] < 2:
        return 0.0
    residuals = contrasts.T @ rows
    direction = contrasts.T @ trend
    along = np.sum((direction @ residuals) ** 2) / (direction @ direction + TINY)
    by_chance = (np.sum(residuals**2) - along) / (len(residuals) - 1)
    return float(along - by_chance)


def _moved_pattern_variance(raw: Subspace, shift_variance: float) -> float:
    """How much the detector's fixed pattern changes the smoothed spectra, over their square.

    Undoing an energy drift moves the pattern along the channels. A white pattern of variance σ², smoothed
    by a Gaussian of width w, has the variance σ² / (2 √π w). Shifts of variance v change it by the fraction
    1 − 1 / √(1 + v / w²) of that.
    """
    mean = raw.mean / raw.scale
    if len(mean) < 3:
        return 0.0
    # Twice the median's estimate, since bright channels have more of a gain pattern than the median one.
    sigma = 2 * stats.median_abs_deviation(np.diff(mean, 2), scale="normal") / np.sqrt(6)
    smoothed_variance = sigma**2 / (2 * np.sqrt(np.pi) * _SMOOTHING)
    moved_fraction = 1 - 1 / np.sqrt(1 + shift_variance / _SMOOTHING**2)
    return float(smoothed_variance * moved_fraction / (np.mean(mean**2) + TINY))


def _sample_and_damage(changes: Array, raw: Subspace, epochs: Epochs) -> Array:
    """(channels, some) orthonormal and whitened directions, in which the law is to be fitted."""
    mean = (raw.mean / raw.scale)[None]
    components = raw.basis[: min(raw.spatial_rank, _MOST_COMPONENTS)]
    sample = linalg.orth(np.vstack([mean, _slopes(mean, raw), components]).T, 1e-9)
    faint = _faint_directions(changes - changes @ sample @ sample.T, raw, epochs)
    return linalg.orth(np.vstack([sample.T, faint]).T, 1e-9)


def _faint_directions(changes: Array, raw: Subspace, epochs: Epochs) -> Array:
    """(some, channels) the denoised spectra of a damage that is too faint to be a principal component.

    Two terms of a dose response, times each material, give a few spectra. Their noise is measured by what
    the response leaves of the epochs, so that it includes the frames' own patterns. Their singular vectors
    are kept if they pass the edge of that noise, √rows + √columns. Broad changes are sought first, in bins.
    """
    root_size = np.sqrt(epochs.sizes)[:, None]
    terms = DoseResponse(epochs.times.max() / 2).terms(epochs.times, 2)
    terms = (terms - np.average(terms, axis=0, weights=epochs.sizes)) * root_size
    channel_std = np.sqrt(np.maximum(raw.channel_noise, np.median(raw.channel_noise)))
    whitened = changes * root_size[..., None] / channel_std
    sums = np.tensordot(linalg.orth(terms), whitened, (0, 0))
    residuals = np.tensordot(linalg.null_space(np.hstack([root_size, terms]).T), whitened, (0, 0))
    scatter = np.sum(residuals**2, axis=0).mean(axis=1) / max(len(residuals), 1)
    noise_variance = np.maximum(scatter, raw.level.mean())
    sums = (sums / np.sqrt(noise_variance)[:, None]).reshape(-1, changes.shape[-1])
    # A detector that blurs its noise over the channels leaves more of it in a bin.
    noise_in_bins = np.sqrt(max(2 * raw.correlation.sum() - 1, 1))

    found = [np.empty((0, sums.shape[1]))]
    for size in (12, 3, 1):
        binned = np.add.reduceat(sums, np.arange(0, sums.shape[1], size), axis=1) / np.sqrt(size)
        mixtures, singular_values, _ = np.linalg.svd(binned / noise_in_bins, full_matrices=False)
        # The largest singular value of noise scatters by under 1 / √2.
        clear = mixtures[:, singular_values > np.sqrt(binned.shape).sum() + critical_z() / np.sqrt(2)]
        if clear.size:
            found.append(smooth_spectra(clear.T @ sums, raw.correlation)[0] * channel_std)
            sums -= clear @ clear.T @ sums
    return np.vstack(found)


# Helpers


def _leading_directions(raw: Subspace) -> Array:
    """(channels, some) orthonormal and whitened: the mean spectrum, its slope, and the leading components.

    A series has a few more, in which only its epochs differ.
    """
    mean = (raw.mean / raw.scale)[None]
    spatial = raw.basis[: raw.spatial_rank][: 2 * _MATERIALS]
    temporal = raw.basis[raw.spatial_rank : raw.rank][:_MATERIALS]
    return linalg.orth(np.vstack([mean, _slopes(mean, raw), spatial, temporal]).T, 1e-9)


def _slopes(whitened: Array, raw: Subspace) -> Array:
    """The derivatives of whitened spectra along energy, per channel."""
    if len(raw.scale) == 1:
        return np.zeros_like(whitened)
    return slope_along_energy(whitened * raw.scale) / raw.scale


def _smoothed(spectra: Array) -> Array:
    return ndimage.gaussian_filter1d(spectra, _SMOOTHING, mode="reflect")


def _standardised(images: Array) -> Array:
    centred = images - images.mean(axis=(0, 1))
    return centred / (centred.std(axis=(0, 1)) + TINY)
