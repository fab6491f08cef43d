"""White lines: the two sharp peaks at the L3 and L2 edges, or at M5 and M4, over their continuum.

Without its background and its plural scattering, the edge is

    y(E) = first line + second line + h [f Φ((E - E1) / σ) + (1 - f) Φ((E - E2) / σ)],

where E1 and E2 are the positions of the lines, Φ is the normal distribution function, and σ makes each step
as sharp as the first line. The fraction f is that of the core electrons in the first level: 2/3 for L3, and
3/5 for M5. The height h is the mean of y in a window after the second line. Each line's area is the sum of y
less this double step, in a window about the line. This is the double-step method of Pearson, Ahn and Fultz,
Physical Review B 47, 8471 (1993), with a flat continuum.

The lines need no model of their shape. Their positions are those of `peaks`, after the step is taken off. The
step and the windows follow the first line from pixel to pixel, so a chemical shift does not change the ratio.

Published calibrations differ in their windows and their steps. The systematic error is the change of the
result under other such choices. It does not cover the calibration of the energy axis.

Energies are in eV.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal, special, stats

from ..._reconstruction.cube import ExactCube, FittedCube, LinearFunctional
from ..._utils.types import Array
from ..._utils.warnings import ReconstructionWarning, warn
from ..background import interpolation_weights, power_law_removal
from ..cross_sections.shells import Shell
from ..net_spectra import NetSpectra
from ..propagation import Quantity
from ..regions import distinct_regions
from .peaks import Smoothing, locate_peaks, misfit_beyond_noise, ratio_of

#: How far from the table the first line is sought. An axis is often some eV off; but at 20 eV, the lines of
#: lanthanum would pass for those of nickel.
SEARCH_RANGE = 15.0
#: How far it is sought from a position that the user gives.
HINTED_SEARCH_RANGE = 3.0
#: The standard deviation of the filter that finds the lines, which is about that of a line; and how far their
#: separation may differ from the table's. Both shrink for lines that lie close together.
_FILTER_STD = 1.5
_SEPARATION_TOLERANCE = 1.5
#: The filter's response to each line must be this many times its spread beside the lines. With some twenty
#: places to look in each of ten regions, Gaussian noise would pass both about once in 5,000 maps.
_LEAST_RESPONSES = (4.5, 1.5)

#: How far a pixel's lines may lie from the map's. From Mn2+ to Mn4+, L3 moves by about 3 eV.
_MOST_CHEMICAL_SHIFT = 3.5
_PLACES = 29  # at which the weights are worked out over that range: one for each 0.25 eV

# A line's window reaches this far to each side, or this many FWHM if that is more. It stops at the middle
# between the lines. At 1.3 FWHM it holds 99.8 % of a Gaussian.
_HALF_WINDOW = 4.0
_HALF_WINDOW_IN_FWHM = 1.3
# The window of the continuum starts this far after that of the second line, and is this long.
_CONTINUUM_GAP = 2.0
_CONTINUUM_LENGTH = 8.0
_LEAST_CONTINUUM_LENGTH = 2.0
# The window of the background ends this far before the first line, and has the first of these lengths that no
# other edge disturbs. A longer one extrapolates with less noise.
_BACKGROUND_GAP = 9.0
_BACKGROUND_LENGTHS = (40.0, 20.0, 10.0)
_LEAST_CHANNELS = 4  # in that window

# These are judgements, as fractions of the first line's height.
_MOST_BACKGROUND_MISFIT = 0.02  # root mean square. More than that is another edge
_NO_BACKGROUND = 0.03  # spectra with less before the edge have had their background removed
_MOST_CONTINUUM_MISFIT = 0.06  # root mean square, about a flat line
#: The ratio over the element's usual one. Real spectra of Ca to Ni, La and U gave 0.6 to 3, and Cu2O lies at
#: the lower limit. Real lines of La, taken for those of Ni, gave 0.3.
_PLAUSIBLE_RATIOS = (0.42, 4.0)

_FWHM_PER_STD = 2.3548


class NoWhiteLines(ValueError):
    """The spectra do not show the lines."""

    @classmethod
    def near(cls, shell: Shell, energy: float) -> "NoWhiteLines":
        """The error for lines that were sought about an energy, and are not there."""
        return cls(
            f"The white lines {shell.element} {' and '.join(shell.names)} do not stand out near {energy:g} "
            f"eV. If the energy axis is over {SEARCH_RANGE:g} eV off, give the first line's `position`."
        )


class Sighting(NamedTuple):
    """The lines as the filter finds them, in the part of the map where they are clearest."""

    first: float  #: the position of the first line, to within a channel or so
    second: float
    region: Array  #: (pixels,) the weights of that part of the map


class Recipe(NamedTuple):
    """The choices by which the lines are measured."""

    first: float  #: the position of the first line where it is clearest
    separation: float  #: there, from the first line to the second
    fwhm: float  #: of the first line. It is the width of the steps, and the half-width of the smoothing
    half_window: float  #: of each line
    continuum: tuple[float, float]  #: the window in which the height of the step is measured
    first_fraction: float  #: of the step, that rises at the first line
    step_offset: float = 0.0  #: of the steps from the lines

    def step(self, energies: Array, first: Array | float) -> Array:
        """(..., channels) the double step of unit height, for one or more positions of the first line."""
        past_first = energies - np.asarray(first)[..., None] - self.step_offset
        std = self.fwhm / _FWHM_PER_STD
        return self.first_fraction * special.ndtr(past_first / std) + (
            1 - self.first_fraction
        ) * special.ndtr((past_first - self.separation) / std)

    def line_windows(self, first: Array | float) -> tuple[tuple[Array, Array], ...]:
        """The start and the stop of each line's window, for one or more positions of the first line."""
        position = np.asarray(first)
        inward = min(self.half_window, self.separation / 2)
        second = position + self.separation
        return (position - self.half_window, position + inward), (second - inward, second + self.half_window)

    def height_weights(self, energies: Array) -> Array:
        """(channels,) the weights that give the height of the step."""
        weights = _soft_window(energies, *self.continuum)
        return weights / weights.sum()

    def variations(self, energies: Array) -> dict[str, list["Recipe"]]:
        """Recipes that are as reasonable as this one, by the choice in which they differ."""
        start, stop = self.continuum
        later = min(stop - start, energies[-1] - stop)
        half_windows = (0.6 * self.half_window, 1.35 * self.half_window)
        return {
            "windows": [self._replace(half_window=half_window) for half_window in half_windows],
            # Some authors put the steps at the lines' onsets, and some after their maxima.
            "step": [self._replace(step_offset=sign * self.fwhm / 2) for sign in (-1, 1)],
            "continuum": [
                self._replace(continuum=(start, (start + stop) / 2)),
                self._replace(continuum=(start + later, stop + later)),
            ],
            # A line with a shoulder has its maximum in one place, and its centre in another.
            "smoothing": [self._replace(fwhm=factor * self.fwhm) for factor in (0.6, 1.5)],
        }


@dataclass(frozen=True)
class LineQuantities:
    """What is measured in each pixel. All three are NaN where the lines do not stand out."""

    ratio: Quantity
    position: Quantity
    separation: Quantity
    second_area: Array  #: (pixels,) by which the pixels of a profile are weighted

    @property
    def values(self) -> Array:
        """(3, pixels) the ratio, the position and the separation."""
        return np.array([self.ratio.values, self.position.values, self.separation.values])


def find_lines(cube: FittedCube, shell: Shell, near: float | None) -> Sighting:
    """Find the pair of lines by a matched filter, the negative second derivative of a Gaussian.

    The first line is sought about the onset in the table, or `near` an energy that the user has given.
    """
    energies = cube.energies
    step = energies[1] - energies[0]
    separation = shell.onsets[1] - shell.onsets[0]
    centre, reach = (shell.onset, SEARCH_RANGE) if near is None else (near, HINTED_SEARCH_RANGE)
    tolerance = max(min(_SEPARATION_TOLERANCE, separation / 4), step)
    candidates = np.flatnonzero((np.abs(energies - centre) <= reach) & (energies + separation < energies[-1]))
    lines = f"{shell.element} {shell.names[0]} and {shell.names[1]}"
    if not len(candidates):
        raise NoWhiteLines(
            f"{lines} lie near {centre:g} and {centre + separation:g} eV, but these spectra span "
            f"{energies[0]:g} to {energies[-1]:g} eV. Check the element and the energy axis."
        )
    if separation < 4 * step:
        raise NoWhiteLines(
            f"{lines} are {separation:g} eV apart, which channels of {step:g} eV cannot resolve."
        )

    regions = distinct_regions(cube, np.abs(energies - centre - separation / 2) < reach + separation)
    filter_std = max(min(_FILTER_STD, separation / 5) / step, 1.0)
    # The sampled filter does not quite sum to zero, as a second difference of a Gaussian's blur does.
    blurred = ndimage.gaussian_filter1d(cube.means(regions), filter_std, axis=1, mode="nearest")
    responses = -np.pad(np.diff(blurred, 2), ((0, 0), (1, 1)))
    offsets = np.arange(round((separation - tolerance) / step), round((separation + tolerance) / step) + 1)
    partners = np.minimum(candidates[:, None] + offsets, len(energies) - 1)  # (candidates, offsets)

    def find_pair(response: Array, spectrum: Array) -> tuple[float, Array]:
        """The channels of the best pair in one spectrum, after the factor by which it passes the limits."""
        scores = response[candidates, None].clip(0) * response[partners].clip(0)
        candidate, offset = np.unravel_index(scores.argmax(), scores.shape)
        pair = np.array([candidates[candidate], partners[candidate, offset]])
        distance = np.abs(energies[:, None] - energies[pair]).min(axis=1)
        beside = response[(distance > _HALF_WINDOW) & (distance < _BACKGROUND_GAP + _BACKGROUND_LENGTHS[0])]
        rounding = 1e-6 * np.abs(spectrum[pair]).max() + 1e-300
        spread = max(stats.median_abs_deviation(beside, scale="normal") if len(beside) else 0, rounding)
        return float(np.min(response[pair] / spread / _LEAST_RESPONSES)), pair

    margins, pairs = zip(*map(find_pair, responses, blurred), strict=True)
    clearest = int(np.argmax(margins))
    if not margins[clearest] > 1:
        raise NoWhiteLines.near(shell, centre)
    first, second = energies[pairs[clearest]].tolist()
    return Sighting(first, second, regions[clearest])


def choose_background(cube: FittedCube, sighting: Sighting) -> tuple[float, float] | None:
    """The longest window before the edge that a power law fits. None if the spectra have no background."""
    energies = cube.energies
    spectrum = cube.means(sighting.region[None])[0]
    stop = sighting.first - _BACKGROUND_GAP
    before = np.flatnonzero(energies < stop)[-4 * _LEAST_CHANNELS :]
    level = np.median(spectrum[before]) if len(before) else spectrum[0]
    height = spectrum[np.abs(energies - sighting.first).argmin()] - level
    if abs(level) < _NO_BACKGROUND * height:
        return None
    if len(before) < _LEAST_CHANNELS:
        raise ValueError(
            f"The spectra start at {energies[0]:g} eV, which is too near the line at {sighting.first:.1f} eV "
            "to choose a window for the background. Give `background`."
        )
    for length in _BACKGROUND_LENGTHS:
        start = max(min(stop - length, energies[before[-_LEAST_CHANNELS]]), energies[0])
        window = (energies >= start) & (energies < stop)
        residual = power_law_removal(energies, window, spectrum).subtract_from(spectrum[None])[0]
        if misfit_beyond_noise(residual[window]) < _MOST_BACKGROUND_MISFIT * height:
            break
    else:
        warn(
            f"No power law fits the spectra from {start:.0f} to {stop:.0f} eV, so another edge may lie under "
            "these white lines, and their ratio may be wrong.",
            ReconstructionWarning,
            remedy="Look at `plot_model`, and give `background`.",
            option="background",
        )
    return float(start), float(stop)


def choose_recipe(
    net: NetSpectra, sighting: Sighting, shell: Shell, continuum: tuple[float, float] | None
) -> Recipe:
    """Suit the windows and the step to the lines where they are clearest. `continuum` may be the user's."""
    energies = net.cube.energies
    step = energies[1] - energies[0]
    spectrum = net.means(sighting.region[None])[0]
    separation = sighting.second - sighting.first
    # The filter prefers the sharpest peak of a split line, as at Ti L3, where the highest is wanted.
    near_first = np.flatnonzero(np.abs(energies - sighting.first) < min(separation / 2, _BACKGROUND_GAP))
    first_line = spectrum[near_first]
    fwhm = max(np.sum(first_line > first_line.max() / 2), 2.5) * step
    smoothed = ndimage.gaussian_filter1d(spectrum, fwhm / step / 4)
    maxima = np.intersect1d(signal.argrelmax(smoothed), near_first)
    first = float(energies[maxima[smoothed[maxima].argmax()]]) if len(maxima) else sighting.first
    half_window = max(_HALF_WINDOW, _HALF_WINDOW_IN_FWHM * fwhm)
    if continuum is None:
        continuum = _choose_continuum(energies, first + separation, half_window)
    elif continuum[0] < sighting.second:
        raise ValueError(f"`continuum` must lie after the second line, which is at {sighting.second:.1f} eV.")
    in_continuum = spectrum[(energies >= continuum[0]) & (energies <= continuum[1])]
    if misfit_beyond_noise(in_continuum - in_continuum.mean()) > _MOST_CONTINUUM_MISFIT * first_line.max():
        warn(
            f"The spectra are not flat from {continuum[0]:.0f} to {continuum[1]:.0f} eV, where the height of "
            "the step is measured. Another edge may lie there, and the ratio may be wrong.",
            ReconstructionWarning,
            remedy="Look at `plot_model`, and give `continuum`.",
            option="continuum",
        )

    rough = Recipe(first, separation, fwhm, half_window, continuum, shell.electron_fractions[0])
    ratio, first, separation = measure_lines(NetSpectra(ExactCube(energies, spectrum)), rough).values[:, 0]
    if np.isnan(ratio):
        raise NoWhiteLines.near(shell, round(sighting.first))
    _warn_if_implausible(ratio, shell)
    return rough._replace(first=first, separation=rough.separation if np.isnan(separation) else separation)


def measure_lines(net: NetSpectra, recipe: Recipe) -> LineQuantities:
    """The ratio, the first line's position and the separation in each pixel."""
    energies = net.cube.energies
    step = energies[1] - energies[0]
    reach = min(_MOST_CHEMICAL_SHIFT, 0.4 * recipe.separation)
    places = recipe.first + np.linspace(-reach, reach, _PLACES)  # of the first line
    steps = recipe.step(energies, places)
    height_weights = recipe.height_weights(energies)

    def without_step(weights: Array) -> Array:
        """(places, channels) weights that first take off the step that belongs to each place."""
        return weights - np.outer(np.sum(weights * steps, axis=1), height_weights)

    def locate_line(offset: float) -> tuple[Array, LinearFunctional]:
        # Wider smoothing would merge a weak line into a strong one beside it.
        half_width = max(min(recipe.fwhm, recipe.separation / 3.5) / step, 2.5)
        smoothing = Smoothing.at((places + offset - energies[0]) / step, half_width, np.ones(len(energies)))
        channels, jacobian = locate_peaks(net, smoothing._replace(slopes=without_step(smoothing.slopes)))
        return energies[0] + step * channels, jacobian._replace(mixing=step * jacobian.mixing)

    first, of_first = locate_line(0.0)
    second, of_second = locate_line(recipe.separation)
    mixing = np.nan_to_num(interpolation_weights(first, places))  # without a first line, both areas are 0
    nearest = mixing.argmax(axis=1)

    def sum_line(window: tuple[Array, Array]) -> Quantity:
        weights = without_step(_soft_window(energies, *window))
        at_places = net.sums(weights)
        # The window follows the first line, so the error of its position moves the sum too.
        slope = np.gradient(at_places, places, axis=1)[np.arange(len(first)), nearest]
        jacobian = _add(LinearFunctional(weights, mixing), of_first, slope[:, None])
        return net.quantity(np.sum(mixing * at_places, axis=1), jacobian)

    first_area, second_area = map(sum_line, recipe.line_windows(places))
    return LineQuantities(
        ratio=ratio_of(first_area, second_area),
        position=net.quantity(first, of_first),
        separation=net.quantity(second - first, _add(of_second, of_first, -1.0)),
        second_area=second_area.values,
    )


def systematic_errors(net: NetSpectra, recipe: Recipe) -> Array:
    """(3,) those of the ratio, the position and the separation, for a cube of one pixel.

    Each choice adds in quadrature the root mean square of the changes that its variations make.
    """
    energies = net.cube.energies
    exact = NetSpectra(ExactCube(energies, net.means(np.ones((1, 1)))))
    values = measure_lines(exact, recipe).values[:, 0]
    variance = np.zeros(3)
    for variations in recipe.variations(energies).values():
        changes = np.array([measure_lines(exact, other).values[:, 0] for other in variations]) - values
        # A variation under which a line is lost says nothing.
        variance += np.nansum(changes**2, axis=0) / np.maximum(np.isfinite(changes).sum(axis=0), 1)
    return np.where(np.isfinite(values), np.sqrt(variance), np.nan)


def _choose_continuum(energies: Array, second: float, half_window: float) -> tuple[float, float]:
    """The window just after that of the second line; or the end of spectra that stop sooner."""
    start = second + half_window + _CONTINUUM_GAP
    end = float(energies[-1])
    if end - start >= _LEAST_CONTINUUM_LENGTH:
        return start, min(start + _CONTINUUM_LENGTH, end)
    too_near = f"The spectra end at {end:g} eV, which is too near the line at {second:.1f} eV"
    if end - _LEAST_CONTINUUM_LENGTH < second + half_window / 2:
        raise ValueError(f"{too_near} to measure the continuum. Use `ratio`, or record a longer range.")
    warn(f"{too_near} to show the continuum well. The step may be too high.", ReconstructionWarning)
    return end - _LEAST_CONTINUUM_LENGTH, end


def _warn_if_implausible(ratio: float, shell: Shell) -> None:
    """Warn of a ratio that belongs to another element, as barium's does where cobalt is sought."""
    usual = shell.line_fractions[0] / shell.line_fractions[1]
    if not _PLAUSIBLE_RATIOS[0] < ratio / usual < _PLAUSIBLE_RATIOS[1]:
        warn(
            f"These lines have a ratio of {ratio:.2g}, and those of {shell.element} have about {usual:.2g}. "
            "They may be another element's, or overlap with those.",
            ReconstructionWarning,
            remedy="Look at `edges`.",
            option="edges",
        )


def _add(first: LinearFunctional, second: LinearFunctional, factor: Array | float) -> LinearFunctional:
    """The functional ``first + factor * second``."""
    return LinearFunctional(
        np.vstack([first.weights, second.weights]), np.hstack([first.mixing, factor * second.mixing])
    )


def _soft_window(energies: Array, starts: Array | float, stops: Array | float) -> Array:
    """(..., channels) the fraction of each channel that lies between each start and its stop."""
    step = energies[1] - energies[0]
    inside = np.minimum(energies - np.asarray(starts)[..., None], np.asarray(stops)[..., None] - energies)
    return np.clip(inside / step + 0.5, 0, 1)
