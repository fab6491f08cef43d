"""The fitted object, of which every result is a view."""

import os
from typing import Any, NamedTuple

import numpy as np
from hyperspy.misc.utils import DictionaryTreeBrowser

from .._engine.factors import Factors
from .._io.template import index_axis
from . import record
from .expansion import by_bands, expand, require_room
from .fit_file import Contents, read_fit, write_fit
from .instrument import Instrument
from .windows import window_weights


class Estimate(NamedTuple):
    """A value and its standard deviation, as signals. `std` is None for methods without error bars."""

    value: Any
    std: Any


class Fit:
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
        return self._contents.cube.errors is not None

    @property
    def instrument(self) -> Instrument:
        """The drift, lag, beam current, energy shift and afterglow that were found and undone."""
        contents = self._contents
        return Instrument(
            contents.traces,
            tuple(contents.record.get("instrument_notes", "").splitlines()),
            contents.template,
        )

    @property
    def metadata(self) -> DictionaryTreeBrowser:
        """A copy of the metadata that `signal()` carries."""
        template = self._contents.template
        return self._recorded(
            template.signal(np.zeros(1), [], [index_axis("", 1)], template.full_type)
        ).metadata

    def signal(self, *, lazy: bool | None = None) -> Any:
        """The full spectrum-image, or image. By default it is as lazy as the measured signal was."""
        contents, template = self._contents, self._contents.template
        cube = expand(contents.cube, template.grid, contents.dtype, self._is_lazy(lazy))
        return self._recorded(template.cube_signal(cube, template.full_type))

    def std(self, *, lazy: bool | None = None) -> Any:
        """The standard deviation of every value of `signal()` about the noise-free truth."""
        contents, template = self._contents, self._contents.template
        cube = by_bands(
            Factors.deviations, self._with_errors(), template.grid, contents.dtype, self._is_lazy(lazy)
        )
        return self._recorded(template.cube_signal(cube, template.full_type, title="standard deviation"))

    def map(self, window: Any) -> Estimate:
        """The sum over an energy window, and the standard deviation of that sum.

        Errors in neighbouring channels go together, so this is far from `std()` added in quadrature.

        Parameters
        ----------
        window : (start, stop), or a list of them
            In the units of the energy axis. A list gives stacks of maps.
        """
        contents, template = self._contents, self._contents.template
        if template.energy is None:
            raise ValueError("This is the fit of one image, which has no energy axis. Use `signal()`.")
        weights = window_weights(template.energies, window)
        leading = (index_axis("window", len(weights)),) * (np.ndim(window) > 1)

        def as_map(values: Any, title: str) -> Any:
            maps = values.T.reshape(-1, *template.grid).astype(contents.dtype)
            return template.map_signal(maps if leading else maps[0], title, leading)

        std = (
            as_map(self._with_errors().sum_deviations(weights), "map standard deviation")
            if self.has_errors
            else None
        )
        return Estimate(as_map(contents.cube.sums(weights), "map"), std)

    def residual_map(self) -> Any:
        """How far each measured spectrum is from the fit, in deviations of the noise; NaN in the gaps.

        Above 8, a spectrum holds something that the fit lacks, such as a trace element.
        """
        if (residual := self._contents.record.get("residual")) is None:
            raise ValueError(f"Method {self.method!r} has no model, and so no residuals. Use 'GP'.")
        return self._contents.template.map_signal(residual.copy(), "residual", quantity="Noise deviations")

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write an .hspy file, whole or not at all, for `eels_inpaint.load_fit`."""
        write_fit(self._contents, path, overwrite=overwrite)

    def _is_lazy(self, lazy: bool | None) -> bool:
        contents = self._contents
        lazy = contents.lazy if lazy is None else bool(lazy)
        if not lazy:
            require_room(contents.template.shape, contents.dtype)
        return lazy

    def _with_errors(self) -> Factors:
        cube = self._contents.cube
        if not isinstance(cube, Factors) or cube.errors is None:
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
        return heading, record.summary(self._contents.record, self._contents.mask, self.instrument._line())

    def __repr__(self) -> str:
        return record.as_text(*self._summary())

    def _repr_html_(self) -> str:
        return record.as_html(*self._summary())


def load_fit(path: str | os.PathLike[str]) -> Fit:
    """Open what `Fit.save` or ``eels-inpaint reconstruct --fit`` wrote. It needs no measured data."""
    return Fit(read_fit(path))
