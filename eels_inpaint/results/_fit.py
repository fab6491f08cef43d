"""The fitted object, of which every result is a view."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
from hyperspy.misc.utils import DictionaryTreeBrowser

from .._fitting import record
from .._fitting.fit_file import as_signal, read_fit, write_fit
from .._fitting.state import FitState, by_bands, expand, require_room
from .._fitting.windows import window_channels
from .._io.signal_calibration import SignalCalibration, index_axis
from .._reconstruction.cube import FittedCube
from .._reconstruction.factors import Factors
from .._reconstruction.uncertainty.draws import drawn
from .._utils.summaries import Summarised
from .._utils.types import Array
from ._damage import Damage
from ._fit_views import Views
from ._instrument import Instrument


class Fit(Views, Summarised):
    """A reconstruction, held as a few maps and spectra with their errors.

    Get one from `PartialEELSSpectrum.fit`, `eels_inpaint.fit` or `eels_inpaint.load_fit`. Its methods
    are views of it: none solves again, and later changes to the measured signal do not reach it.
    """

    def __init__(self, contents: FitState) -> None:
        self._state = contents

    @property
    def method(self) -> str:
        """The name of the method."""
        return self._state.record["method"]

    @property
    def n_components(self) -> int:
        """The number of components; for a baseline, that of the channels."""
        return int(self._state.record["n_components"])

    @property
    def held_out_error(self) -> float | None:
        """The share of the variation between pixels that GP failed to predict; None for other methods."""
        return self._state.record.get("held_out_error")

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings that were given when it was made."""
        return record.warnings_in(self._state.record)

    @property
    def has_errors(self) -> bool:
        """Whether its views have error bars."""
        return self._state.stored.errors is not None

    @property
    def instrument(self) -> Instrument:
        """The drift, lag, beam current, energy shift and afterglow that were found and undone."""
        fit_state = self._state
        return Instrument(
            fit_state.traces,
            tuple(fit_state.record.get("instrument_notes", "").splitlines()),
            fit_state.template,
            record.rejected_in(fit_state.record),
        )

    @property
    def damage(self) -> Damage | None:
        """What the beam did to the sample, if a change was found. The fit then stands at zero dose."""
        return Damage(self._state, Fit) if self._state.damage else None

    @property
    def bad_channels(self) -> list[tuple[float, float]]:
        """The channels that were bridged, as windows in the units of the energy axis."""
        energies = self._state.template.energies
        runs = self._state.record.get("bad_channels", ())
        return [tuple(np.append(energies, 2 * energies[-1] - energies[-2])[run].tolist()) for run in runs]

    @property
    def metadata(self) -> DictionaryTreeBrowser:
        """A copy of the metadata that `signal()` carries."""
        template = self._state.template
        return self._recorded(
            template.signal(np.zeros(1), [], [index_axis("", 1)], template.full_type)
        ).metadata

    def signal(self, *, lazy: bool | None = None) -> Any:
        """The full spectrum-image, or image. By default it is as lazy as the measured signal was.

        Parameters
        ----------
        lazy : bool, optional
            Whether it is computed only when needed. By default, as the measured signal was.

        Returns
        -------
        signal
            Of the type and with the calibration of the measured one.
        """
        fit_state, template = self._state, self._state.template
        cube = expand(fit_state.stored, template.grid, fit_state.dtype, self._is_lazy(lazy))
        return self._recorded(template.cube_signal(cube, template.full_type))

    def std(self, *, lazy: bool | None = None) -> Any:
        """The standard deviation of every value of `signal()` about the noise-free truth.

        Parameters
        ----------
        lazy : bool, optional
            Whether it is computed only when needed. By default, as the measured signal was.

        Returns
        -------
        signal
            Like that of `signal`. It is NaN if the data were already denoised, and so have no error bars.
        """
        fit_state, template = self._state, self._state.template
        if self._state.errors_were_dropped:
            pixels = fit_state.mask.size
            unknown = Factors(np.ones((pixels, 1)), np.full((1, len(template.energies)), np.nan))
            cube = expand(unknown, template.grid, fit_state.dtype, self._is_lazy(lazy))
        else:
            cube = by_bands(
                Factors.standard_deviations,
                self._with_errors(),
                template.grid,
                fit_state.dtype,
                self._is_lazy(lazy),
            )
        return self._recorded(template.cube_signal(cube, template.full_type, title="standard deviation"))

    def draw(self, *, random_state: int | np.random.Generator | None = 0, lazy: bool | None = None) -> Any:
        """One plausible cube: `signal()` plus errors that go together in space and energy as real ones do.

        The spread of any analysis over some 20 draws, each with its own `random_state`, is its error bar.

        Parameters
        ----------
        random_state : int or Generator, optional
            Each gives another draw.
        lazy : bool, optional
            Whether it is computed only when needed. By default, as the measured signal was.

        Returns
        -------
        signal
            Like that of `signal`.
        """
        fit_state, template = self._state, self._state.template
        factors = drawn(self._with_errors(), template.plane, np.random.default_rng(random_state))
        cube = expand(factors, template.grid, fit_state.dtype, self._is_lazy(lazy))
        return template.cube_signal(cube, template.full_type, title="draw")

    def residual_map(self) -> Any:
        """How far each measured spectrum is from the fit, in deviations of the noise; NaN in the gaps.

        Above 8, a spectrum holds something that the fit lacks, such as a trace element.

        Returns
        -------
        signal
            A map of the field.
        """
        if (residual := self._state.record.get("residual")) is None:
            raise ValueError(f"Method {self.method!r} has no model, and so no residuals. Use 'GP'.")
        return self._state.template.map_signal(residual.copy(), "residual", quantity="Noise deviations")

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write an .hspy file, whole or not at all, for `eels_inpaint.load_fit`.

        Parameters
        ----------
        path : str or path
            Its name must end in .hspy.
        overwrite : bool
            Whether to replace files that exist.
        """
        write_fit(self._state, path, overwrite=overwrite)

    @property
    def _cube(self) -> FittedCube:
        return self._state.cube

    @property
    def _template(self) -> SignalCalibration:
        return self._state.template

    @property
    def _factors(self) -> Factors | None:
        """None for a baseline."""
        return self._state.stored if isinstance(self._state.stored, Factors) else None

    @property
    def _visited(self) -> tuple[Array, Array | None]:
        """The mask, and the order if it is that of the beam."""
        return self._state.mask, self._state.order if self._state.timed else None

    @property
    def _dtype(self) -> np.dtype[Any]:
        return self._state.dtype

    def _as_file(self) -> Any:
        """The signal that `save` writes."""
        return as_signal(self._state)

    def _cropped(self, window: Any) -> "Fit":
        fit_state, channels = self._state, window_channels(self._template.energies, window)
        template = fit_state.template.within(channels)
        return Fit(
            replace(
                fit_state,
                stored=fit_state.stored.within(channels),
                template=template,
                residuals=None,
                damage={},
            )
        )

    def _is_lazy(self, lazy: bool | None) -> bool:
        fit_state = self._state
        lazy = fit_state.lazy if lazy is None else bool(lazy)
        if not lazy:
            require_room(fit_state.template.shape, fit_state.dtype)
        return lazy

    @property
    def _errors_were_dropped(self) -> bool:
        return self._state.errors_were_dropped

    def _with_errors(self) -> Factors:
        if self._state.errors_were_dropped:
            raise ValueError(
                "These data were already denoised, so they have no error bars. Fit the raw spectra."
            )
        if (cube := self._factors) is None or cube.errors is None:
            raise ValueError(f"Method {self.method!r} does not give error bars. Use 'GP'.")
        return cube

    def _recorded(self, signal: Any) -> Any:
        return record.attach(
            signal, self._state.record, self._state.mask, self._state.order, self._state.timed
        )

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        template = self._state.template
        title = template.source.metadata.General.title
        size = " × ".join(map(str, template.grid[::-1])) + " pixels"
        size += f", {len(template.energies)} channels" * (template.energy is not None)
        heading = f"Fit{f' of {title!r}' * bool(title)} by {self.method}: {size}"
        return heading, record.summary(
            self._state, self.instrument._line(), None if self.damage is None else self.damage._line()
        )


def load_fit(path: str | os.PathLike[str]) -> Fit:
    """Open what `Fit.save` or ``eels-inpaint reconstruct --fit`` wrote. It needs no measured data.

    Parameters
    ----------
    path : str or path
        The .hspy file.

    Returns
    -------
    Fit
        It gives the same views as the one that was saved.
    """
    return Fit(read_fit(path))
