"""All that can be refused before the sample is exposed."""

from typing import Any

import numpy as np

from .._fitting.windows import one_window, window_bounds
from .._io.readers.runs import Run
from ._nion import NionSwift
from ._returns import require_same_settings


def check_arguments(measure: Any, total: int, window: Any, energy: Any, **positive: Any) -> None:
    if not callable(measure):
        raise TypeError(f"`measure` is a function from positions to spectra, not {type(measure).__name__}.")
    if not total:
        raise ValueError("This `ratio` of the map is not one pixel. Raise it.")
    for name, value in positive.items():
        least = 1 if name == "batch_size" else 0
        if value is not None and not (
            isinstance(value, int | float | np.number) and value > 0 and value >= least
        ):
            raise ValueError(f"`{name}` must be a number above 0, not {value!r}.")
    if energy is not None and (
        np.shape(energy) != (2,) or not np.isfinite(energy).all() or not energy[1] > 0
    ):
        raise ValueError(f"`energy` is the first channel's energy and the dispersion, in eV; not {energy!r}.")
    if window is None:
        return
    if (bounds := window_bounds(window)).ndim > 1:
        raise ValueError(f"Give one window, as (start, stop); not {window!r}.")
    if energy is not None and bounds.max() <= energy[0]:
        raise ValueError(f"The window {window!r} ends before the first channel, at {energy[0]:g} eV.")


def check_against(
    run: Run, measure: Any, grid: tuple[int, ...], pixel_size: Any, energy: Any, window: Any
) -> None:
    """Against what the run so far, and the microscope, already tell."""
    if run.shape != grid:
        raise ValueError(f"That run has the shape {run.shape}, and not {grid}.")
    if pixel_size and run.pixel_size and not np.isclose(pixel_size, run.pixel_size, 1e-3, 0):
        raise ValueError(
            f"That run's pixels are {run.pixel_size:g} nm, and not {pixel_size:g}. Set the field back, or "
            "start another run."
        )
    known = run.examples[:1]
    if isinstance(measure, NionSwift):
        measure._require_ready(grid)
        known.append(measure._expected())
        require_same_settings(known[0], known[-1])
    if known and window is not None:
        one_window(known[0].axes_manager[-1].axis, window)
    if run.examples and energy is not None:
        axis = run.examples[0].axes_manager[-1].axis
        if np.abs(axis - energy[0] - energy[1] * np.arange(len(axis))).max() > 1e-3 * energy[1]:
            raise ValueError(
                f"That run's channels go from {axis[0]:g} to {axis[-1]:g}, which `energy` does not give. "
                "Leave it out, or start another run."
            )
