"""A reconstruction request, checked before any work starts."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import hyperspy.api as hs
import numpy as np
from hyperspy.external.progressbar import progressbar

from .._engine import model as engine
from .._io import cubes
from .._io.acquisition import Acquisition
from .._io.files import open_image
from .._solvers.base import Method, Option
from .._solvers.table import METHODS, check_options, find_method
from .._support.types import Array, Progress, no_progress

_SEED = Option("random_state", int, 0, "", positive=False)


@dataclass(frozen=True)
class Job:
    acquisition: Acquisition
    method: Method
    options: dict[str, Any]
    guide: Array | None
    errors: bool
    random_state: int

    @classmethod
    def checked(
        cls,
        acquisition: Acquisition,
        method: str,
        options: dict[str, Any],
        *,
        guide: Any = None,
        errors: bool = False,
        random_state: int | None = 0,
    ) -> "Job":
        chosen = find_method(method)
        options = check_options(chosen, options)
        for asked, able, what in (
            (guide is not None, "takes_guide", "take a `guide`"),
            (errors, "gives_errors", "give error bars"),
        ):
            if asked and not getattr(chosen, able):
                others = " or ".join(repr(other.name) for other in METHODS.values() if getattr(other, able))
                raise ValueError(f"Method {chosen.name!r} does not {what}. Use {others}.")
        engine.require_enough(acquisition.mask)
        most = min(int(acquisition.mask.sum()) - 1, acquisition.cube.shape[-1])
        if isinstance(options.get("n_components"), int) and options["n_components"] > most:
            raise ValueError(
                f"`n_components` is {options['n_components']}, but these data have at most {most}."
            )
        image = None if guide is None else guide_on_grid(guide, acquisition.mask.shape)
        return cls(acquisition, chosen, options, image, errors, _SEED.check(random_state))

    def settings(self) -> dict[str, Any]:
        """The fields of `Problem` that do not come from the subspace."""
        return {
            "spacing": self.acquisition.spacing(),
            "guide": self.guide,
            "want_errors": self.errors,
            "random_state": self.random_state,
        }

    def fit(self, progress: Progress, mask: Array | None = None) -> engine.Model:
        mask = self.acquisition.grid_mask if mask is None else mask
        return engine.fit(
            self.acquisition.spectra(mask), mask, self.method, self.options, progress, **self.settings()
        )


def guide_on_grid(guide: Any, shape: tuple[int, ...]) -> Array:
    """The guide, averaged down to the scan's pixels if it is finer."""
    guide = open_image(guide) if isinstance(guide, str | os.PathLike) else guide
    image = np.asarray(cubes.computed(guide.data) if isinstance(guide, hs.signals.BaseSignal) else guide)
    if (
        image.dtype.kind not in "biuf"
        or image.ndim not in (len(shape), 2)
        or (len(shape) == 1 and image.size != max(image.shape))
    ):
        raise ValueError(
            f"The guide must be one image of the field, of shape {shape} or finer; not {image.dtype} of "
            f"shape {image.shape}."
        )
    if not np.isfinite(image).all():
        raise ValueError("The guide holds NaN or infinite values. It must be a fully sampled image.")
    given, grid = image.shape, np.array((1, *shape)[-2:])
    image = (image.reshape(1, -1) if len(shape) == 1 else image).astype(np.float64)

    def covers(sizes: tuple[int, ...]) -> bool:
        zoom = np.array(sizes) / grid
        return bool(
            zoom.min() >= 1
            and (
                len(shape) == 1
                or np.abs(sizes - grid * zoom.mean()).max() <= 0.5 * zoom.mean() * (zoom.min() > 1)
            )
        )

    if not covers(image.shape):
        fix = (
            "It fits if transposed."
            if covers(image.shape[::-1])
            else "Crop it to the scanned field; it may be finer, but equally in x and y."
        )
        raise ValueError(f"The guide has shape {given}, but the map has shape {shape}. {fix}")
    for axis, size in enumerate(grid):
        edges, cells = np.linspace(0, image.shape[axis], size + 1), np.arange(image.shape[axis])
        overlap = np.minimum(edges[1:, None], cells + 1) - np.maximum(edges[:-1, None], cells)
        image = (
            image
            if size == len(cells)
            else np.moveaxis(np.tensordot(overlap.clip(0) / edges[1], image, (1, axis)), 0, axis)
        )
    return image


@contextmanager
def progress_bar(show: bool | None, label: str) -> Iterator[Progress]:
    """HyperSpy's bar, which by itself ignores the user's preference."""
    if not (hs.preferences.General.show_progressbar if show is None else show):
        yield no_progress
        return
    with progressbar(total=100, desc=label, leave=False, bar_format="{l_bar}{bar}| {elapsed}") as bar:
        yield lambda done: bar.update(max(int(100 * min(done, 1)) - bar.n, 0))
