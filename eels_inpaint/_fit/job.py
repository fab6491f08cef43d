"""A reconstruction request, checked before any work starts."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import hyperspy.api as hs
from hyperspy.external.progressbar import progressbar

from .._instrument.corrections import check_flaws
from .._model import model as engine
from .._model import pipeline
from .._reading.acquisition import Acquisition
from .._reading.guide_image import guide_on_grid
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
    correct: tuple[str, ...]
    shared: pipeline.Shared | None = None

    @classmethod
    def checked(
        cls,
        acquisition: Acquisition,
        method: str,
        options: dict[str, Any],
        *,
        guide: Any = None,
        errors: bool | None = False,
        random_state: int | None = 0,
        correct: Any = False,
    ) -> "Job":
        """None, for `errors` or `correct`, leaves it to the method."""
        chosen = find_method(method)
        errors = chosen.gives_errors if errors is None else errors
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
        return cls(
            acquisition,
            chosen,
            options,
            image,
            errors,
            _SEED.check(random_state),
            check_flaws(correct, chosen.takes_offsets),
        )

    def settings(self) -> dict[str, Any]:
        """The fields of `Problem` that come from neither the subspace nor the visits."""
        return {"guide": self.guide, "want_errors": self.errors, "random_state": self.random_state}

    def keeping(self, mask: Array) -> "Job":
        """The job on the mean spectra of only these pixels."""
        return replace(
            self,
            acquisition=replace(self.acquisition, mask=mask.reshape(self.acquisition.grid), visit_list=None),
        )

    def model(self, progress: Progress) -> engine.Model:
        acquisition = self.acquisition
        return pipeline.fit(
            acquisition.measurements(),
            acquisition.visits(),
            self.method,
            self.options,
            progress,
            correct=self.correct,
            shared=self.shared,
            energies=acquisition.energy_losses,
            **self.settings(),
        )


@contextmanager
def progress_bar(show: bool | None, label: str) -> Iterator[Progress]:
    """HyperSpy's bar, which by itself ignores the user's preference."""
    if not (hs.preferences.General.show_progressbar if show is None else show):
        yield no_progress
        return
    with progressbar(total=100, desc=label, leave=False, bar_format="{l_bar}{bar}| {elapsed}") as bar:
        yield lambda done: bar.update(max(int(100 * min(done, 1)) - bar.n, 0))
