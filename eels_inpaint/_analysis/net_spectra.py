"""The net spectra of a map: what is left of each without its background and, if asked, its plural scattering.

Both steps are linear in the spectrum x of a pixel. For an edge above a power law, the Fourier-ratio method is

    net = d ⊗ (x - power law),

where d is the kernel that undoes the pixel's plural scattering (see `plural_scattering`). It has unit area,
so the net edge holds the electrons that plural scattering had moved to higher losses. With a straight line
for a background, or none, the whole spectrum is deconvolved first, and the line is fitted to the result.

A spectrum that holds its own zero-loss peak z needs the Fourier-log method, which is not linear. It is
linearised about the single scattering s of pixels that are as thick:

    net = exp(-t/λ) d ⊗ x + s ⊗ z - z.

The result is z ⊗ s for that pixel's own s, to first order. Its area is I_zero_loss t/λ.

The net spectra are never formed. Weights on them are pulled back to weights on the fitted cube, which gives
their values and their errors. The noise of the low loss is left out of those errors: d is smooth, and comes
from the mean of many spectra that are each far brighter than an edge.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from .._reconstruction.cube import FittedCube, LinearFunctional
from .._utils.types import Array
from .background import PowerLaws, Removal, line_removal, warn_if_no_power_law
from .plural_scattering import PluralScattering, convolve_causally
from .propagation import Quantity

#: Before its first channel, a spectrum is taken to go on at the mean level of this many channels.
_LEADING_CHANNELS = 8
#: Directions of the pulled-back weights that are this much weaker than the strongest are dropped. That
#: changes only error bars, and those by less than their rounding.
_NEGLIGIBLE_SINGULAR_VALUE = 1e-5

# For `thickness_contrast`. These are judgements, which decide only whether a warning is given.
_PRE_EDGE_FRACTION = 0.05  # of the edge's energy: the range before it whose counts stand for the thickness
_FAINT_EDGE = 0.1  # of the highest edges in the map. A pixel with less is vacuum or another material
_JUMP_RATIO_FACTOR = 1.5  # within which the edges of one material stand equally high
_MOST_JUMP_RATIO = 30.0  # an edge that stands higher has had its background removed


class Deconvolution(ABC):
    """A linear map that removes plural scattering. It is known at a few thicknesses, the nodes."""

    def __init__(self, plural: PluralScattering, energies: Array) -> None:
        """`energies` are those of the channels in eV, evenly spaced and rising."""
        self.mixing = plural.mixing  #: (pixels, nodes)
        self._nodes = [node for node in plural.nodes if node is not None]
        self._step = float(energies[1] - energies[0])
        self._kernels = np.array([node.kernel(self._step, len(energies), -1) for node in self._nodes])

    #: What the detector adds to every channel. It must be taken off before `apply`.
    dark_offset = 0.0

    @abstractmethod
    def apply(self, node: int, spectra: Array) -> Array:
        """Deconvolve (spectra, channels) that have the thickness of a node."""

    @abstractmethod
    def transpose(self, node: int, weights: Array) -> Array:
        """Turn (sums, channels) weights on the result of `apply` into weights on its input."""

    def pull_back(self, functional: LinearFunctional) -> LinearFunctional:
        """Turn a functional of the deconvolved spectra into a functional of the spectra themselves."""
        nodes = range(len(self._nodes))
        stacked = np.vstack([self.transpose(node, functional.weights) for node in nodes])
        # The nodes' weights are much alike, so a few combinations of them serve, and save time and memory.
        left, singular_values, basis = np.linalg.svd(stacked, full_matrices=False)
        kept = singular_values > _NEGLIGIBLE_SINGULAR_VALUE * singular_values[0]
        loadings = np.split(left[:, kept] * singular_values[kept], len(nodes))
        mixing = sum(self.mixing[:, [node]] * (functional.mixing @ loadings[node]) for node in nodes)
        return LinearFunctional(basis[kept], np.asarray(mixing))


class FourierRatio(Deconvolution):
    """The deconvolution of core-loss spectra."""

    def __init__(self, plural: PluralScattering, energies: Array, starts_at_zero: bool) -> None:
        """`starts_at_zero` says that there is nothing before the first channel, as above a power law."""
        super().__init__(plural, energies)
        self._leading_mean = np.zeros(len(energies))
        if not starts_at_zero:
            self._leading_mean[:_LEADING_CHANNELS] = 1 / len(energies[:_LEADING_CHANNELS])
        # (nodes, channels) what a level of 1 before the first channel adds, since each kernel has unit area.
        self._from_before = 1 - np.cumsum(self._kernels, axis=1)

    def apply(self, node: int, spectra: Array) -> Array:
        from_before = np.outer(spectra @ self._leading_mean, self._from_before[node])
        return convolve_causally(spectra, self._kernels[node]) + from_before

    def transpose(self, node: int, weights: Array) -> Array:
        from_before = np.outer(weights @ self._from_before[node], self._leading_mean)
        return _correlate(weights, self._kernels[node]) + from_before


class FourierLog(Deconvolution):
    """The deconvolution of spectra that hold their zero-loss peak. The peak itself is removed."""

    def __init__(
        self, plural: PluralScattering, energies: Array, is_elastic: Array, dark_offset: float
    ) -> None:
        """`is_elastic` is True in the channels up to the end of the zero-loss peak."""
        super().__init__(plural, energies)
        self.dark_offset = dark_offset
        self._is_elastic = is_elastic
        self._kernels *= np.exp([[-node.thickness] for node in self._nodes])
        self._single = np.array([node.on_channels(self._step, len(energies)) for node in self._nodes])

    def apply(self, node: int, spectra: Array) -> Array:
        zero_loss = spectra * self._is_elastic
        net = convolve_causally(spectra, self._kernels[node]) + convolve_causally(
            zero_loss, self._single[node]
        )
        return np.where(self._is_elastic, 0, net)

    def transpose(self, node: int, weights: Array) -> Array:
        weights = np.where(self._is_elastic, 0, weights)
        on_zero_loss = _correlate(weights, self._single[node]) * self._is_elastic
        return _correlate(weights, self._kernels[node]) + on_zero_loss


@dataclass(frozen=True)
class NetSpectra:
    """The net spectrum of every pixel of a cube. At most one of `power_laws` and `line` is set."""

    cube: FittedCube
    power_laws: PowerLaws | None = None
    line: Removal | None = None
    deconvolution: Deconvolution | None = None

    @classmethod
    def above_background(cls, cube: FittedCube, windows: Array, background_windows: Array) -> "NetSpectra":
        """Remove no background, a power law or a line, for none, one or two `background_windows`.

        `windows` are those in which the signal will be measured. They serve only for warnings.
        """
        if len(background_windows) == 1:
            warn_if_no_power_law(cube.energies, cube.sums, windows, background_windows[0])
            return cls(cube, power_laws=PowerLaws.fit(cube.energies, cube.sums, background_windows[0]))
        if len(background_windows) == 2:
            return cls(cube, line=line_removal(cube.energies, background_windows.max(axis=0)))
        return cls(cube)

    def sums(self, weights: Array) -> Array:
        """(pixels, sums) the weighted sums of each net spectrum, for (sums, channels) weights."""
        if self.line is not None:
            weights = self.line.pull_back(weights)
        deconvolution = self.deconvolution
        if deconvolution is None:
            return self._sums_above_power_laws(weights)
        total = np.zeros((len(self.cube.measured), len(weights)))
        for node, node_weights in enumerate(deconvolution.mixing.T):
            rows = deconvolution.transpose(node, weights)
            at_node = self._sums_above_power_laws(rows) - deconvolution.dark_offset * rows.sum(axis=1)
            total += node_weights[:, None] * at_node
        return total

    def means(self, regions: Array) -> Array:
        """(regions, channels) the mean net spectra, for (regions, pixels) weights."""
        deconvolution = self.deconvolution
        if deconvolution is None:
            spectra = self._means_above_power_laws(regions)
        else:
            spectra = np.zeros((len(regions), len(self.cube.energies)))
            for node, node_weights in enumerate(deconvolution.mixing.T):
                parts = regions * node_weights
                dark = deconvolution.dark_offset * parts.sum(axis=1, keepdims=True)
                spectra += deconvolution.apply(node, self._means_above_power_laws(parts) - dark)
        return spectra if self.line is None else self.line.subtract_from(spectra)

    def pull_back(self, functional: LinearFunctional) -> LinearFunctional:
        """Turn a functional of the net spectra into a functional of the cube."""
        if self.line is not None:
            functional = functional._replace(weights=self.line.pull_back(functional.weights))
        if self.deconvolution is not None:
            functional = self.deconvolution.pull_back(functional)
        if self.power_laws is not None:
            functional = self.power_laws.pull_back(functional)
        return functional

    def quantity(self, values: Array, jacobian: LinearFunctional) -> Quantity:
        """A quantity with these (pixels,) values, from its derivative with respect to the net spectra."""
        return Quantity(self.cube, values, self.pull_back(jacobian))

    def counts_in(self, window: Array) -> Quantity:
        """The net counts in a (channels,) window."""
        return self.quantity(self.sums(window[None])[:, 0], LinearFunctional(window[None], np.ones((1, 1))))

    def as_matrix(self) -> Array:
        """(channels, channels) for a cube of one pixel, the matrix that gives its net spectrum."""
        matrix = np.eye(len(self.cube.energies))
        if self.line is not None:
            matrix = self.line.pull_back(matrix)
        if self.deconvolution is not None:
            matrix = self.deconvolution.transpose(0, matrix)
        if self.power_laws is not None:
            laws = self.power_laws
            matrix = matrix * np.outer(laws.holds, laws.holds)
            matrix -= matrix @ laws.shapes.T * laws.mixing @ laws.fitting
        return matrix

    def _sums_above_power_laws(self, weights: Array) -> Array:
        if self.power_laws is None:
            return self.cube.sums(weights)
        weights = weights * self.power_laws.holds
        return self.cube.sums(weights) - self.power_laws.coefficients @ (self.power_laws.shapes @ weights.T)

    def _means_above_power_laws(self, regions: Array) -> Array:
        spectra = self.cube.means(regions)
        if self.power_laws is None:
            return spectra
        backgrounds = regions @ self.power_laws.coefficients @ self.power_laws.shapes
        return (spectra - backgrounds) * self.power_laws.holds


def thickness_contrast(cube: FittedCube, window: Array, edge_counts: Array) -> float:
    """Estimate without a low loss by what factor the thickness varies among the pixels that have an edge.

    In one material, the counts before an edge grow about as the thickness does. Pixels count as one material
    if their edges stand about equally high above those counts. The result is 1 if nothing can be told.

    `window` is the (channels,) window of the edge, and `edge_counts` the (pixels,) counts in it.
    """
    start = cube.energies[window > 0].min()
    before = np.flatnonzero((cube.energies < start) & (cube.energies > (1 - _PRE_EDGE_FRACTION) * start))
    if len(before) < 4:
        return 1.0
    # The means of the even and of the odd channels differ by noise alone.
    halves = np.zeros((2, len(window)))
    for half, channels in zip(halves, (before[0::2], before[1::2]), strict=True):
        half[channels] = 1 / len(channels)
    even, odd = cube.sums(halves).T
    levels = (even + odd) / 2
    heights = edge_counts / window.sum()
    has_edge = (heights > _FAINT_EDGE * abs(np.quantile(heights, 0.95))) & (levels > 0)
    if not has_edge.any():
        return 1.0
    jump_ratios = heights / np.where(has_edge, levels, np.nan)
    typical = np.nanquantile(jump_ratios, 0.5, method="nearest")
    if typical > _MOST_JUMP_RATIO:
        return 1.0
    is_alike = np.abs(np.log(jump_ratios / typical)) < np.log(_JUMP_RATIO_FACTOR)
    thinnest, thickest = np.quantile(levels[is_alike], [0.05, 0.95])
    noise_std = np.std((even - odd)[is_alike]) / 2
    # Noise alone puts those quantiles 3.3 standard deviations apart.
    return float(thickest / thinnest) if thickest - thinnest > 2 * 3.3 * noise_std else 1.0


def _correlate(weights: Array, kernel: Array) -> Array:
    """The transpose of `convolve_causally`: each channel takes from those after it."""
    return convolve_causally(weights[:, ::-1], kernel)[:, ::-1]
