"""The result of `Fit.phases`."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from .._analysis.edge_detection.core_loss import CoreLoss
from .._analysis.phases.analysis import FoundPhase, Sample, find_phases
from .._analysis.phases.composition import WHOLE, quantify
from .._analysis.phases.search import MOST_PHASES
from .._analysis.quantification.amounts import Request
from .._fitting.state import FitState
from .._io.signal_calibration import axis_units
from .._io.writers.export import named_paths, save_together
from .._utils.estimate import Estimate
from .._utils.figures import PICTURE_SUFFIXES
from .._utils.summaries import Summarised
from .._utils.threads import single_threaded_blas
from .._utils.types import Array
from .._utils.warnings import Caution, collecting, recording
from ._composition import Composition, composition_of
from ._estimates import as_estimate
from ._tables import Tabular

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Chemistry:
    """What a composition is made from. If there can be none, `obstacle` says why."""

    core: CoreLoss | None
    request: Request | None
    obstacle: str = ""


class Phase(Summarised, Tabular):
    """One phase of a sample, as an item of `Phases`.

    Saved as .csv, it gives its spectrum with the standard deviation.

    Attributes
    ----------
    name : str
        Its elements, such as ``"La-Mn-O"``. If another phase has the same elements, brackets say how the two
        differ. A "?" follows an element that is not certain, which is named only if no element but oxygen is
        certain. A phase without edges is numbered, as in ``"Phase 0"``.
    elements : list of str
        The symbols of the elements that it contains for certain.
    map : Estimate
        Its amount in each pixel, as a multiple of its ``spectrum``. So the amount is about 1 in its purest
        pixels, and grows with the thickness.
    region : array of bool
        A map that is True at its purest pixels. `Fit.region` takes it.
    """

    def __init__(
        self, fit_state: FitState, found: FoundPhase, chemistry: Chemistry, record: dict[str, Any]
    ) -> None:
        template = fit_state.template
        self._fitted = fit_state
        self._found = found
        self._chemistry = chemistry
        self.name = found.name
        self.elements = list(found.elements)
        self.region = (found.spectrum.region > 0).reshape(template.grid)
        self.map = as_estimate(fit_state, (found.amounts, found.deviations), found.name, record, "Amount")

    @cached_property
    def spectrum(self) -> Estimate:
        """The mean spectrum of its purest pixels, as an `Estimate`.

        The background is left in. If the phase lies on a support film, the film is subtracted.
        """
        template = self._fitted.template

        def as_signal(values: Array | None, title: str) -> Any:
            if values is None:
                return None
            axes = [template.energy or {}]
            return template.signal(values.astype(self._fitted.dtype), [], axes, template.full_type, title)

        spectrum = self._found.spectrum
        std = as_signal(spectrum.standard_deviations(), f"{self.name} standard deviation")
        return Estimate(as_signal(spectrum.fitted, self.name), std)

    @property
    def composition(self) -> Composition | None:
        """The atomic per cent of its elements, as a `Composition` with statistical and systematic errors.

        It is None if it cannot be measured, as when the microscope's settings are missing. The ``notes`` then
        say why.
        """
        return self._quantified[0]

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences to read before you quote this phase.

        They say whether a support film was subtracted, which elements are not certain, and why a composition
        is missing or unreliable.
        """
        return (*self._found.notes, *self._quantified[1])

    @cached_property
    def _quantified(self) -> tuple[Composition | None, list[str]]:
        """It takes longer than the phases do, so it waits until it is asked for."""
        chemistry = self._chemistry
        if chemistry.core is None or chemistry.request is None:
            return None, [chemistry.obstacle]
        if not self.elements:
            return None, ["There is no composition, since none of its elements is certain."]
        with collecting() as cautions, single_threaded_blas():
            try:
                quantification, by_film = quantify(self._found, chemistry.core, chemistry.request)
            except ValueError as reason:
                return None, [f"There is no composition. {reason}"]
            composition = composition_of(quantification, WHOLE, {"film": by_film[:, None]})
        # An element of the name for which the model finds no amount shows that the model does not hold.
        if not all(np.isfinite(percent.value) and percent.value > 0 for percent in composition.values()):
            return None, [
                "There is no composition, since its edges are too weak, or do not follow the model."
            ]
        return composition, [Caution.of(text).cause for text in cautions]

    def _composition_text(self) -> str:
        if self.composition is None:
            return ""
        if len(self.composition) == 1:  # "100.0 ± 0.0" would claim a purity that was never measured
            return f"{next(iter(self.composition))} is the only element that is measured"
        parts = (
            f"{name} {percent.value:.1f} ± {np.hypot(np.nan_to_num(percent.std), percent.systematic):.1f}"
            for name, percent in self.composition.items()
        )
        return f"{', '.join(parts)} at. %"

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        rows = [] if self.composition is None else self.composition._summary()[1]
        heading = f"{self.name}, from its {self.region.sum():,} purest pixels"
        return heading, rows + [("note", text) for text in self.notes]

    def _columns(self) -> tuple[list[str], list[list[Any]]]:
        """Its spectrum, for `save`."""
        value, std = self.spectrum
        errors = np.full(len(value.data), np.nan) if std is None else std.data
        rows = np.column_stack([self._fitted.template.energies, value.data, errors]).tolist()
        return ["energy", "intensity", "standard deviation"], rows


class Phases(Summarised, Sequence[Phase]):
    """The phases that `Fit.phases` found: a sequence of `Phase`, with the largest area first.

    It prints as a table. Select a phase by its number or by its name, as in ``phases[0]`` and
    ``phases["Ti-O"]``. Like any sequence, it has a length, and the methods ``count`` and ``index``.

    Attributes
    ----------
    labels : signal
        A map of the number of each pixel's main phase, with -1 where there is no edge, as in vacuum. A pixel
        with a particle on a support film gets the number of the particle.
    fractions : array
        For each phase, the fraction of the labelled pixels that have its number.
    warnings : tuple of str
        The warnings that were given while this result was made.
    """

    def __init__(self, fit_state: FitState, sample: Sample, count: int | None, chemistry: Chemistry) -> None:
        with recording() as warnings, single_threaded_blas():
            found, labels = find_phases(sample, count)
        channels = sample.kind.channels
        record = {
            "signal_range": fit_state.template.energies[[channels.start, channels.stop - 1]],
            "n": count,
        }
        self._phases = tuple(Phase(fit_state, each, chemistry, record) for each in found)
        self._sample = sample
        self._fitted = fit_state
        self._template = fit_state.template
        self.warnings = tuple(warnings)
        areas = np.bincount(labels[labels >= 0], minlength=len(found))
        self.fractions = areas / max(areas.sum(), 1)
        self.labels = as_estimate(fit_state, (labels, None), "phases", record, "Phase").value
        self.labels.data = self.labels.data.astype(np.int16)
        self.labels.metadata.Map.add_dictionary(
            {
                "phases": [phase.name for phase in self],
                "plural_scattering": sample.kind.plasmon is not None,
                "film_subtracted": any(each.film is not None for each in found),
            }
        )

    def __len__(self) -> int:
        return len(self._phases)

    def __iter__(self) -> Iterator[Phase]:
        return iter(self._phases)

    @overload
    def __getitem__(self, key: int | str) -> Phase: ...
    @overload
    def __getitem__(self, key: slice) -> Sequence[Phase]: ...
    def __getitem__(self, key: int | str | slice) -> Phase | Sequence[Phase]:
        if not isinstance(key, str):
            return self._phases[key]
        by_name = {phase.name: phase for phase in self}
        if key not in by_name:
            raise KeyError(f"There is no phase {key!r}. The phases are {', '.join(by_name) or 'none'}.")
        return by_name[key]

    def plot(self) -> "Figure":
        """Plot a colour map of the phases, and their spectra in the same colours with the edges marked.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn in.
        """
        from ..plotting._phases import phases_figure

        return phases_figure(self)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> list[Path]:
        """Save the table of phases, their spectra, the labels and each phase's map.

        For the path NAME, the files are ``NAME_table.csv``, ``NAME_spectra.csv``, ``NAME_labels``, and for
        the maps ``NAME_0``, ``NAME_0_std``, ``NAME_1`` and so on.

        Parameters
        ----------
        path : str or path
            Its suffix gives the format of the labels and the maps: .hspy (the default), .zspy, or TIFF for
            both .tif and .csv. With .png, .pdf or .svg, the figure of ``plot`` is saved instead.
        overwrite : bool, default False
            Whether to replace files that already exist.

        Returns
        -------
        list of pathlib.Path
            The files that were written.
        """
        path = Path(path)
        if path.suffix.lower() in PICTURE_SUFFIXES:
            return save_together({path: self}, overwrite=overwrite)
        if path.suffix.lower() == ".csv":
            path = path.with_suffix(".tif")
        return save_together(self._files(path), overwrite=overwrite)

    def _files(self, path: Path) -> dict[Path, Any]:
        """What goes into each. An earlier run's further maps are empty, so that they are removed."""
        maps = [phase.map for phase in self] + [Estimate(None, None)] * (MOST_PHASES - len(self))
        table, spectra, labels, *numbered = named_paths(
            path, ["table", "spectra", "labels", *range(len(maps))]
        )
        return {
            table.with_suffix(".csv"): self._table(),
            spectra.with_suffix(".csv"): self._spectra(),
            labels: self.labels,
        } | dict(zip(numbered, maps, strict=True))

    def _parts(self) -> dict[str, Estimate]:
        maps = {str(number): phase.map for number, phase in enumerate(self)}
        return maps | {"labels": Estimate(self.labels, None)}

    def _tables(self) -> dict[str, "_Table"]:
        return {"table": self._table(), "spectra": self._spectra()}

    def _table(self) -> "_Table":
        """A row for each element of each phase."""
        header = [
            "phase",
            "name",
            "area fraction",
            "element",
            "atomic per cent",
            "statistical error",
            "systematic error",
            "notes",
        ]
        rows = []
        for number, (phase, fraction) in enumerate(zip(self, self.fractions, strict=True)):
            for element in phase.elements or [""]:
                percent: Sequence[Any] = ("", "", "")
                if phase.composition is not None and element in phase.composition:
                    percent = phase.composition[element]
                rows.append([number, phase.name, fraction, element, *percent, " ".join(phase.notes)])
        return _Table(header, rows)

    def _spectra(self) -> "_Table":
        header = [f"Energy ({axis_units(self._template.energy or {})})".removesuffix(" ()")]
        columns = [self._template.energies]
        for phase in self:
            for signal, suffix in zip(phase.spectrum, ("", " standard deviation"), strict=True):
                if signal is not None:
                    header.append(f"{phase.name}{suffix}")
                    columns.append(signal.data)
        return _Table(header, np.transpose(columns).tolist())

    def _findings(self) -> list[tuple[str, str]]:
        rows = []
        for phase, fraction in zip(self, self.fractions, strict=True):
            rows.append(
                (
                    phase.name,
                    "; ".join(filter(None, [f"{fraction:.1%} of the area", phase._composition_text()])),
                )
            )
        compositions = [phase.composition for phase in self if phase.composition is not None]
        if compositions:
            rows.append(("microscope", compositions[0]._microscope.describe()))
        for text in dict.fromkeys(text for phase in self for text in phase.notes):
            concerned = [phase.name for phase in self if text in phase.notes]
            rows.append(("note", text if len(concerned) == len(self) else f"{', '.join(concerned)}: {text}"))
        return rows

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        heading = "1 phase" if len(self) == 1 else f"{len(self) or 'No'} phases"
        if len(self) and (blank := float(np.mean(self.labels.data < 0))):
            heading += f", and nothing in {max(blank, 0.01):.0%} of the map"
        return heading, self._findings() + [("warning", text) for text in self.warnings]


@dataclass(frozen=True)
class _Table(Tabular):
    header: list[str]
    rows: list[list[Any]]

    def _columns(self) -> tuple[list[str], list[list[Any]]]:
        return self.header, self.rows
