"""The fitted object, of which every result is a view."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
from hyperspy.misc.utils import DictionaryTreeBrowser

from .._fitting import record
from .._fitting.fit_file import as_signal, read_fit, write_fit
from .._fitting.state import Contents, by_bands, expand, require_room
from .._fitting.windows import window_channels
from .._io.signal_calibration import Template, index_axis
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

    def __init__(self, contents: Contents) -> None:
        self._contents = contents

    @property
    def method(self) -> str:
        """The name of the method."""
        return self._contents.record["method"]

    @property
    def n_components(self) -> int:
        """The number of components; for a baseline, that of the channels."""
        return int(self._contents.record["n_components"])

    @property
    def held_out_error(self) -> float | None:
        """The share of the variation between pixels that GP failed to predict; None for other methods."""
        return self._contents.record.get("held_out_error")

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings that were given when it was made."""
        return record.warnings_in(self._contents.record)

    @property
    def has_errors(self) -> bool:
        """Whether its views have error bars."""
        return self._contents.stored.errors is not None

    @property
    def instrument(self) -> Instrument:
        """The drift, lag, beam current, energy shift and afterglow that were found and undone."""
        contents = self._contents
        return Instrument(
            contents.traces,
            tuple(contents.record.get("instrument_notes", "").splitlines()),
            contents.template,
            record.rejected_in(contents.record),
        )

    @property
    def damage(self) -> Damage | None:
        """What the beam did to the sample, if a change was found. The fit then stands at zero dose."""
        return Damage(self._contents, Fit) if self._contents.damage else None

    @property
    def bad_channels(self) -> list[tuple[float, float]]:
        """The channels that were bridged, as windows in the units of the energy axis."""
        energies = self._contents.template.energies
        runs = self._contents.record.get("bad_channels", ())
        return [tuple(np.append(energies, 2 * energies[-1] - energies[-2])[run].tolist()) for run in runs]

    @property
    def metadata(self) -> DictionaryTreeBrowser:
        """A copy of the metadata that `signal()` carries."""
        template = self._contents.template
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
        contents, template = self._contents, self._contents.template
        cube = expand(contents.stored, template.grid, contents.dtype, self._is_lazy(lazy))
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
        contents, template = self._contents, self._contents.template
        if self._contents.errors_were_dropped:
            pixels = contents.mask.size
            unknown = Factors(np.ones((pixels, 1)), np.full((1, len(template.energies)), np.nan))
            cube = expand(unknown, template.grid, contents.dtype, self._is_lazy(lazy))
        else:
            cube = by_bands(
                Factors.deviations, self._with_errors(), template.grid, contents.dtype, self._is_lazy(lazy)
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
        contents, template = self._contents, self._contents.template
        factors = drawn(self._with_errors(), template.plane, np.random.default_rng(random_state))
        cube = expand(factors, template.grid, contents.dtype, self._is_lazy(lazy))
        return template.cube_signal(cube, template.full_type, title="draw")

    def residual_map(self) -> Any:
        """How far each measured spectrum is from the fit, in deviations of the noise; NaN in the gaps.

        Above 8, a spectrum holds something that the fit lacks, such as a trace element.

        Returns
        -------
        signal
            A map of the field.
        """
        if (residual := self._contents.record.get("residual")) is None:
            raise ValueError(f"Method {self.method!r} has no model, and so no residuals. Use 'GP'.")
        return self._contents.template.map_signal(residual.copy(), "residual", quantity="Noise deviations")

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write an .hspy file, whole or not at all, for `eels_inpaint.load_fit`.

        Parameters
        ----------
        path : str or path
            Its name must end in .hspy.
        overwrite : bool
            Whether to replace files that exist.
        """
        write_fit(self._contents, path, overwrite=overwrite)

    @property
    def _cube(self) -> FittedCube:
        return self._contents.cube

    @property
    def _template(self) -> Template:
        return self._contents.template

    @property
    def _factors(self) -> Factors | None:
        """None for a baseline."""
        return self._contents.stored if isinstance(self._contents.stored, Factors) else None

    @property
    def _visited(self) -> tuple[Array, Array | None]:
        """The mask, and the order if it is that of the beam."""
        return self._contents.mask, self._contents.order if self._contents.timed else None

    @property
    def _dtype(self) -> np.dtype[Any]:
        return self._contents.dtype

    def _as_file(self) -> Any:
        """The signal that `save` writes."""
        return as_signal(self._contents)

    def _cropped(self, window: Any) -> "Fit":
        contents, channels = self._contents, window_channels(self._template.energies, window)
        template = contents.template.within(channels)
        return Fit(
            replace(
                contents,
                stored=contents.stored.within(channels),
                template=template,
                residuals=None,
                damage={},
            )
        )

    def _is_lazy(self, lazy: bool | None) -> bool:
        contents = self._contents
        lazy = contents.lazy if lazy is None else bool(lazy)
        if not lazy:
            require_room(contents.template.shape, contents.dtype)
        return lazy

    @property
    def _errors_were_dropped(self) -> bool:
        return self._contents.errors_were_dropped

    def _with_errors(self) -> Factors:
        if self._contents.errors_were_dropped:
            raise ValueError(
                "These data were already denoised, so they have no error bars. Fit the raw spectra."
            )
        if (cube := self._factors) is None or cube.errors is None:
            raise ValueError(f"Method {self.method!r} does not give error bars. Use 'GP'.")
        return cube

    def _recorded(self, signal: Any) -> Any:
        return record.attach(
            signal, self._contents.record, self._contents.mask, self._contents.order, self._contents.timed
        )

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        template = self._contents.template
        title = template.source.metadata.General.title
        size = " × ".join(map(str, template.grid[::-1])) + " pixels"
        size += f", {len(template.energies)} channels" * (template.energy is not None)
        heading = f"Fit{f' of {title!r}' * bool(title)} by {self.method}: {size}"
        return heading, record.summary(
            self._contents, self.instrument._line(), None if self.damage is None else self.damage._line()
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
