"""What a view measures: every pixel of a fit, or the mean spectrum of one region.

A region is treated as a cube of one pixel, so the same code gives a map and a region's number. The two differ
only in how the result is presented. This module also decides whether plural scattering is removed.
"""

from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from hyperspy.roi import Line2DROI

from .._analysis.fine_structure.curvature import correct_curvature, leading_scores
from .._analysis.fine_structure.misalignment import region_variance, widen_map_errors
from .._analysis.low_loss import LowLoss
from .._analysis.net_spectra import FourierLog, FourierRatio, NetSpectra, thickness_contrast
from .._analysis.plural_scattering import PluralScattering
from .._analysis.propagation import Quantity, say_blank
from .._fitting.cautions import energy_doubt, notes_on
from .._fitting.low_loss import analyse_low_loss, zero_loss_peak_of
from .._fitting.state import FitState
from .._fitting.windows import Windows, background_weights, require_even_channels, require_spectra
from .._reconstruction.cube import FittedCube, RegionCube
from .._utils.estimate import DECONVOLVED, Estimate, Value
from .._utils.types import Array
from .._utils.warnings import Caution, ReconstructionWarning, collecting, warn
from ._estimates import shown
from ._low_loss_argument import LowLossLike, low_loss_for

Result = TypeVar("Result", Estimate, Value)

NO_LOW_LOSS = Caution(
    "Deconvolution needs a low loss.",
    "Fit it together with these spectra, or give it as `low_loss`.",
    "low_loss",
)

#: In eV. Below it lie plasmons, which are not edges, and so cannot be deconvolved by the Fourier-ratio
#: method.
_FIRST_CORE_LOSS = 50.0
#: A warning is given if the thickness seems to vary by this factor. It is a judgement: the counts before an
#: edge also vary with the composition and the beam current, so a lower limit would warn of most maps.
_MOST_THICKNESS_CONTRAST = 1.5


class Preparation(NamedTuple):
    """The user's options for what is removed from the spectra before they are measured."""

    background: Windows | None = None
    low_loss: "LowLossLike | LowLoss" = None
    deconvolve: bool | None = None

    @property
    def asks_for_deconvolution(self) -> bool:
        """Whether the user has said so, or has given a low loss, which serves for nothing else."""
        if not isinstance(self.deconvolve, bool | np.bool_ | None):
            raise TypeError(f"`deconvolve` is True, False or None, not {self.deconvolve!r}.")
        if self.deconvolve is None:
            return self.low_loss is not None and self.low_loss is not False
        return bool(self.deconvolve)

    @property
    def is_automatic(self) -> bool:
        """Whether the user has left it to us to decide on deconvolution."""
        return self.deconvolve is None and self.low_loss is None


@dataclass(frozen=True)
class Description:
    """How a quantity is presented."""

    title: str
    record: dict[str, Any] = field(default_factory=dict)  #: for ``metadata.Map``
    label: str | None = None  #: the name and unit of an intensive quantity, or None for counts
    lack: str = ""  #: what a place has where the quantity is NaN, for a warning: "no peak in this window"
    #: The `Spectra.scores` with which a map is corrected for curvature. `Fit.peak` and `Fit.ratio` are not,
    #: since saved fits must give the maps that they gave before.
    scores: Array | None = None


class Subject(ABC, Generic[Result]):
    """The pixels or the region that a view measures."""

    cube: FittedCube
    is_profile = False

    def __init__(self, fit_state: FitState) -> None:
        self.fit_state = fit_state
        self.template = require_spectra(fit_state.template)

    @abstractmethod
    def present(
        self, quantity: Quantity, description: Description, importance: Array | float = 1.0
    ) -> Result:
        """Turn a quantity of `cube` into what the user gets. `importance` weights the pixels of a profile."""

    @abstractmethod
    def present_position(self, position: Quantity, description: Description, spectra: "Spectra") -> Result:
        """Present the position of a peak, whose error includes that of aligning the energy axis."""

    @abstractmethod
    def plural_scattering(self, low_loss: LowLoss, spectra: "Spectra") -> PluralScattering:
        """The plural scattering of each pixel of `cube`."""

    def _warn_of_energy_drift(self) -> None:
        if doubt := energy_doubt(self.fit_state):
            warn(doubt, ReconstructionWarning)

    @property
    def _channel_width(self) -> float:
        """The mean width of a channel, in the units of the energy axis."""
        return float(np.ptp(self.template.energies)) / (len(self.template.energies) - 1)


class EveryPixel(Subject[Estimate]):
    """The whole map, or a profile `along` a line."""

    def __init__(self, fit_state: FitState, along: Line2DROI | None = None) -> None:
        super().__init__(fit_state)
        self.cube = fit_state.cube
        self.is_profile = along is not None
        self._along = along

    def present(
        self, quantity: Quantity, description: Description, importance: Array | float = 1.0
    ) -> Estimate:
        return self._as_estimate(self._correct(quantity, description), description, importance)

    def present_position(self, position: Quantity, description: Description, spectra: "Spectra") -> Estimate:
        position = self._correct(position, description)
        if self.fit_state.misalignment is not None:
            position = widen_map_errors(position, self.fit_state.misalignment, self._channel_width)
        estimate = self._as_estimate(position, description, 1.0)
        self._warn_of_energy_drift()
        return estimate

    def plural_scattering(self, low_loss: LowLoss, spectra: "Spectra") -> PluralScattering:
        return low_loss.plural

    @staticmethod
    def _correct(quantity: Quantity, description: Description) -> Quantity:
        """Add what the measured spectra show beyond the components."""
        quantity = quantity.corrected_by_residuals()
        return quantity if description.scores is None else correct_curvature(quantity, description.scores)

    def _as_estimate(
        self, quantity: Quantity, description: Description, importance: Array | float
    ) -> Estimate:
        record = dict(description.record)
        if description.lack:
            record["blank"] = say_blank(quantity.values, description.lack)
        if description.label is not None:
            record["caution"] = "\n".join(notes_on(self.fit_state)) or None
        title, label = description.title, description.label
        return shown(self.fit_state, quantity, title, record, label, self._along, importance)


class RegionMean(Subject[Value]):
    """The mean spectrum of a region, corrected by its measured spectra."""

    def __init__(self, fit_state: FitState, region: Array) -> None:
        """`region` is the (pixels,) weights, which sum to one."""
        super().__init__(fit_state)
        self.cube = RegionCube(fit_state.cube, region)
        self.region = region

    def present(self, quantity: Quantity, description: Description, importance: Array | float = 1.0) -> Value:
        value = float(quantity.values[0])
        if np.isnan(value) and description.lack:
            warn(f"The region has {description.lack}, so the result is NaN.", ReconstructionWarning)
        std = quantity.standard_deviations()
        result = Value(value, np.nan if std is None else float(std[0]))
        return result._with_note(DECONVOLVED if description.record.get("deconvolved") else "")

    def present_position(self, position: Quantity, description: Description, spectra: "Spectra") -> Value:
        self._warn_of_energy_drift()
        result = self.present(position, description)
        if self.fit_state.misalignment is None:
            return result
        variance = region_variance(self._signal_weights(spectra), self.fit_state.misalignment)
        std = float(np.hypot(result.std, np.sqrt(variance) * self._channel_width))
        return Value(result.value, std)._with_note(result._note)

    def plural_scattering(self, low_loss: LowLoss, spectra: "Spectra") -> PluralScattering:
        return low_loss.plural.of_mean_spectrum(self._signal_weights(spectra))

    def _signal_weights(self, spectra: "Spectra") -> Array:
        """(pixels,) each pixel's fraction of the region's signal. Vacuum and other materials add nothing."""
        weights = self.region * np.maximum(spectra.signal_map, 0)
        return weights / weights.sum() if weights.any() else self.region


class Spectra:
    """A subject's spectra, prepared as the user asked for a measurement in some windows.

    Parameters
    ----------
    windows : (windows, channels)
        Where the signal is measured.
    measures_shape : bool
        Whether the measurement is one of shape, such as a ratio. Plural scattering changes shapes, so it is
        then removed if a low loss is at hand. Counts are deconvolved only if the user asks for it.
    """

    def __init__(
        self, subject: Subject[Any], windows: Array, preparation: Preparation, *, measures_shape: bool
    ) -> None:
        self.subject = subject
        self._fit_state = subject.fit_state
        self._windows = windows
        self._background = preparation.background
        self._in_windows = windows.max(axis=0)
        self._background_windows = background_weights(
            subject.template, self._in_windows, preparation.background
        )
        self._low_loss = self._choose_low_loss(preparation, measures_shape)
        self._above_background = NetSpectra.above_background(subject.cube, windows, self._background_windows)
        #: The net spectra of the subject.
        self.net = self._above_background
        if self._low_loss is not None:
            self._low_loss.warn_if_doubtful()
            self.net = self._deconvolve(self.net, subject.plural_scattering(self._low_loss, self))
        elif measures_shape and preparation.is_automatic:
            self._warn_if_thickness_varies()

    @property
    def record(self) -> dict[str, Any]:
        """The entries for ``metadata.Map``."""
        return {"deconvolved": self._low_loss is not None}

    def of_region(self, region: Array) -> "Spectra":
        """The mean spectrum of a region with these (pixels,) weights, prepared as these spectra were."""
        preparation = Preparation(self._background, self._low_loss, deconvolve=self._low_loss is not None)
        with collecting():  # its warnings were given for these spectra
            return Spectra(
                RegionMean(self._fit_state, region), self._windows, preparation, measures_shape=True
            )

    @cached_property
    def of_map(self) -> NetSpectra:
        """The net spectra of every pixel, also if the subject is a region."""
        if self.subject.cube is self._fit_state.cube:
            return self.net
        if self._low_loss is None:
            return self._map_above_background
        return self._deconvolve(self._map_above_background, self._low_loss.plural)

    @cached_property
    def signal_map(self) -> Array:
        """(pixels,) the net counts in the windows."""
        return self.of_map.sums(self._in_windows[None])[:, 0]

    @cached_property
    def scores(self) -> Array:
        """(pixels, scores) the main ways in which the subject's spectra vary in the windows."""
        return leading_scores(self.subject.cube, self._in_windows)

    @cached_property
    def _map_above_background(self) -> NetSpectra:
        cube = self._fit_state.cube
        if self.subject.cube is cube:
            return self._above_background
        with collecting():  # it is the region's background that the user should hear of
            return NetSpectra.above_background(cube, self._windows, self._background_windows)

    @cached_property
    def _needs_fourier_log(self) -> bool:
        """Whether the spectra hold their zero-loss peak, and no power law takes it away."""
        return len(self._background_windows) != 1 and zero_loss_peak_of(self._fit_state) is not None

    @property
    def _first_energy(self) -> float:
        """Where the windows start, in eV."""
        return float(self._fit_state.cube.energies[self._in_windows > 0].min())

    def _choose_low_loss(self, preparation: Preparation, measures_shape: bool) -> LowLoss | None:
        """The low loss with which to deconvolve, or None if the spectra stay as they are."""
        if preparation.asks_for_deconvolution:
            return self._require_low_loss(preparation.low_loss)
        if not (preparation.is_automatic and measures_shape and self._fit_state.template.is_eels):
            return None
        try:
            low_loss = self._require_low_loss(None)
        except ValueError:  # nothing was asked for, so what cannot be done is no error
            return None
        uses_zero_loss = self._needs_fourier_log and (
            np.vstack([self._windows, self._background_windows])[:, : low_loss.elastic_channels].any()
        )
        return None if uses_zero_loss else low_loss

    def _require_low_loss(self, given: "LowLossLike | LowLoss") -> LowLoss:
        """Raise ValueError, with the reason, if these spectra cannot be deconvolved."""
        fit_state = self._fit_state
        if fit_state.template.energy_losses is None:
            raise ValueError(
                "Only EELS spectra have plural scattering. Leave out `deconvolve` and `low_loss`."
            )
        require_even_channels(fit_state.template, "Deconvolution")
        if self._needs_fourier_log and given is not False and not isinstance(given, LowLoss):
            return analyse_low_loss(fit_state)
        low_loss = low_loss_for(fit_state, given)
        if low_loss is None:
            raise ValueError(NO_LOW_LOSS)
        if len(self._background_windows) != 1 and self._first_energy < _FIRST_CORE_LOSS:
            raise ValueError(
                "Plasmons can be deconvolved only in spectra that hold their zero-loss peak. Use the fit of "
                "the low loss itself."
            )
        return low_loss

    def _deconvolve(self, net: NetSpectra, plural: PluralScattering) -> NetSpectra:
        assert self._low_loss is not None
        energies = net.cube.energies
        if self._needs_fourier_log:
            is_elastic = np.arange(len(energies)) < self._low_loss.elastic_channels
            dark_offset = self._low_loss.dark_offset.counts
            return replace(net, deconvolution=FourierLog(plural, energies, is_elastic, dark_offset))
        return replace(net, deconvolution=FourierRatio(plural, energies, net.power_laws is not None))

    def _warn_if_thickness_varies(self) -> None:
        if not self._fit_state.template.is_eels or self._first_energy < _FIRST_CORE_LOSS:
            return
        contrast = 1.0
        with suppress(ValueError):  # a region may have a power law where the whole map has none
            contrast = thickness_contrast(self._fit_state.cube, self._in_windows, self.signal_map)
        if contrast > _MOST_THICKNESS_CONTRAST:
            warn(
                f"The counts before the edge vary by a factor of {contrast:.1f}, so the thickness may vary. "
                "Plural scattering changes the shape of an edge with the thickness, which can pass for a "
                "change of valence or bonding.",
                ReconstructionWarning,
                remedy="Give the `low_loss`, or pass `deconvolve=False` to accept that.",
                option="low_loss",
            )
